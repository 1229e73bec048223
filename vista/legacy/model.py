"""The model of releases 0.1.0 and 0.2.0."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from vista.config.model import ModelConfig
from vista.legacy.network import RankingNetwork
from vista.legacy.retriever import SCALE, Queries, Retriever
from vista.legacy.signals import Inputs
from vista.legacy.target_attention import sizes_by_bounds
from vista.models.inputs import STATISTICS
from vista.models.ranker.factors import Factors
from vista.models.ranker.network import Adapter
from vista.models.runtime import tune_host_memory
from vista.models.summarizer.reconstruction import Reconstruction
from vista.models.summarizer.stack import StreamState
from vista.models.summarizer.summarizer import Summarizer
from vista.models.tokens import Rows, Tables, Tokens, Windows
from vista.ops import Jagged
from vista.ops.jagged import owners

_CHUNK = 1 << 15

Mixes = Sequence[float] | None
"""Shares of the network's logits to try, each giving its own `tasks` columns. None: the fitted."""


@dataclass(frozen=True)
class Batch:
    """An example is one cut of one history, with the recent events and candidates that follow."""

    history: Rows
    cuts: Jagged
    """Prefix lengths, grouped by history: one per example."""
    recent: Rows
    candidates: Rows
    windows: Windows
    cached: Tensor | None = None
    """Each example's summary, if another model made it."""


class Vista(nn.Module):
    calibration: Tensor
    """For each task: the network's share, then a scale and a shift of the logit."""
    item_statistics: Tensor

    def __init__(self, config: ModelConfig, inputs: Inputs, *, checkpoint: bool = False) -> None:
        """`checkpoint` recomputes stage 1's activations in the backward pass."""
        super().__init__()
        tune_host_memory()
        self.config, self.inputs, tasks = config, inputs, len(inputs.labels)
        self.tokens = Tokens(inputs, config.dim)
        self.summarizer = Summarizer(config, checkpoint) if config.summarizes else None
        self.adapter = Adapter(config.seeds, inputs.cached, config.dim) if inputs.cached else None
        self.ranker = RankingNetwork(config, inputs)
        self.poolings = [build() for build in inputs.poolings.values()]
        for name, pooling in zip(inputs.poolings, self.poolings, strict=True):
            self.add_module(name, pooling)
        reconstructs = config.summarizes and config.reconstruction_weight
        self.decoder = Reconstruction(config) if reconstructs else None
        self.retriever = Retriever(config, inputs) if config.retrieves else None
        self.corrects = config.retrieves and inputs.positives_only
        """Whether a score is the retriever's logit, plus the ranker's correction."""
        self.register_buffer("calibration", torch.tensor([[1.0], [1.0], [0.0]]).repeat(1, tasks))
        columns = torch.tensor(inputs.item_statistics, dtype=torch.int64)
        self.register_buffer("item_statistics", columns, persistent=False)

    def forward(self, batch: Batch, tables: Tables, mixes: Mixes = None) -> Tensor:
        """Raw outputs, `[candidates, tasks]`."""
        summaries, _ = self.first_stage(batch, tables)
        return self.rank(summaries, batch.recent, batch.candidates, tables, mixes)

    def first_stage(self, batch: Batch, tables: Tables) -> tuple[Tensor, Tensor]:
        """Each example's summary, and the reconstruction error of each window."""
        summaries, history = self._summaries(batch.history, tables, batch.cuts)
        summaries = summaries if batch.cached is None else batch.cached
        if self.decoder is None or len(batch.windows.example) == 0:
            return summaries, summaries.new_zeros(0)
        return summaries, self.decoder(summaries[:, : self.config.seeds], history, batch.windows)

    def query(
        self,
        summaries: Tensor,
        recent: Rows,
        requests: Rows,
        tables: Tables,
        stop: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The retriever's vector and normalizer for each request, grouped by example.

        A request reads its example's `recent` events before `stop`, or else all of them.
        """
        assert self.retriever
        context = self.tokens.context(requests.columns, tables)
        example = owners(requests.offsets, len(context))
        queries = Queries(example, recent.offsets[example + 1] if stop is None else stop, context)
        seeds, _, _, events = self._memory(summaries, recent, tables)
        return self.retriever(seeds, events, queries)

    def summarize(self, history: Rows, tables: Tables) -> Tensor:
        """Compress each history into `[users, summary_tokens, dim]`."""
        return self._summaries(history, tables, None)[0]

    def stream(
        self, history: Rows, tables: Tables, state: StreamState | None = None
    ) -> tuple[Tensor, StreamState | None]:
        """Summarize one history of any length in chunks, from `state` on if there is one."""

        def tokens(start: int, stop: int) -> Tensor:
            columns = history.between(start, stop)
            return self.tokens.event(columns, self.tokens.item(columns, tables))

        def sums(pooling: Factors, start: int, stop: int) -> Tensor:
            total = self.calibration.new_zeros(pooling.width)
            for at in range(start, stop, _CHUNK):
                columns = history.between(at, min(at + _CHUNK, stop))
                item = self.tokens.item(columns, tables)
                total = total + pooling.terms(item, self.tokens.labels(columns)).sum(0)
            return total

        assert self.summarizer
        length, done, totals = int(history.offsets[-1]), 0, [sums(p, 0, 0) for p in self.poolings]
        if state is not None:
            # The state's tail holds the poolings' sums over the events that it covers.
            widths = [each.width for each in self.poolings]
            values = state.values.to(self.calibration)
            own, *totals = values.split([len(values) - sum(widths), *widths])
            done, state = state.events, StreamState(state.events, own)
        seeds, state = self.summarizer.stream(tokens, length, state)
        pairs = list(zip(self.poolings, totals, strict=True))
        if state is not None:
            pairs = [(each, total + sums(each, done, state.events)) for each, total in pairs]
            done = state.events
            state = StreamState(done, torch.cat([state.values, *(total for _, total in pairs)]))
        pooled = (p.stream(t + sums(p, done, length), partial(sums, p), length) for p, t in pairs)
        return torch.cat([seeds, *pooled]), state

    def rank(
        self, summaries: Tensor, recent: Rows, candidates: Rows, tables: Tables, mixes: Mixes = None
    ) -> Tensor:
        """Logits `[candidates, tasks]`. Its cost does not depend on the history's length."""
        items = Jagged(self.tokens.item(candidates.columns, tables), candidates.offsets)
        context = self.tokens.context(candidates.columns, tables)
        seeds, pooled, seen, events = self._memory(summaries, recent, tables)
        statistics, retrieved = candidates.columns[STATISTICS], None
        if self.corrects:
            retrieved = self._retrieved(seeds, events, items, context, statistics)[:, None]
            statistics = torch.cat([statistics, retrieved / 4], 1)
        network = self.ranker(seeds, events, items, context, statistics)
        plain = torch.zeros_like(network)
        for pooling in self.poolings:
            own, pooled = pooled.tensor_split([pooling.tokens], 1)
            if self.summarizer is None:
                # A baseline pools what it can see.
                terms = context.new_zeros(0, pooling.width)
                if self.config.recent:
                    terms = pooling.terms(seen, self.tokens.labels(recent.columns))
                own = pooling.pool(terms, recent.offsets[:-1], recent.offsets[1:])
            plain = plain + _factor_logits(pooling, own, items, context)
        if retrieved is not None:
            plain, network = retrieved, network + plain
        if mixes is not None:
            return torch.cat([plain + mix * network for mix in mixes], 1)
        mix, scale, shift = self.calibration
        return torch.addcmul(shift, scale, torch.addcmul(plain, mix, network))

    def _memory(
        self, summaries: Tensor, recent: Rows, tables: Tables
    ) -> tuple[Tensor, Tensor, Tensor, Jagged]:
        """The summaries' seeds and pooled tokens, and the recent events' items and tokens."""
        summaries = self.adapter(summaries) if self.adapter else summaries
        seeds, pooled = summaries.tensor_split([self.config.seed_tokens], 1)
        seen = events = self.calibration.new_zeros(0, self.config.dim)
        if self.config.recent:
            seen = self.tokens.item(recent.columns, tables)
            events = self.tokens.event(recent.columns, seen)
        return seeds, pooled, seen, Jagged(events, recent.offsets)

    @torch.no_grad()
    def _retrieved(
        self, seeds: Tensor, events: Jagged, items: Jagged, context: Tensor, statistics: Tensor
    ) -> Tensor:
        """The retriever's log odds. Candidates that follow in one context share a query."""
        assert self.retriever
        example = owners(items.offsets, len(context))
        new = torch.ones_like(example, dtype=torch.bool)
        new[1:] = (example.diff() > 0) | (context[1:] != context[:-1]).any(1)
        if sizes_by_bounds(self, context):
            asking = torch.arange(len(new), device=new.device)
            query = (asking * new).cummax(0).values
        else:
            asking, query = new.nonzero()[:, 0], new.cumsum(0) - 1
        queries = Queries(example[asking], events.offsets[example[asking] + 1], context[asking])
        vectors, normalizers = (each[query] for each in self.retriever(seeds, events, queries))
        cosines = (vectors * self.retriever.items(items.values)).sum(1)
        bias = self.retriever.bias(statistics[:, self.item_statistics])
        return SCALE * cosines + bias - normalizers

    @torch.no_grad()
    def start_at(self, columns: Mapping[str, Tensor], rates: Tensor, outputs: Tensor) -> None:
        """Before training: take features' scales from a sample, and tasks' rates and outputs."""
        self.tokens.item_numbers.calibrate(columns)
        self.tokens.context_numbers.calibrate(columns)
        self.ranker.logits.bias.copy_(outputs * (not self.poolings))
        for pooling in self.poolings:
            pooling.start_at(rates, outputs)
        if self.corrects:
            # Every event is alike in what the user did, so its token starts as its item.
            for weight in (self.tokens.gain, self.tokens.action, self.ranker.logits.weight):
                weight.zero_()

    def _summaries(
        self, history: Rows, tables: Tables, cuts: Jagged | None
    ) -> tuple[Tensor, Tensor]:
        """The summaries, and the packed tokens that they were made from."""
        item, offsets = self.tokens.item(history.columns, tables), history.offsets
        events = self.tokens.event(history.columns, item)
        starts, stops = offsets[:-1], offsets[1:]
        if cuts:
            starts = offsets[owners(cuts.offsets, len(cuts.values))]
            stops = starts + cuts.values
        if self.summarizer is None:
            return events.new_zeros(len(starts), 1, self.config.dim), events
        summaries = self.summarizer(Jagged(events, offsets), cuts)
        for pooling in self.poolings:
            terms = pooling.terms(item, self.tokens.labels(history.columns))
            summaries = torch.cat([summaries, pooling.pool(terms, starts, stops)], 1)
        return summaries, events


def _factor_logits(factors: Factors, pooled: Tensor, items: Jagged, context: Tensor) -> Tensor:
    """`[candidates, tasks]`, from each example's tokens."""
    owner = owners(items.offsets, len(items.values))
    with torch.autocast(pooled.device.type, enabled=False):
        weights, offset = factors.linear_form(pooled.float())
        weights = F.embedding(owner, weights.flatten(1)).unflatten(1, weights.shape[1:])
        return (
            (items.values[..., None] * weights).sum(1)
            + context.float() @ factors.context_bias
            + F.embedding(owner, offset)
        )
