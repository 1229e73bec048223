"""The private PyTorch APIs that only legacy models use."""

import torch
from torch import Tensor


def onednn_weight(weight: Tensor, rows: int) -> Tensor:
    """A linear map's weight, laid out for oneDNN to multiply about so many rows by."""
    return torch.ops.mkldnn._reorder_linear_weight(weight, rows)


def onednn_linear(x: Tensor, weight: Tensor) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise.default(x, weight, None, "none", [], "")


def onednn_linear_then(operation: str, other: Tensor, x: Tensor, weight: Tensor) -> Tensor:
    """The linear map of `x`, fused with an "add" or a "mul" of `other`."""
    return torch.ops.mkldnn._linear_pointwise.binary(x, other, weight, None, operation)
