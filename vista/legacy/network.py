"""Stage 2: candidates read their user's summary and recent events, and a head scores them."""

from collections.abc import Callable
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from vista.config.model import Architecture, ModelConfig
from vista.legacy.signals import Inputs
from vista.legacy.target_attention import TargetAttention, sizes_by_bounds
from vista.models.layers import normalize
from vista.models.ranker.baselines import DIN, HSTU, SASRec, TwoTower
from vista.ops import Jagged
from vista.ops.jagged import owners

_READERS: dict[Architecture, Callable[[ModelConfig], nn.Module]] = {
    "vista": TargetAttention,
    "mha": TargetAttention,
    "din": DIN,
    "two_tower": TwoTower,
    "sasrec": SASRec,
    "hstu": HSTU,
}


def build_reader(config: ModelConfig) -> nn.Module:
    """A module from `(memory: Jagged, candidates: Jagged)` to `[candidates, dim]`.

    With no summary, each memory is one token of zeros and then the events, oldest first.
    """
    return _READERS[config.architecture](config)


class RankingNetwork(nn.Module):
    def __init__(self, config: ModelConfig, inputs: Inputs) -> None:
        super().__init__()
        self.config, dim = config, config.dim
        self.reader = build_reader(config)
        self.recency = nn.Parameter(torch.zeros(config.recent, dim))
        self.taste = _DirectTerm(config) if config.direct else None
        # Where it corrects the retriever, that one's logit is one more statistic.
        statistics = inputs.statistics + (config.retrieves and inputs.positives_only)
        self.statistics = nn.Parameter(0.05 * torch.randn(statistics, dim))
        direct = dim * config.direct + statistics
        widths = config.head or (config.hidden,)
        self.hidden = nn.Linear(2 * dim + direct, widths[0])
        self.deeper = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(widths))
        self.logits = nn.Linear(widths[-1] + direct, len(inputs.labels))

    def forward(
        self, summary: Tensor, recent: Jagged, items: Jagged, context: Tensor, statistics: Tensor
    ) -> Tensor:
        """Logits `[candidates, tasks]` from summaries `[examples, seeds, dim]`.

        `recent` and `items` hold tokens grouped by example. The rest have a row per item.
        """
        if len(self.statistics):
            context = context + statistics @ self.statistics
        candidates = Jagged(items.values + context, items.offsets)
        memory = self._memory(summary, recent)
        if isinstance(self.reader, TargetAttention) and sizes_by_bounds(self, summary):
            read = self.reader(memory, candidates, summary.shape[1] + self.config.recent)
        else:
            read = self.reader(memory, candidates)
        read = F.dropout(normalize(read), self.config.dropout, self.training)
        direct = [self.taste(items, read, summary), statistics] if self.taste else [statistics]
        return self.head(read, candidates.values, direct)

    def head(self, read: Tensor, candidates: Tensor, direct: list[Tensor]) -> Tensor:
        hidden = torch.cat([read, candidates, *direct], 1)
        for layer in (self.hidden, *self.deeper):
            hidden = (F.relu if self.config.head else F.silu)(layer(hidden))
        # In bfloat16, many candidates would tie.
        with torch.autocast(read.device.type, enabled=False):
            return self.logits(torch.cat([hidden, *direct], 1).float())

    def _memory(self, summary: Tensor, recent: Jagged) -> Jagged:
        """Each example's summary tokens followed by its recent events, packed."""
        examples, seeds, dim = summary.shape
        starts = seeds * torch.arange(examples + 1, device=summary.device)
        offsets = recent.offsets + starts
        tokens = summary.reshape(-1, dim)
        if len(recent.values) == 0:
            return Jagged(tokens, offsets)
        owner = owners(recent.offsets, len(recent.values))
        row = torch.arange(len(owner), device=owner.device)
        events = recent.values + F.embedding(recent.offsets[owner + 1] - 1 - row, self.recency)
        seed_rows = offsets[:-1, None] + torch.arange(seeds, device=owner.device)
        order = torch.cat([seed_rows.flatten(), row + starts[owner + 1]]).argsort()
        return Jagged(torch.cat([tokens, events]).index_select(0, order), offsets)


class _DirectTerm(nn.Module):
    """The item times what it read, and times the summary itself.

    Attention alone passes on so little of what tells users apart that tastes take long to learn.
    """

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.of_read = nn.Linear(config.dim, config.dim)
        self.of_summary = nn.Linear(config.seed_tokens * config.dim, config.dim, bias=False)

    def forward(self, items: Jagged, read: Tensor, summary: Tensor) -> Tensor:
        user = self.of_summary(summary.flatten(1))
        user = user.index_select(0, owners(items.offsets, len(items.values)))
        return items.values * (self.of_read(read) + user)
