"""Deep Interest Network (Zhou et al., 2018): a sum of events, weighted for each candidate."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from vista.config.model import ModelConfig
from vista.models.baselines.grouping import by_length
from vista.models.tiles import Tiles
from vista.ops import Jagged

_UNITS = 36
_PAIRS = 1 << 15
"""Pairs of a candidate and an event at once, so that their hidden units stay in cache."""


class DIN(nn.Module):
    """Event `e` weighs `weigh(PReLU(unit([c, e, c - e, c * e])))` for candidate `c`."""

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
