"""The pieces of a layer, which both stages share."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from vista.config.model import ModelConfig


def normalize(x: Tensor, width: int = 0) -> Tensor:
    """Layer normalization with no gain or bias, which the next linear map would absorb.

    RMS normalization would do as well, but PyTorch has no fused CPU kernel for it. A graph that
    is exported must state the `width`.
    """
    return F.layer_norm(x, (width,) if width else x.shape[-1:])


def dropped(x: Tensor, rate: float) -> Tensor:
    """Dropout from one random byte for each value, which is quicker on a CPU than PyTorch's."""
    if not rate:
        return x
    words = torch.empty(x.numel() // 8 + 1, dtype=torch.int64, device=x.device)
    draws = words.random_(-(1 << 63), None).view(torch.uint8)[: x.numel()].view(x.shape)
    least = min(round(256 * rate), 255)
    return x * draws.float().ge_(least).mul_(256 / (256 - least))


def gathered(x: Tensor, index: Tensor) -> Tensor:
    """`x[index]`, whose backward pass is several times quicker on a CPU."""
    if torch.jit.is_tracing():  # One operation in ONNX.
        return x[index]
    rows = x.flatten(1) if x.ndim > 2 else x
    return rows.index_select(0, index.flatten()).view(*index.shape, *x.shape[1:])


def of_requests(x: Tensor, example: Tensor) -> Tensor:
    """Each request's row of `x`, which has a row for each example.

    An exported graph has one example for each request, so there `x` is returned as it is.
    """
    return x if torch.jit.is_tracing() else x.index_select(0, example)


class SGLU(nn.Module):
    """TransNormerLLM's simple gated linear unit, `(x Wᵤ ⊙ x Wᵥ) Wₒ`, with no activation."""

    def __init__(self, dim: int, hidden: int) -> None:
        super().__init__()
        self.gate = nn.Linear(dim, hidden, bias=False)
        self.up = nn.Linear(dim, hidden, bias=False)
        self.down = nn.Linear(hidden, dim, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        return self.down(self.gate(x) * self.up(x))


class Layer(nn.Module):
    """A pre-norm residual layer, minus the attention between `project` and `finish`."""

    def __init__(self, dim: int, heads: int, hidden: int, *, normalize_attention: bool) -> None:
        super().__init__()
        self.heads = heads
        self.normalize_attention = normalize_attention
        self.query = nn.Linear(dim, dim, bias=False)
        self.key = nn.Linear(dim, dim, bias=False)
        self.value = nn.Linear(dim, dim, bias=False)
        self.out = nn.Linear(dim, dim, bias=False)
        self.sglu = SGLU(dim, hidden)

    def project(self, x: Tensor, *maps: nn.Linear) -> list[Tensor]:
        """Normalize `[..., dim]` and apply each map, giving `[..., heads, head_dim]`."""
        x = normalize(x)
        return [linear(x).unflatten(-1, (self.heads, -1)) for linear in maps]

    def finish(self, x: Tensor, attended: Tensor) -> Tensor:
        """Add the attention's output, `[..., heads, head_dim]`, and then the SGLU's to `x`."""
        attended = attended.flatten(-2)
        x = x + self.out(normalize(attended) if self.normalize_attention else attended)
        return x + self.sglu(normalize(x))


def stacked(config: ModelConfig, count: int, *, linear: bool) -> nn.ModuleList:
    shape = config.dim, config.heads, config.hidden
    return nn.ModuleList(Layer(*shape, normalize_attention=linear) for _ in range(count))
