"""The paper's baselines, as other ways for a candidate to read a user's last raw events."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from vista.config.model import ModelConfig
from vista.models.layers import normalize
from vista.models.ranker.tiles import Tiles, by_length
from vista.ops import QKV, Jagged
from vista.ops.jagged import owners

_UNITS = 36
_PAIRS = 1 << 15
"""Pairs of a candidate and an event at once, so that their hidden units stay in cache."""


class DIN(nn.Module):
    """Deep Interest Network (Zhou et al., 2018): a sum of events, weighted for each candidate.

    Event `e` weighs `weigh(PReLU(unit([c, e, c - e, c * e])))` for candidate `c`.
    """

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.unit = nn.Linear(4 * config.dim, _UNITS)
        self.activation = nn.PReLU()
        self.weigh = nn.Linear(_UNITS, 1)
        # The head normalizes what it is given. Only beside a fixed vector does the sum keep its
        # size, which is DIN's measure of the strength of an interest.
        self.origin = nn.Parameter(torch.randn(config.dim) * config.dim**-0.5)

    def forward(self, memory: Jagged, candidates: Jagged) -> Tensor:
        return self.origin + by_length(self._pool, memory, candidates)

    def _pool(self, memory: Jagged, candidates: Jagged) -> Tensor:
        tiles = Tiles(memory, candidates)
        # Padding repeats the first token, which is zeros and so adds nothing to the sum.
        events = tiles.per_tile(tiles.padded(memory.values[:, None]))[:, 0]
        c = tiles.tiled(candidates.values[:, None])[:, 0]
        size = max(_PAIRS // (c.shape[1] * events.shape[1]), 1)
        sums = torch.cat(list(map(self._weighted_sum, c.split(size), events.split(size))))
        return tiles.untiled(sums[:, None])[:, 0]

    def _weighted_sum(self, c: Tensor, events: Tensor) -> Tensor:
        # PReLU(h) is `slope * h + (1 - slope) * ReLU(h)`. Its linear part folds into one unit,
        # and the rest has a much faster backward pass than PReLU's own.
        unit, weigh, slope = self.unit, self.weigh.weight, self.activation.weight
        linear = _pairwise(c, events, weigh @ unit.weight, weigh @ unit.bias)
        hidden = _pairwise(c, events, unit.weight, unit.bias).relu_()
        weights = F.linear(hidden.view(-1, _UNITS), (1 - slope) * weigh)
        weights = weights.view(linear.shape) + slope * linear + self.weigh.bias
        return weights @ events


def _pairwise(c: Tensor, e: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """A linear map of each `[c, e, c - e, c * e]`, as `[tiles, candidates, events * units]`."""
    of_c, of_e, of_difference, of_product = weight.chunk(4, 1)
    of_c, from_e = of_c + of_difference, F.linear(e, of_e - of_difference, bias)
    if c.shape[1] < len(weight):
        from_pairs = F.linear(c[:, :, None] * e[:, None], of_product)
        return (from_pairs + F.linear(c, of_c)[:, :, None] + from_e[:, None]).flatten(2)
    # With many candidates, a matrix for each event is smaller than a product for each pair.
    maps = torch.addcmul(of_c, e[:, :, None], of_product).flatten(1, 2)
    return torch.baddbmm(from_e.flatten(1)[:, None], c, maps.mT)


class TwoTower(nn.Module):
    """The user tower (Covington et al., 2016) on the mean event. Items are just their tokens."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.tower = nn.Sequential()
        for width in [config.dim] + [config.hidden] * (config.ranker_layers - 1):
            self.tower.extend(
                [nn.Linear(width, config.hidden), nn.ReLU(), nn.Dropout(config.dropout)]
            )
        self.tower.append(nn.Linear(config.hidden, config.dim))

    def forward(self, memory: Jagged, candidates: Jagged) -> Tensor:
        tokens, events = memory.values, memory.lengths - 1
        total = tokens.new_zeros(len(events), tokens.shape[1])
        total = total.index_add(0, owners(memory.offsets, len(tokens)), tokens)
        users: Tensor = self.tower(total / events.clamp(min=1)[:, None])
        return users.index_select(0, owners(candidates.offsets, len(candidates.values)))


class SASRec(nn.Module):
    """SASRec (Kang and McAuley, 2018): causal self-attention, read at the last event."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.dropout = nn.Dropout(config.dropout)
        self.blocks = nn.ModuleList(SASRecBlock(config) for _ in range(config.ranker_layers))

    def forward(self, memory: Jagged, candidates: Jagged) -> Tensor:
        return by_length(self._read, memory, candidates)

    def _read(self, memory: Jagged, candidates: Jagged) -> Tensor:
        tiles = Tiles(memory, candidates)
        x: Tensor = self.dropout(memory.values)
        for block in self.blocks:
            x = block(x, tiles, memory.offsets[1:] - 1 if block is self.blocks[-1] else None)
        return x.index_select(0, owners(candidates.offsets, len(candidates.values)))


class SASRecBlock(nn.Module):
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
        return x + self.dropout(self.feed_forward(x))


BLOCK = 384
"""Events on a side of one block of attention weights, which should stay in a core's cache."""


class HSTU(nn.Module):
    """HSTU (Zhai et al., 2024). A request's candidates share one pass over the history.

    A layer is `x + out(norm(SiLU(q kᵀ + bias) v) * u)`, where `u, q, k, v` are SiLUs of linear maps
    of `norm(x)`. The original also divides the weights by a constant length, which the norm undoes.
    """

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.layers = nn.ModuleList(HSTULayer(config) for _ in range(config.ranker_layers))

    def forward(self, memory: Jagged, candidates: Jagged) -> Tensor:
        return by_length(self._read, memory, candidates)

    def _read(self, memory: Jagged, candidates: Jagged) -> Tensor:
        tiles = Tiles(memory, candidates)
        slots = torch.arange(tiles.present.shape[1], device=memory.offsets.device)
        # Every candidate stands just after its user's last event.
        distance = (memory.lengths[:, None] - slots).clamp(min=0)
        events, x = memory.values, candidates.values
        for layer in self.layers:
            assert isinstance(layer, HSTULayer)
            normed = normalize(events)
            k, v = map(tiles.padded, layer.project(normed, layer.key_value))
            u, q = layer.project(normalize(x), layer.gate_query)
            targets = QKV(q, *layer.project(normalize(x), layer.key_value))
            x = layer.finish(x, u, _attend_targets(tiles, targets, k, v, layer.bias, distance))
            if layer is not self.layers[-1]:
                u, q = layer.project(normed, layer.gate_query)
                attended = attend_causally(tiles.padded(q), k, v, layer.bias)
                events = layer.finish(events, u, tiles.unpadded(attended))
        return x


class HSTULayer(nn.Module):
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
        return x + self.out(self.dropout(normalize(attended.flatten(1)) * u.flatten(1)))


def _attend_targets(
    tiles: Tiles, targets: QKV, k: Tensor, v: Tensor, bias: Tensor, distance: Tensor
) -> Tensor:
    """Packed candidates attend to padded events and to themselves."""
    bias = bias.to(k.dtype)
    to_events = tiles.per_tile(_masked(bias[distance], tiles.present))[:, None, None]
    weights = F.silu(tiles.tiled(targets.q) @ tiles.per_tile(k).mT + to_events)
    own = F.silu((targets.q * targets.k).sum(-1, keepdim=True) + bias[0])
    return tiles.untiled(weights @ tiles.per_tile(v)) + own * targets.v


def attend_causally(q: Tensor, k: Tensor, v: Tensor, bias: Tensor) -> Tensor:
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
