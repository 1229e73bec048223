"""The private PyTorch APIs in use. `tests/test_private_apis.py` fails if one has moved."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


def assert_async(condition: Tensor, message: str) -> None:
    """An assertion that does not break a compiled graph."""
    torch._assert_async(condition, message)


def lerp_all(tensors: Sequence[Tensor], targets: Sequence[Tensor], weight: float) -> None:
    """Move each tensor toward its target, in place and in one call."""
    torch._foreach_lerp_(list(tensors), list(targets), weight)


def cpu_has_bfloat16() -> bool:
    return torch.backends.mkldnn.is_available() and torch.cpu._is_avx512_bf16_supported()


def shard_placement(rank: int, device: str) -> Any:
    return torch.distributed._remote_device(f"rank:{rank}/{device}")
