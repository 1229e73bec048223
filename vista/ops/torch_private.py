"""The private PyTorch APIs in use. `tests/test_private_apis.py` fails if one has moved."""

from typing import Any

import torch
from torch import Tensor


def assert_async(condition: Tensor, message: str) -> None:
    """An assertion that does not break a compiled graph."""
    torch._assert_async(condition, message)


def cpu_has_bfloat16() -> bool:
    return torch.backends.mkldnn.is_available() and torch.cpu._is_avx512_bf16_supported()


def shard_placement(rank: int, device: str) -> Any:
    return torch.distributed._remote_device(f"rank:{rank}/{device}")
