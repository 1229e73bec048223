"""SASRec (Kang and McAuley, 2018): causal self-attention, read at the last event."""

import torch.nn.functional as F
from torch import Tensor, nn

from vista.config.model import ModelConfig
from vista.models.baselines.grouping import by_length
from vista.models.tiles import Tiles
from vista.ops import Jagged
from vista.ops.jagged import owners


class SASRec(nn.Module):
    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.dropout = nn.Dropout(config.dropout)
        self.blocks = nn.ModuleList(Block(config) for _ in range(config.ranker_layers))

    def forward(self, memory: Jagged, candidates: Jagged) -> Tensor:
        return by_length(self._read, memory, candidates)

    def _read(self, memory: Jagged, candidates: Jagged) -> Tensor:
        tiles = Tiles(memory, candidates)
        x: Tensor = self.dropout(memory.values)
        for block in self.blocks:
            x = block(x, tiles, memory.offsets[1:] - 1 if block is self.blocks[-1] else None)
        return x.index_select(0, owners(candidates.offsets, len(candidates.values)))


class Block(nn.Module):
    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        dim, self.heads = config.dim, config.heads
        self.norm = nn.LayerNorm(dim)
        self.query = nn.Linear(dim, dim, bias=False)
        self.key = nn.Linear(dim, dim, bias=False)
        self.value = nn.Linear(dim, dim, bias=False)
        self.feed_forward = nn.Sequential(
            nn.LayerNorm(dim),
            nn.Linear(dim, config.hidden),
            nn.ReLU(),
            nn.Linear(config.hidden, dim),
        )
        self.dropout = nn.Dropout(config.dropout)

    def forward(self, x: Tensor, tiles: Tiles, last: Tensor | None) -> Tensor:
        """The outputs of packed tokens `x`; given each example's `last` row, only of those."""
        normed, heads = self.norm(x), (self.heads, -1)
        k = tiles.padded(self.key(normed).unflatten(1, heads))
        v = tiles.padded(self.value(normed).unflatten(1, heads))
        if last is None:
            q = tiles.padded(self.query(normed).unflatten(1, heads))
            attended = tiles.unpadded(F.scaled_dot_product_attention(q, k, v, is_causal=True))
        else:
            x = x.index_select(0, last)
            q = self.query(self.norm(x)).unflatten(1, heads)[:, :, None]
            attended = F.scaled_dot_product_attention(q, k, v, tiles.present[:, None, None])
        x = x + self.dropout(attended.flatten(1))
        out: Tensor = x + self.dropout(self.feed_forward(x))
        return out
