"""Predicts the next item from a summary and the last events, as a vector to search items by."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from vista.config.model import ModelConfig
from vista.legacy.signals import Inputs
from vista.legacy.target_attention import sizes_by_bounds
from vista.models.layers import Layer, normalize
from vista.ops import Jagged

SCALE = 12.0
"""Logits are cosines times this. Unbounded products memorize the few events of a rare item."""

_TILE, _LONGEST_WINDOW = 16, 64
# Adam moves every weight at one pace, and these two have far to go.
CONTEXT_GAIN, BIAS_GAIN = 4.0, 4.0


class Queries(NamedTuple):
    """Query `i` reads the summary of `example[i]`, and its packed events before `stop[i]`.

    Both must rise.
    """

    example: Tensor
    stop: Tensor
    context: Tensor


class Retriever(nn.Module):
    """A query starts as the last event, and attends to the summary and the events before it.

    Events never attend to one another. So training on every position of a history costs one
    projection an event, and gives each exactly what a request would.
    """

    def __init__(self, config: ModelConfig, inputs: Inputs) -> None:
        super().__init__()
        dim, heads, count = config.dim, config.heads, config.retriever_layers or 0
        self.window, self.dropout = min(config.recent, _LONGEST_WINDOW), config.dropout
        self.layers = nn.ModuleList(
            Layer(dim, heads, config.hidden, normalize_attention=False) for _ in range(count)
        )
        fading = torch.arange(self.window + 1.0).log1p()[:, None] * torch.linspace(0, 1.5, heads)
        self.position_bias = nn.Parameter((-fading / BIAS_GAIN).repeat(count, 1, 1))
        self.out, self.normalizer = nn.Linear(dim, dim), nn.Linear(dim, 1)
        width = len(inputs.item_statistics)
        self.item_bias = (
            nn.Sequential(nn.Linear(width, 16), nn.SiLU(), nn.Linear(16, 1, bias=False))
            if width
            else None
        )
        # It starts as a mean of the last items, so that items which go together draw together
        # from the first step, in either order.
        with torch.no_grad():
            self.out.weight.zero_()
            for layer in self.layers:
                assert isinstance(layer, Layer)
                nn.init.eye_(layer.value.weight)
                nn.init.eye_(layer.out.weight)
                layer.sglu.down.weight.mul_(0.1)

    def forward(self, summary: Tensor, events: Jagged, queries: Queries) -> tuple[Tensor, Tensor]:
        """Vectors `[queries, dim]`, and the log of the mean over items of each one's `exp(logit)`.

        Less that estimate, a logit is the log odds of the item against a random one.
        """
        x = self._dropped(normalize(events.values))
        x = torch.cat([x.new_zeros(1, x.shape[1]), x])  # Row `stop` is then the last event.
        first = events.offsets[queries.example]
        z = F.embedding(queries.stop * (queries.stop > first), x) + CONTEXT_GAIN * queries.context
        tiles = _QueryTiles(queries, first, self.window, alone=sizes_by_bounds(self, z))
        for layer, bias in zip(self.layers, self.position_bias, strict=True):
            assert isinstance(layer, Layer)
            (q,) = layer.project(z, layer.query)
            k, v = (tiles.memory(each(summary), each(x)) for each in (layer.key, layer.value))
            attended = tiles.attend(q, k, v, BIAS_GAIN * bias)
            z = z + self._dropped(layer.out(attended))
            z = z + self._dropped(layer.sglu(normalize(z)))
        z = normalize(z)
        vectors = F.normalize((z + self.out(z)).float())
        return vectors, self.normalizer(z.detach()).float()[:, 0]

    def items(self, tokens: Tensor) -> Tensor:
        return F.normalize(tokens.float())

    def bias(self, statistics: Tensor) -> Tensor:
        """What an item's trends add to its logit, `[...]` from `[..., item_statistics]`."""
        if self.item_bias is None:
            return statistics.new_zeros(statistics.shape[:-1])
        return BIAS_GAIN * self.item_bias(statistics).float()[..., 0]

    def _dropped(self, x: Tensor) -> Tensor:
        if not (self.training and self.dropout):
            return x
        # Several times quicker on a CPU than `F.dropout`.
        return x * ((torch.rand(x.shape, device=x.device) >= self.dropout) / (1 - self.dropout))


class _QueryTiles:
    """Neighbouring queries of one example, as blocks that share their keys."""

    def __init__(self, queries: Queries, first: Tensor, window: int, *, alone: bool) -> None:
        """With `alone`, each query is a block of its own, which needs no count to be read."""
        example, stop = queries.example, queries.stop
        leaders = tile = row = torch.arange(len(stop), device=stop.device)
        self.size, place = 1, torch.zeros_like(row)
        if len(row) and not alone:
            keys = torch.stack([example, (stop - first) // _TILE], 1)
            run = torch.unique_consecutive(keys, dim=0, return_inverse=True)[1]
            # No larger than the mean run, or short histories would be mostly padding.
            mean = -(-len(row) // (int(run[-1]) + 1))
            place = (row - torch.searchsorted(run, run)) % (mean if 2 * mean <= _TILE else _TILE)
            leaders, tile = (place == 0).nonzero()[:, 0], (place == 0).cumsum(0) - 1
            self.size = int(place.max()) + 1
        self.slot, self.example = tile * self.size + place, example[leaders]

        stops = stop[leaders].repeat_interleave(self.size).index_copy(0, self.slot, stop)
        stops = stops.view(-1, self.size)
        low, high = torch.maximum(stops[:, 0] - window, first[leaders]), stops.amax(1)
        width = int((high - low).max()) if len(row) and not alone else window
        events = low[:, None] + torch.arange(width, device=stop.device)
        self.rows = (events + 1) * (events < high[:, None])
        distance = stops[..., None] - 1 - events[:, None]
        self.hidden = (distance < 0) | (distance >= window)
        self.distance = distance.clamp(0, window)

    def memory(self, summary: Tensor, events: Tensor) -> Tensor:
        """Each tile's summary tokens and then its events, `[tiles, slots, dim]`."""
        return torch.cat([summary.index_select(0, self.example), F.embedding(self.rows, events)], 1)

    def attend(self, q: Tensor, k: Tensor, v: Tensor, bias: Tensor) -> Tensor:
        """`[queries, dim]`, from `q` `[queries, heads, head_dim]` and `bias` by distance."""
        heads = q.shape[1:]
        q = q.new_zeros(len(k) * self.size, *heads).index_copy(0, self.slot, q)
        q = q.view(len(k), self.size, *heads).transpose(1, 2) * heads[1] ** -0.5
        k, v = (each.unflatten(2, heads).transpose(1, 2) for each in (k, v))
        bias = F.embedding(self.distance, bias).masked_fill(self.hidden[..., None], -torch.inf)
        bias = F.pad(bias.permute(0, 3, 1, 2), (k.shape[2] - bias.shape[2], 0))
        out = (q @ k.mT + bias).softmax(-1).to(v.dtype) @ v
        return out.transpose(1, 2).flatten(0, 1).flatten(1).index_select(0, self.slot)
