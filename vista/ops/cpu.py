"""`write` and `read` in plain PyTorch, as one batched matrix multiply over all tiles."""

from typing import Any

import torch
from torch import Tensor

from vista.ops.activations import ACTIVATIONS
from vista.ops.jagged import owners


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
