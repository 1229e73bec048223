"""Every use of a private PyTorch API. `tests/test_private_apis.py` fails if one has moved."""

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


def onednn_weight(weight: Tensor, rows: int) -> Tensor:
    """A linear map's weight, laid out for oneDNN to multiply about so many rows by."""
    return torch.ops.mkldnn._reorder_linear_weight(weight, rows)


def onednn_linear(x: Tensor, weight: Tensor) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise.default(x, weight, None, "none", [], "")


def onednn_linear_then(operation: str, other: Tensor, x: Tensor, weight: Tensor) -> Tensor:
    """The linear map of `x`, fused with an "add" or a "mul" of `other`."""
    return torch.ops.mkldnn._linear_pointwise.binary(x, other, weight, None, operation)
