"""Deep Interest Network (Zhou et al., 2018): a sum of events, weighted for each candidate."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from vista.config.model import ModelConfig
from vista.models.baselines.grouping import by_length
from vista.models.tiles import Tiles
from vista.ops import Jagged

_UNITS = 36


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
        hidden = self._unit(tiles.tiled(candidates.values[:, None])[:, 0], events)
        weights = self.weigh(self.activation(hidden))[..., 0]
        return tiles.untiled((weights @ events)[:, None])[:, 0]

    def _unit(self, c: Tensor, e: Tensor) -> Tensor:
        """`self.unit` for every pair, `[tiles, candidates, events, units]`, term by term."""
        of_c, of_e, of_difference, of_product = self.unit.weight.chunk(4, 1)
        of_c, from_e = of_c + of_difference, F.linear(e, of_e - of_difference, self.unit.bias)
        if c.shape[1] < _UNITS:
            from_pairs = F.linear(c[:, :, None] * e[:, None], of_product)
            return from_pairs + F.linear(c, of_c)[:, :, None] + from_e[:, None]
        # With many candidates, a matrix for each event is smaller than a product for each pair.
        maps = torch.addcmul(of_c, e[:, :, None], of_product).flatten(1, 2)
        hidden = torch.baddbmm(from_e.flatten(1)[:, None], c, maps.mT)
        return hidden.view(*c.shape[:2], e.shape[1], _UNITS)
