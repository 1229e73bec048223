"""HSTU (Zhai et al., 2024), with all of a request's candidates sharing one pass over the history.

A layer is `x + out(norm(SiLU(q kᵀ + bias) v) * u)`, where `u, q, k, v` are SiLUs of linear maps
of `norm(x)`. The original also divides the weights by a constant length, which the norm undoes.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from vista.config.model import ModelConfig
from vista.models.baselines.grouping import by_length
from vista.models.layers import normalize
from vista.models.tiles import Tiles
from vista.ops import QKV, Jagged

BLOCK = 384
"""Events on a side of one block of attention weights, which should stay in a core's cache."""


class HSTU(nn.Module):
    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.layers = nn.ModuleList(Layer(config) for _ in range(config.ranker_layers))

    def forward(self, memory: Jagged, candidates: Jagged) -> Tensor:
        return by_length(self._read, memory, candidates)

    def _read(self, memory: Jagged, candidates: Jagged) -> Tensor:
        tiles = Tiles(memory, candidates)
        slots = torch.arange(tiles.present.shape[1], device=memory.offsets.device)
        # Every candidate stands just after its user's last event.
        distance = (memory.lengths[:, None] - slots).clamp(min=0)
        events, x = memory.values, candidates.values
        for layer in self.layers:
            assert isinstance(layer, Layer)
            normed = normalize(events)
            k, v = map(tiles.padded, layer.project(normed, layer.key_value))
            u, q = layer.project(normalize(x), layer.gate_query)
            targets = QKV(q, *layer.project(normalize(x), layer.key_value))
            x = layer.finish(x, u, _attend_targets(tiles, targets, k, v, layer.bias, distance))
            if layer is not self.layers[-1]:
                u, q = layer.project(normed, layer.gate_query)
                attended = _attend_causally(tiles.padded(q), k, v, layer.bias)
                events = layer.finish(events, u, tiles.unpadded(attended))
        return x


class Layer(nn.Module):
    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        dim, self.heads = config.dim, config.heads
        self.gate_query = nn.Linear(dim, 2 * dim, bias=False)
        self.key_value = nn.Linear(dim, 2 * dim, bias=False)
        self.out = nn.Linear(dim, dim)
        self.dropout = nn.Dropout(config.dropout)
        self.bias = nn.Parameter(torch.randn(config.recent + 2) * 0.02)
        """Added to a score, by how many positions the key is before the query."""

    def project(self, normed: Tensor, pair: nn.Linear) -> tuple[Tensor, ...]:
        """Two tensors `[rows, heads, head_dim]`."""
        return F.silu(pair(normed)).unflatten(1, (2, self.heads, -1)).unbind(1)

    def finish(self, x: Tensor, u: Tensor, attended: Tensor) -> Tensor:
        out: Tensor = x + self.out(self.dropout(normalize(attended.flatten(1)) * u.flatten(1)))
        return out


def _attend_targets(
    tiles: Tiles, targets: QKV, k: Tensor, v: Tensor, bias: Tensor, distance: Tensor
) -> Tensor:
    """Packed candidates attend to padded events and to themselves."""
    bias = bias.to(k.dtype)
    to_events = tiles.per_tile(_masked(bias[distance], tiles.present))[:, None, None]
    weights = F.silu(tiles.tiled(targets.q) @ tiles.per_tile(k).mT + to_events)
    own = F.silu((targets.q * targets.k).sum(-1, keepdim=True) + bias[0])
    return tiles.untiled(weights @ tiles.per_tile(v)) + own * targets.v


def _attend_causally(q: Tensor, k: Tensor, v: Tensor, bias: Tensor) -> Tensor:
    """Padded events attend to those up to their own, a block at a time and none above the diagonal.

    The blocks along one diagonal share their bias, so it is looked up once for them all.
    """
    qs, ks, vs = (x.flatten(0, 1).split(BLOCK, 1) for x in (q, k, v))
    ks, vs = (tuple(block.contiguous() for block in blocks) for blocks in (ks, vs))
    slots = torch.arange(qs[0].shape[1], device=q.device)
    sums = [torch.zeros_like(block, dtype=bias.dtype) for block in qs]
    for gap in range(len(qs)):
        distance = gap * BLOCK + slots[:, None] - slots
        shared = _masked(bias.to(q.dtype)[distance.clamp(0, len(bias) - 1)], distance >= 0)
        for i in range(gap, len(qs)):
            query, key = qs[i], ks[i - gap]
            scores = torch.baddbmm(shared[: query.shape[1], : key.shape[1]], query, key.mT)
            sums[i] += F.silu(scores, inplace=not scores.requires_grad) @ vs[i - gap]
    return torch.cat(sums, 1).view(q.shape)


def _masked(bias: Tensor, visible: Tensor) -> Tensor:
    # SiLU takes a very negative score to exactly 0, but takes minus infinity to NaN.
    return bias.masked_fill(~visible, torch.finfo(bias.dtype).min / 2)
