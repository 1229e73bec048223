"""The paper's ranking network: candidates read their user's memory, and a head scores them."""

from collections.abc import Callable
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from vista.config.model import ModelConfig
from vista.models.layers import dropped, normalize, of_requests
from vista.models.memory import Memory
from vista.models.ranker.baselines import DIN, HSTU, SASRec, TwoTower
from vista.models.ranker.target_attention import LinearTargetAttention, TargetAttention
from vista.ops import Jagged

BASELINES: dict[str, Callable[[ModelConfig], nn.Module]] = {
    "din": DIN,
    "two_tower": TwoTower,
    "sasrec": SASRec,
    "hstu": HSTU,
}
"""Modules from `(memory: Jagged, candidates: Jagged)` to `[candidates, dim]`.

With no summary, each memory is one token of zeros and then the events, oldest first.
"""


def build_reader(config: ModelConfig) -> nn.Module:
    attention = TargetAttention if config.ranker_attention == "softmax" else LinearTargetAttention
    return BASELINES.get(config.architecture, attention)(config)


class RankingNetwork(nn.Module):
    """Target attention (or a baseline) over the user's memory, then an MLP to the tasks' logits."""

    def __init__(self, config: ModelConfig, tasks: int) -> None:
        super().__init__()
        self.config, dim = config, config.dim
        self.reader = build_reader(config)
        self.recency = nn.Parameter(torch.zeros(config.recent, dim))
        if config.direct:
            self.of_read = nn.Linear(dim, dim)
            self.of_summary = nn.Linear(config.seed_tokens * dim, dim, bias=False)
        widths = ((2 + config.direct) * dim, *(config.head or (config.hidden,)))
        self.hidden = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(widths))
        self.logits = nn.Linear(widths[-1] + dim * config.direct, tasks)

    def forward(self, memory: Memory, example: Tensor, items: Tensor, context: Tensor) -> Tensor:
        """Logits `[tiles, size, tasks]`, for tiles of items that each belong to one `example`."""
        config, candidates = self.config, items + context
        read = normalize(self._read(memory, example, candidates), config.dim)
        read, direct = dropped(read, config.dropout * self.training), []
        if config.direct:
            # A direct product of user and item. Through attention alone, the differences between
            # users are too faint to be learned quickly.
            user = of_requests(self.of_summary(memory.summary.flatten(1)), example)
            direct = [items * (self.of_read(read) + user[:, None])]
        hidden = torch.cat([read, candidates, *direct], 2)
        for layer in self.hidden:
            hidden = (F.relu if config.head else F.silu)(layer(hidden))
        # In bfloat16, many candidates would tie.
        with torch.autocast(read.device.type, enabled=False):
            return self.logits(torch.cat([hidden, *direct], 2).float())

    def _read(self, memory: Memory, example: Tensor, candidates: Tensor) -> Tensor:
        recency = self.recency[self.config.recent - memory.recent.shape[1] :]
        tokens = torch.cat([memory.summary, F.embedding(memory.recent, memory.events) + recency], 1)
        present = F.pad(memory.recent, (self.config.seed_tokens, 0), value=1) > 0
        if isinstance(self.reader, TargetAttention):
            return self.reader(tokens, present, example, candidates)
        # Tiles are sorted by example.
        examples = torch.arange(len(tokens) + 1, device=tokens.device)
        offsets = torch.searchsorted(example, examples) * candidates.shape[1]
        packed = Jagged(tokens[present], F.pad(present.sum(1).cumsum(0), (1, 0)))
        read: Tensor = self.reader(packed, Jagged(candidates.flatten(0, 1), offsets))
        return read.view(candidates.shape)


class Adapter(nn.Module):
    """Brings another model's summary tokens to this model's width.

    It standardizes them first: most of a summary is the same for all users, and says nothing.
    """

    center: Tensor
    spread: Tensor

    def __init__(self, tokens: int, source_dim: int, dim: int) -> None:
        super().__init__()
        self.register_buffer("center", torch.zeros(tokens, source_dim))
        self.register_buffer("spread", torch.ones(tokens, 1))
        self.project = nn.Linear(source_dim, dim, bias=False)
        self.place = nn.Parameter(0.5 * torch.randn(tokens, dim))

    @torch.no_grad()
    def calibrate(self, summaries: Tensor) -> None:
        """Take the mean and the spread from this sample, `[users, tokens, source_dim]`."""
        self.center.copy_(summaries.mean(0))
        spread = (summaries - self.center).square().mean((0, 2)).sqrt()
        self.spread.copy_(
            torch.where(spread > 1e-4 * self.center.abs().mean(1), spread, 1)[:, None]
        )

    def forward(self, summaries: Tensor) -> Tensor:
        return self.project((summaries - self.center) / self.spread) + self.place
