"""`write` and `read` as batched matrix multiplies over fixed-size tiles of the packed rows."""

import torch
from torch import Tensor

from vista.ops.activations import ACTIVATIONS
from vista.ops.jagged import owners, split


class TiledSegments:
    """Only a segment's last tile has unused slots, so the work follows the number of rows."""

    def __init__(self, offsets: Tensor, rows: int, heads: int) -> None:
        self.segments = len(offsets) - 1
        mean = max(rows // max(self.segments, 1), 1)
        self.size = size = min(max(1 << mean.bit_length(), 8), 128)
        tiles = split(offsets, rows, size)
        self.owner = tiles.owner[:-1]
        head = torch.arange(heads)
        row = tiles.offsets[:-2, None] + torch.arange(size)
        stop = tiles.offsets[1:-1, None]
        self.used = (row < stop)[:, None, :, None]
        self.gather = (torch.minimum(row, stop - 1)[:, None] * heads + head[:, None]).flatten()
        tile = owners(tiles.offsets, rows)
        slot = torch.arange(rows) - tiles.offsets[tile]
        self.scatter = ((tile[:, None] * heads + head) * size + slot[:, None]).flatten()

    def _tile(self, x: Tensor) -> Tensor:
        _, heads, head_dim = x.shape
        return x.flatten(0, 1).index_select(0, self.gather).view(-1, heads, self.size, head_dim)

    def write(self, k: Tensor, v: Tensor, activation: str) -> Tensor:
        parts = self._tile(ACTIVATIONS[activation](k)).mT @ (self._tile(v) * self.used)
        parts = parts.to(torch.promote_types(k.dtype, torch.float32))
        return parts.new_zeros(self.segments, *parts.shape[1:]).index_add(0, self.owner, parts)

    def read(self, q: Tensor, states: Tensor, activation: str) -> Tensor:
        out = self._tile(ACTIVATIONS[activation](q)) @ states.to(q.dtype)[self.owner]
        return out.flatten(0, 2).index_select(0, self.scatter).view(q.shape)
