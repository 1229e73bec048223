"""The two primitives that every mode of QLA is made of, and the choice of their back end.

They are write, `Z = φ(K)ᵀ V`, and read, `O = φ(Q) A`. The gradients of both are again writes and
reads. The step between them, `A = ψ(M)` with `M = Z / N`, has `dZ = dA ⊙ ψ'(M) / N`.
"""

from typing import Any

import torch
from torch import Tensor

from vista.ops.activations import ACTIVATIONS
from vista.ops.jagged import owners, split

_TRITON_TILE = 512
_CPU_TILES = (256, 64, 16)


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
        if triton:
            from vista.ops.triton_ops import TritonTiles

            self.tiles: TritonTiles | CpuTiles = TritonTiles(offsets)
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
    return next((size for size in _CPU_TILES if rows >= size * segments), _CPU_TILES[-1])


class _Move(torch.autograd.Function):
    """`x[index]`, where no row is taken twice and the index `len(x)` gives zeros.

    The gradient is then another gather, which is several times faster than autograd's scatter.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, index: Tensor, inverse: Tensor) -> Tensor:
        ctx.save_for_backward(index, inverse)
        if index.shape[0] > x.shape[0]:
            x = torch.cat([x, x.new_zeros(1, x.shape[1])])
        return x.index_select(0, index)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        index, inverse = ctx.saved_tensors
        return _Move.apply(grad, inverse, index), None, None


class CpuTiles:
    """Tiles of at most `size` rows, laid out as `[heads, tiles, size, head_dim]`."""

    def __init__(self, offsets: Tensor, rows: int, heads: int, size: int) -> None:
        tiles = offsets.shape[0] - 1
        self.shape = (heads, tiles, size)
        tile = owners(offsets, rows)
        slot = tile * size + torch.arange(rows, device=offsets.device) - offsets[tile]
        head = torch.arange(heads, device=offsets.device)
        self.to_rows = (slot[:, None] + head * (tiles * size)).flatten()
        self.to_tiles = offsets.new_full((heads * tiles * size,), rows * heads).scatter_(
            0, self.to_rows, torch.arange(rows * heads, device=offsets.device)
        )

    def write(self, k: Tensor, v: Tensor, activation: str) -> Tensor:
        return self._tile(ACTIVATIONS[activation](k)).mT @ self._tile(v)

    def read(self, q: Tensor, states: Tensor, activation: str) -> Tensor:
        out = self._tile(ACTIVATIONS[activation](q)) @ states
        return _Move.apply(out.flatten(0, 2), self.to_rows, self.to_tiles).view(q.shape)

    def _tile(self, x: Tensor) -> Tensor:
        tiled = _Move.apply(x.flatten(0, 1), self.to_tiles, self.to_rows)
        return tiled.view(*self.shape, x.shape[2])
