"""The retriever: query vectors that find the new items a user is likely to interact with."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from vista.config.model import ModelConfig
from vista.models.layers import SGLU, dropped, gathered, normalize
from vista.models.memory import Memory, Queries

SCALE = 12.0
"""Logits are cosines times this. Unbounded products memorize the few events of a rare item."""
LONGEST_WINDOW = 64
_HEADS = 2
# Learning-rate multipliers.
_CONTEXT_GAIN, _BIAS_GAIN = 4.0, 4.0


class _Layer(nn.Module):
    """An attention layer's weights. Its keys and values are the tokens, with no projection."""

    def __init__(self, dim: int, hidden: int, window: int) -> None:
        super().__init__()
        self.query = nn.Linear(dim, _HEADS * dim, bias=False)
        self.out = nn.Linear(_HEADS * dim, dim, bias=False)
        self.sglu = SGLU(dim, hidden)
        fading = torch.linspace(0.25, 1.25, _HEADS)[:, None] * torch.arange(window).log1p()
        self.bias = nn.Parameter(F.pad(-fading / _BIAS_GAIN, (0, 1)))
        """Position bias by head: for each distance from the last event, then for the summary."""
        # Initialize the layer as a mean of the user's items, so that the embeddings of items which
        # co-occur move together from the first step.
        with torch.no_grad():
            self.out.weight.copy_(torch.eye(dim).repeat(1, _HEADS) / _HEADS)
            self.sglu.down.weight.mul_(0.1)


class Retriever(nn.Module):
    """Gives two unit query vectors: for the next item, and for the next few (the user's taste).

    Each comes with a normalizer, an estimate of the log of the mean `exp(logit)` over all items. A
    logit minus its normalizer is the log odds of the item against a random one.
    """

    def __init__(self, config: ModelConfig, summary_tokens: int) -> None:
        super().__init__()
        self.dim = dim = config.dim
        self.dropout = config.dropout
        self.window = min(config.recent, LONGEST_WINDOW)
        self.layers = nn.ModuleList(
            _Layer(dim, config.hidden, self.window) for _ in range(config.retriever_layers or 0)
        )
        self.out, self.normalizer = nn.Linear(dim, dim), nn.Linear(dim, 1)
        self.of_summary = nn.Linear(summary_tokens * dim, dim)
        self.taste_normalizer = nn.Linear(dim, 1)
        with torch.no_grad():
            self.out.weight.zero_()
            self.of_summary.weight.mul_(0.1)

    def forward(self, memory: Memory, queries: Queries, context: Tensor) -> tuple[Tensor, Tensor]:
        """The next item's vector `[queries, dim]`, and its normalizer `[queries, 1]`.

        A query starts as the last event, and attends to the summary and the events before it.
        Events never attend to one another. So training on every position of a history gives each
        position exactly what a request would get.
        """
        x, dim = self._dropped(self._normalize(memory.events)), self.dim
        z = gathered(x, queries.last) + _CONTEXT_GAIN * context
        summary = torch.cat([memory.summary, self._normalize(memory.pooled[:, :1])], 1)
        tokens = torch.cat([gathered(summary, queries.example), gathered(x, queries.rows)], 1)

        distance = queries.last[queries.members][..., None] - queries.rows[:, None]
        hidden = (distance < 0) | (distance >= self.window) | (queries.rows[:, None] == 0)
        slots = torch.where(hidden, self.window + 1, distance)
        slots = F.pad(slots, (summary.shape[1], 0), value=self.window)[:, :, None]
        slots = slots + (self.window + 2) * torch.arange(_HEADS, device=slots.device)[:, None]
        for layer in self.layers:
            assert isinstance(layer, _Layer)
            bias = gathered(F.pad(_BIAS_GAIN * layer.bias, (0, 1), value=-1e4).flatten(), slots)
            q = gathered(layer.query(self._normalize(z)) * dim**-0.5, queries.members)
            q = q.reshape(q.shape[0], _HEADS * q.shape[1], dim)
            weights = (q @ tokens.transpose(1, 2) + bias.flatten(1, 2)).softmax(2).to(q.dtype)
            read = gathered((weights @ tokens).reshape(-1, _HEADS * dim), queries.place)
            z = z + self._dropped(layer.out(read))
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
