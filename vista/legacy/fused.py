"""The legacy ranker's layers, fused for a CPU that multiplies in bfloat16."""

import torch
from torch import Tensor, nn

from vista.legacy.torch_private import onednn_linear, onednn_linear_then, onednn_weight
from vista.models.layers import Layer, normalize

_USUAL_ROWS = 256


class FusedLayer(Layer):
    """A layer frozen for bfloat16 inference on a CPU, where a request's matrices are small.

    Weights are laid out for oneDNN once, and the gate and residuals join their multiplies.
    """

    def __init__(self, layer: Layer) -> None:
        hidden, dim = layer.sglu.gate.weight.shape
        super().__init__(dim, layer.heads, hidden, normalize_attention=layer.normalize_attention)
        self.load_state_dict(layer.state_dict())
        self.to(torch.bfloat16).requires_grad_(False)
        self._weights: dict[tuple[nn.Linear, ...], Tensor] = {}

    def project(self, x: Tensor, *maps: nn.Linear) -> list[Tensor]:
        out = self._multiply(normalize(x), *maps)
        return list(out.unflatten(-1, (len(maps), self.heads, -1)).unbind(-3))

    def finish(self, x: Tensor, attended: Tensor) -> Tensor:
        attended = attended.flatten(-2).to(x.dtype)
        attended = normalize(attended) if self.normalize_attention else attended
        x = self._multiply_then("add", x, attended, self.out)
        normed, sglu = normalize(x), self.sglu
        gated = self._multiply_then("mul", self._multiply(normed, sglu.gate), normed, sglu.up)
        return self._multiply_then("add", x, gated, sglu.down)

    def _multiply(self, x: Tensor, *maps: nn.Linear) -> Tensor:
        return onednn_linear(x, self._weight(maps))

    def _multiply_then(self, operation: str, other: Tensor, x: Tensor, linear: nn.Linear) -> Tensor:
        return onednn_linear_then(operation, other, x, self._weight((linear,)))

    def _weight(self, maps: tuple[nn.Linear, ...]) -> Tensor:
        if maps not in self._weights:
            weight = torch.cat([linear.weight for linear in maps])
            self._weights[maps] = onednn_weight(weight, _USUAL_ROWS)
        return self._weights[maps]
