"""The two stages, joined."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from vista.config.model import ModelConfig
from vista.models.batch import Batch, Rows, Tables
from vista.models.inputs import STATISTICS, Inputs
from vista.models.ranker import Ranker
from vista.models.reconstruction import Reconstruction
from vista.models.summarizer import State, Summarizer
from vista.models.tokens import Tokens
from vista.ops import Jagged


class Vista(nn.Module):
    def __init__(self, config: ModelConfig, inputs: Inputs, *, checkpoint: bool = False) -> None:
        """`checkpoint` recomputes stage 1's activations in the backward pass."""
        super().__init__()
        self.config, self.inputs = config, inputs
        self.tokens = Tokens(inputs, config.dim)
        self.summarizer = _summarizer(config, checkpoint) if config.summarizes else None
        self.ranker = Ranker(config, inputs)
        reconstructs = config.summarizes and config.reconstruction_weight
        self.decoder = Reconstruction(config) if reconstructs else None

    def forward(self, batch: Batch, tables: Tables) -> tuple[Tensor, Tensor]:
        """Logits `[candidates, tasks]`, and the reconstruction error of each window."""
        history = self._events(batch.history, tables)
        summaries = self._summaries(history, batch.cuts)
        logits = self.rank(summaries, batch.recent, batch.candidates, tables)
        if self.decoder is None or len(batch.windows.example) == 0:
            return logits, logits.new_zeros(0)
        return logits, self.decoder(summaries, history.values, batch.windows)

    def summarize(self, history: Rows, tables: Tables) -> Tensor:
        """Compress each history into `[users, seeds, dim]`."""
        return self._summaries(self._events(history, tables), None)

    def stream(
        self, history: Rows, tables: Tables, state: State | None = None
    ) -> tuple[Tensor, State | None]:
        """Summarize one history of any length in chunks, from `state` on if there is one."""

        def tokens(start: int, stop: int) -> Tensor:
            return self.tokens.event(history.between(start, stop), tables)

        assert self.summarizer
        return self.summarizer.stream(tokens, int(history.offsets[-1]), state)

    def rank(self, summaries: Tensor, recent: Rows, candidates: Rows, tables: Tables) -> Tensor:
        """Logits `[candidates, tasks]`. Its cost does not depend on the history's length."""
        items = Jagged(self.tokens.item(candidates.columns, tables), candidates.offsets)
        context = self.tokens.context(candidates.columns, tables)
        events = (
            self._events(recent, tables)
            if self.config.recent
            else Jagged(context[:0], recent.offsets)
        )
        return self.ranker(summaries, events, items, context, candidates.columns[STATISTICS])

    @torch.no_grad()
    def calibrate(self, columns: Mapping[str, Tensor]) -> None:
        """Before training: take numeric features' scales and tasks' base rates from a sample."""
        self.tokens.item_numbers.calibrate(columns)
        self.tokens.context_numbers.calibrate(columns)
        rates = torch.stack([columns[name].float().mean() for name in self.inputs.labels])
        self.ranker.logits.bias.copy_(rates.nan_to_num(0.5).logit(eps=1e-3))

    def _events(self, events: Rows, tables: Tables) -> Jagged:
        return Jagged(self.tokens.event(events.columns, tables), events.offsets)

    def _summaries(self, history: Jagged, cuts: Jagged | None) -> Tensor:
        if self.summarizer:
            return self.summarizer(history, cuts)
        count = len(cuts.values) if cuts else len(history.lengths)
        return history.values.new_zeros(count, 1, self.config.dim)


def _summarizer(config: ModelConfig, checkpoint: bool) -> Summarizer:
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
