"""Where and in what precision a worker computes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch

from vista.config.steps import Precision
from vista.models.precision import compute_dtype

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


def use_granted_cpus() -> None:
    """In a Ray worker: one thread per CPU granted, however many the machine has."""
    import pyarrow
    import ray

    count = max(int(ray.get_runtime_context().get_assigned_resources().get("CPU", 1)), 1)
    torch.set_num_threads(count)
    pyarrow.set_cpu_count(count)
