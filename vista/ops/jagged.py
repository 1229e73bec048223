"""Packed batches: every user's rows one after another, and the offsets between them."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from vista.ops.torch_private import assert_async


@dataclass(frozen=True)
class Jagged:
    """User `u` owns `values[offsets[u]:offsets[u + 1]]`; `offsets` is int64 `[users + 1]`."""

    values: Tensor
    offsets: Tensor

    @property
    def lengths(self) -> Tensor:
        return self.offsets.diff()


class QKV(NamedTuple):
    """Queries, keys and values, each `[rows, heads, head_dim]`."""

    q: Tensor
    k: Tensor
    v: Tensor


class Pieces(NamedTuple):
    """Segments cut into runs of rows. The last piece is always empty, and more may be.

    Attributes:
        offsets: `[pieces + 1]`, the rows of each piece.
        owner: `[pieces]`, its segment. Empty pieces name the segment after the last.
        position: `[pieces]`, its number within the segment; 0 for empty pieces.
        first: `[segments + 1]`, the pieces of each segment.
    """

    offsets: Tensor
    owner: Tensor
    position: Tensor
    first: Tensor


def split(offsets: Tensor, rows: int, size: int) -> Pieces:
    """Cut each segment into pieces of `size` rows, counted from its first row."""
    segments = offsets.shape[0] - 1
    counts = (offsets.diff() + size - 1) // size
    first = torch.cat([offsets.new_zeros(1), counts.cumsum(0)])
    pieces = int(first[-1]) if _can_count(offsets) else rows // size + segments
    index = torch.arange(pieces + 1, device=offsets.device)
    owner = torch.searchsorted(first, index, right=True) - 1
    position = (index - first[owner]) * (owner < segments)
    return Pieces(
        torch.cat([offsets[owner] + position * size, offsets[-1:]]), owner, position, first
    )


def _can_count(offsets: Tensor) -> bool:
    # Reading a count would stall a GPU and break a compiled graph; a bound does neither.
    return offsets.is_cpu and not torch.compiler.is_compiling()


def owners(offsets: Tensor, rows: int) -> Tensor:
    """The segment of each row, `[rows]`."""
    return torch.repeat_interleave(offsets.diff(), output_size=rows)


def check_offsets(name: str, offsets: Tensor, values: Tensor) -> None:
    """Raise unless `offsets` divides the rows of `values`."""
    if offsets.dtype != torch.int64 or offsets.ndim != 1 or offsets.shape[0] == 0:
        raise ValueError(
            f"{name} must be int64 [users + 1], got {offsets.dtype} {list(offsets.shape)}."
        )
    if offsets.device != values.device:
        raise ValueError(f"{name} is on {offsets.device}, but its rows are on {values.device}.")
    valid = (offsets[0] == 0) & (offsets[-1] == values.shape[0]) & (offsets.diff() >= 0).all()
    if torch.compiler.is_compiling():
        assert_async(valid, f"{name} must rise from 0 to the number of rows.")
    elif not valid:
        raise ValueError(
            f"{name} must start at 0, never decrease, and end at the number of rows, "
            f"{values.shape[0]}; got {offsets}."
        )
