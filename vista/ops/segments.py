"""The two primitives that every mode of QLA is made of, and the choice of their back end."""

from typing import Protocol

import torch
from torch import Tensor

from vista.ops.cpu import CpuTiles
from vista.ops.jagged import split

_TRITON_TILE = 512
_CPU_TILES = (256, 64, 16)


class Tiles(Protocol):
    """A back end: `Segments.write` and `Segments.read` for segments of bounded length."""

    def write(self, k: Tensor, v: Tensor, activation: str) -> Tensor: ...

    def read(self, q: Tensor, states: Tensor, activation: str) -> Tensor: ...


class Segments:
    """Packed rows divided into segments: users in full attention, blocks in causal attention.

    Segments are cut into tiles of similar cost, so one long history is as parallel as many short
    ones, and nothing is padded to the longest. One plan serves every layer.

    Args:
        offsets: `[segments + 1]`.
        longest: A bound on the segments' lengths. Short segments are their own tiles.
    """

    def __init__(
        self,
        offsets: Tensor,
        rows: int,
        heads: int,
        *,
        longest: int | None = None,
        backend: str = "auto",
    ) -> None:
        self.count = offsets.shape[0] - 1
        triton = backend == "triton" or (backend == "auto" and offsets.is_cuda)
        self.owner: Tensor | None = None
        if longest is not None and longest <= (_TRITON_TILE if triton else _CPU_TILES[0]):
            size = longest
        else:
            size = _TRITON_TILE if triton else _cpu_tile(rows, self.count)
            pieces = split(offsets, rows, size)
            offsets, self.owner = pieces.offsets[:-1], pieces.owner[:-1].clamp(max=self.count - 1)
        self.tiles: Tiles
        if triton:
            from vista.ops.triton_ops import TritonTiles

            self.tiles = TritonTiles(offsets)
        else:
            self.tiles = CpuTiles(offsets, rows, heads, size)

    def write(self, k: Tensor, v: Tensor, activation: str) -> Tensor:
        """Each segment's `φ(K)ᵀV`: `[heads, segments, head_dim, head_dim]`, at least float32."""
        sums = self.tiles.write(k, v, activation).to(torch.promote_types(k.dtype, torch.float32))
        if self.owner is None:
            return sums
        zeros = sums.new_zeros(sums.shape[0], self.count, *sums.shape[2:])
        return zeros.index_add_(1, self.owner, sums)

    def read(self, q: Tensor, states: Tensor, activation: str) -> Tensor:
        """Each row's `φ(q)` times its segment's state, with the shape and dtype of `q`."""
        if self.owner is not None:
            states = states.index_select(1, self.owner)
        return self.tiles.read(q, states.to(q.dtype), activation)


def _cpu_tile(rows: int, segments: int) -> int:
    """No longer than the mean segment, so that a segment's last tile wastes little."""
    for size in _CPU_TILES:
        if rows >= size * segments:
            return size
    return _CPU_TILES[-1]
