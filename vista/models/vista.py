"""The two stages, joined."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from vista.config.model import ModelConfig
from vista.models.adapter import Adapter
from vista.models.batch import Batch, Rows, Tables
from vista.models.factors import WINDOWS, Factors
from vista.models.host_memory import tune_host_memory
from vista.models.inputs import STATISTICS, Inputs
from vista.models.ranker import Ranker
from vista.models.reconstruction import Reconstruction
from vista.models.summarizer import State, Summarizer
from vista.models.tokens import Tokens
from vista.ops import Jagged
from vista.ops.jagged import owners

_CHUNK = 1 << 15

Mixes = Sequence[float] | None
"""Shares of the network's logits to try, each giving its own `tasks` columns. None: the fitted."""


class Vista(nn.Module):
    calibration: Tensor
    """For each task: the network's share, then a scale and a shift of the logit."""

    def __init__(self, config: ModelConfig, inputs: Inputs, *, checkpoint: bool = False) -> None:
        """`checkpoint` recomputes stage 1's activations in the backward pass."""
        super().__init__()
        tune_host_memory()
        self.config, self.inputs, tasks = config, inputs, len(inputs.labels)
        self.tokens = Tokens(inputs, config.dim)
        self.summarizer = build_summarizer(config, checkpoint) if config.summarizes else None
        self.adapter = Adapter(config.seeds, inputs.cached, config.dim) if inputs.cached else None
        self.ranker = Ranker(config, inputs)
        self.factors = Factors(config.dim, tasks) if config.factors else None
        reconstructs = config.summarizes and config.reconstruction_weight
        self.decoder = Reconstruction(config) if reconstructs else None
        self.register_buffer("calibration", torch.tensor([[1.0], [1.0], [0.0]]).repeat(1, tasks))

    def forward(self, batch: Batch, tables: Tables, mixes: Mixes = None) -> tuple[Tensor, Tensor]:
        """Logits `[candidates, tasks]`, and the reconstruction error of each window."""
        summaries, history = self._summaries(batch.history, tables, batch.cuts)
        summaries = summaries if batch.cached is None else batch.cached
        logits = self.rank(summaries, batch.recent, batch.candidates, tables, mixes)
        if self.decoder is None or len(batch.windows.example) == 0:
            return logits, logits.new_zeros(0)
        return logits, self.decoder(summaries[:, : self.config.seeds], history, batch.windows)

    def summarize(self, history: Rows, tables: Tables) -> Tensor:
        """Compress each history into `[users, summary_tokens, dim]`."""
        return self._summaries(history, tables, None)[0]

    def stream(
        self, history: Rows, tables: Tables, state: State | None = None
    ) -> tuple[Tensor, State | None]:
        """Summarize one history of any length in chunks, from `state` on if there is one."""

        def tokens(start: int, stop: int) -> Tensor:
            columns = history.between(start, stop)
            return self.tokens.event(columns, self.tokens.item(columns, tables))

        assert self.summarizer
        factors, length = self.factors, int(history.offsets[-1])
        if factors is None:
            return self.summarizer.stream(tokens, length, state)

        def sums(start: int, stop: int) -> Tensor:
            total = factors.base.new_zeros(factors.width)
            for at in range(start, stop, _CHUNK):
                columns = history.between(at, min(at + _CHUNK, stop))
                item = self.tokens.item(columns, tables)
                total = total + factors.terms(item, self.tokens.labels(columns)).sum(0)
            return total

        # The state's tail holds the sums over the events that it covers.
        done, total = 0, sums(0, 0)
        if state is not None:
            done, total = state.events, state.values[-factors.width :].to(total)
            state = State(done, state.values[: -factors.width])
        seeds, state = self.summarizer.stream(tokens, length, state)
        if state is not None:
            done, total = state.events, total + sums(done, state.events)
            state = State(done, torch.cat([state.values, total]))
        spans = [
            *(sums(max(length - size, 0), length) for size in WINDOWS),
            total + sums(done, length),
        ]
        pooled = factors.tokens([each[None] for each in spans], history.offsets[-1:])
        return torch.cat([seeds, pooled[0]]), state

    def rank(
        self, summaries: Tensor, recent: Rows, candidates: Rows, tables: Tables, mixes: Mixes = None
    ) -> Tensor:
        """Logits `[candidates, tasks]`. Its cost does not depend on the history's length."""
        items = Jagged(self.tokens.item(candidates.columns, tables), candidates.offsets)
        context = self.tokens.context(candidates.columns, tables)
        summaries = self.adapter(summaries) if self.adapter else summaries
        seeds, pooled = summaries.tensor_split([self.config.seed_tokens], 1)
        events = context[:0]
        if self.config.recent:
            met = self.tokens.item(recent.columns, tables)
            events = self.tokens.event(recent.columns, met)
        statistics = candidates.columns[STATISTICS]
        network = self.ranker(seeds, Jagged(events, recent.offsets), items, context, statistics)
        plain = torch.zeros_like(network)
        if self.factors:
            if self.summarizer is None:
                # A baseline pools what it can see.
                terms = context.new_zeros(0, self.factors.width)
                if self.config.recent:
                    terms = self.factors.terms(met, self.tokens.labels(recent.columns))
                pooled = self.factors.pool(terms, recent.offsets[:-1], recent.offsets[1:])
            plain = self.factors(pooled, items, context)
        if mixes is not None:
            return torch.cat([plain + mix * network for mix in mixes], 1)
        mix, scale, shift = self.calibration
        return torch.addcmul(shift, scale, torch.addcmul(plain, mix, network))

    @torch.no_grad()
    def calibrate(self, columns: Mapping[str, Tensor], *, even_odds: bool = False) -> None:
        """Before training: take numeric features' scales and tasks' base rates from a sample."""
        self.tokens.item_numbers.calibrate(columns)
        self.tokens.context_numbers.calibrate(columns)
        rates = self.tokens.labels(columns).mean(0).nan_to_num(0.5)
        rates = torch.full_like(rates, 0.5) if even_odds else rates
        self.ranker.logits.bias.copy_(rates.logit(eps=1e-3) * (self.factors is None))
        if self.factors:
            self.factors.start_at(rates)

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
        if self.factors:
            terms = self.factors.terms(item, self.tokens.labels(history.columns))
            summaries = torch.cat([summaries, self.factors.pool(terms, starts, stops)], 1)
        return summaries, events


def build_summarizer(config: ModelConfig, checkpoint: bool = False) -> Summarizer:
    return Summarizer(
        dim=config.dim,
        heads=config.heads,
        layers=config.summarizer_layers,
        seeds=config.seeds,
        attention=config.attention,
        block=config.block,
        inner=config.inner_activation,
        outer=config.outer_activation,
        hidden=config.hidden,
        checkpoint=checkpoint,
    )
