"""The activations that QLA can apply to queries and keys (inner) and to the state (outer)."""

from collections.abc import Callable

import torch.nn.functional as F
from torch import Tensor


def shifted_elu(x: Tensor) -> Tensor:
    """`x` from 1 upwards and `exp(x - 1)` below."""
    return F.elu(x - 1) + 1


ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "identity": lambda x: x,
    "silu": F.silu,
    "shifted_elu": shifted_elu,
}


def check_activations(inner: str, outer: str) -> None:
    for name, value in (("inner", inner), ("outer", outer)):
        if value not in ACTIVATIONS:
            raise ValueError(f"{name} must be one of {', '.join(ACTIVATIONS)}; got {value!r}.")
