"""Running a model on the hardware at hand: device, precision, threads, memory and fused layers."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from vista.config.steps import Precision
from vista.models.layers import Layer, normalize
from vista.ops.torch_private import (
    cpu_has_bfloat16,
    onednn_linear,
    onednn_linear_then,
    onednn_weight,
)


def compute_dtype(precision: Precision, device: torch.device | str) -> torch.dtype:
    """The dtype for `torch.autocast`. "auto" is bfloat16 where the hardware multiplies in it."""
    if precision == "auto":
        return torch.bfloat16 if _has_bfloat16(torch.device(device)) else torch.float32
    if precision == "float32":
        return torch.float32
    if precision == "bfloat16":
        return torch.bfloat16
    raise ValueError(f"precision must be auto, float32 or bfloat16; got {precision!r}.")


def _has_bfloat16(device: torch.device) -> bool:
    # PyTorch also emulates bfloat16, which is slower than float32.
    if device.type == "cuda":
        with torch.cuda.device(device):
            return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and cpu_has_bfloat16()


# On a CPU, narrower models lose more to casts than they gain in the multiplies.
_NARROWEST_FOR_BFLOAT16 = 128


@dataclass(frozen=True)
class Compute:
    device: torch.device
    dtype: torch.dtype

    @classmethod
    def on(cls, device: torch.device | str, precision: Precision, dim: int) -> "Compute":
        device = torch.device(device)
        if precision == "auto" and device.type == "cpu" and dim < _NARROWEST_FOR_BFLOAT16:
            precision = "float32"
        return cls(device, compute_dtype(precision, device))

    def autocast(self) -> torch.autocast:
        return torch.autocast(self.device.type, self.dtype, enabled=self.dtype != torch.float32)


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def tune_host_memory() -> None:
    """Call before the first bfloat16 multiply on the CPU. `Vista` and `Summarizer` do."""
    # oneDNN and PyTorch's wrapper of it each keep the kernels of the last 1,024 shapes. Jagged
    # batches rarely repeat a shape, so that is a gigabyte which slows every step down.
    for variable in ("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "LRU_CACHE_CAPACITY"):
        os.environ.setdefault(variable, "256")

    # glibc returns each chunk's buffers to the kernel only to fault them in again, which takes a
    # third of a forward pass. It keeps up to twice the largest mapping under 32 MiB that it has
    # seen freed, so free one. The pages are never touched.
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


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
