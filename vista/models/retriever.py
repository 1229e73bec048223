"""Predicts which new items a user will take, as vectors to search the catalogue by."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from vista.config.model import ModelConfig
from vista.models.layers import Layer, dropped, normalize
from vista.models.memory import Memory, Queries

SCALE = 12.0
"""Logits are cosines times this. Unbounded products memorize the few events of a rare item."""
LONGEST_WINDOW = 64
# Learning-rate multipliers.
_CONTEXT_GAIN, _BIAS_GAIN = 4.0, 4.0


class Retriever(nn.Module):
    """Gives two unit vectors: for the next item, and for the user's taste over the next few.

    Each comes with an estimate of the log of the mean `exp(logit)` over items. Less that, a logit
    is the log odds of an item against a random one.
    """

    def __init__(self, config: ModelConfig, summary_tokens: int) -> None:
        super().__init__()
        dim, count = config.dim, config.retriever_layers or 0
        self.dim, self.heads, self.dropout = dim, config.heads, config.dropout
        self.window = min(config.recent, LONGEST_WINDOW)
        self.layers = nn.ModuleList(
            Layer(dim, self.heads, config.hidden, normalize_attention=False) for _ in range(count)
        )
        rates = torch.linspace(0, 1.5, self.heads)
        fading = torch.arange(self.window + 1.0).log1p()[:, None] * rates
        self.position_bias = nn.Parameter((-fading / _BIAS_GAIN).repeat(count, 1, 1))
        self.out, self.normalizer = nn.Linear(dim, dim), nn.Linear(dim, 1)
        self.of_summary = nn.Linear(summary_tokens * dim, dim)
        self.taste_normalizer = nn.Linear(dim, 1)
        # It starts as a mean of the user's items, so that items which go together draw together
        # from the first step, in either order.
        with torch.no_grad():
            self.out.weight.zero_()
            self.of_summary.weight.mul_(0.1)
            for layer in self.layers:
                assert isinstance(layer, Layer)
                nn.init.eye_(layer.value.weight)
                nn.init.eye_(layer.out.weight)
                layer.sglu.down.weight.mul_(0.1)

    def forward(self, memory: Memory, queries: Queries, context: Tensor) -> tuple[Tensor, Tensor]:
        """The next item's vector `[queries, dim]`, and its normalizer `[queries, 1]`.

        A query starts as the last event, and attends to the summary and the events before it.
        Events never attend to one another. So training on every position of a history costs one
        projection an event, and gives each position exactly what a request would get.
        """
        x = self._dropped(self._normalize(memory.events))
        z = F.embedding(queries.last, x) + _CONTEXT_GAIN * context
        distance = queries.last[queries.members][..., None] - queries.rows[:, None]
        hidden = (distance < 0) | (distance >= self.window) | (queries.rows[:, None] == 0)
        distance = torch.where(hidden, self.window, distance)
        seeds, width = memory.summary.shape[1], self.dim // self.heads

        def split(tiles: Tensor) -> Tensor:
            return tiles.reshape(*tiles.shape[:2], self.heads, width).transpose(1, 2)

        def keyed(linear: nn.Linear) -> Tensor:
            summary = linear(memory.summary).index_select(0, queries.example)
            return split(torch.cat([summary, F.embedding(queries.rows, linear(x))], 1))

        for layer, by_distance in zip(self.layers, self.position_bias, strict=True):
            assert isinstance(layer, Layer)
            by_distance = F.pad(_BIAS_GAIN * by_distance[:-1], (0, 0, 0, 1), value=-1e4)
            bias = F.pad(F.embedding(distance, by_distance).permute(0, 3, 1, 2), (seeds, 0))
            q = split(F.embedding(queries.members, layer.query(self._normalize(z)) * width**-0.5))
            weights = (q @ keyed(layer.key).transpose(2, 3) + bias).softmax(3)
            attended = (weights.to(q.dtype) @ keyed(layer.value)).transpose(1, 2)
            attended = attended.reshape(-1, self.dim).index_select(0, queries.place)
            z = z + self._dropped(layer.out(attended))
            z = z + self._dropped(layer.sglu(self._normalize(z)))
        z = self._normalize(z)
        return F.normalize((z + self.out(z)).float()), self.normalizer(z.detach()).float()

    def taste(self, memory: Memory) -> tuple[Tensor, Tensor]:
        """Each example's vector for its next few items, from its summary alone."""
        pooled = self._normalize(memory.pooled)
        tokens = self._dropped(torch.cat([memory.summary, pooled], 1).flatten(1))
        z = self._normalize(self.of_summary(tokens) + pooled[:, :1].sum(1))
        return F.normalize(z.float()), self.taste_normalizer(z.detach()).float()

    def _normalize(self, x: Tensor) -> Tensor:
        return normalize(x, self.dim)

    def _dropped(self, x: Tensor) -> Tensor:
        return dropped(x, self.dropout * self.training)
