"""Running a model on the hardware at hand: device, precision, threads and memory."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch

from vista.config.steps import Precision
from vista.ops.torch_private import cpu_has_bfloat16


def compute_dtype(precision: Precision, device: torch.device | str) -> torch.dtype:
    """The dtype for `torch.autocast`. "auto" is bfloat16 where the hardware multiplies in it.

    There is no int8: in PyTorch, quantizing the activations costs more than the multiply saves.
    """
    if precision == "auto":
        return torch.bfloat16 if _has_bfloat16(torch.device(device)) else torch.float32
    if precision in ("float32", "bfloat16"):
        return getattr(torch, precision)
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
    """The device that a model runs on, and the dtype that it autocasts to."""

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
    """Tune oneDNN's caches and glibc's allocator for batches of varying shapes.

    It must run before the first bfloat16 multiply on the CPU. `Vista` and `Summarizer` call it.
    """
    # oneDNN and PyTorch's wrapper of it each keep the kernels of the last 1,024 shapes. Jagged
    # batches rarely repeat a shape, so those caches only take memory and slow every step down.
    for variable in ("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "LRU_CACHE_CAPACITY"):
        os.environ.setdefault(variable, "256")

    # glibc returns each chunk's buffers to the kernel only to fault them in again, which is slow.
    # It keeps up to twice the largest mapping under 32 MiB that it has seen freed, so free one. The
    # pages are never touched.
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")
