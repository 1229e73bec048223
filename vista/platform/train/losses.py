"""A step's losses: the tasks', the next item's, and the reconstruction's."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from vista.data.batches import EVENTS, HISTORY, ITEMS, QUERIES, ROWS, Batch
from vista.data.columns import owners
from vista.data.tasks import Tasks
from vista.data.tensors import tensor, to_tensors
from vista.models.layers import gathered
from vista.models.memory import Memory, Queries
from vista.models.retriever import SCALE
from vista.models.runtime import Compute
from vista.models.tokens import Rows, Tables, Windows
from vista.models.vista import Vista
from vista.ops import Jagged


class Losses(NamedTuple):
    """The losses and their weights, summed over one worker's batch. `objective` is minimized."""

    objective: Tensor
    task: Tensor
    task_weight: Tensor
    next_item: Tensor
    next_items: Tensor
    reconstruction: Tensor


class LossReading:
    """An asynchronous copy to the host of a step's losses, summed over the workers."""

    def __init__(self, sums: Tensor, gradient_norm: Tensor) -> None:
        self.values = torch.cat([sums, gradient_norm[None]]).to("cpu", non_blocking=True)
        self.copied = (
            torch.cuda.current_stream(sums.device).record_event() if sums.is_cuda else None
        )

    def means(self) -> dict[str, float | None] | None:
        """Wait for the copy, and return the means. None if a loss or the gradient is not finite."""
        if self.copied:
            self.copied.synchronize()
        values = self.values.tolist()
        if not np.isfinite(values).all():
            return None
        task, task_weight, next_item, next_items, reconstruction, _ = values
        return {
            "log_loss": task / task_weight if task_weight else None,
            "next_item_loss": next_item / next_items if next_items else None,
            "reconstruction": reconstruction or None,
        }


class Forward:
    """One batch's forward pass through all of the model but its heads."""

    def __init__(self, model: Vista, batch: Batch, tables: Tables, compute: Compute) -> None:
        self.model, self.batch, self.tables, self.compute = model, batch, tables, compute
        examples = batch.examples
        self.parts = {name: to_tensors(part, compute.device) for name, part in batch.parts.items()}
        history = Rows(self.parts[HISTORY], self._tensor(batch.offsets))
        cuts = Jagged(self._tensor(examples.cut - examples.start), self._tensor(examples.passes))
        with compute.autocast():
            summaries, self.history = model.first_stage(history, tables, cuts)
            summaries = summaries if batch.cached is None else self._tensor(batch.cached)
            recent = self._tensor(batch.recent)
            self.memory: Memory = model.memory(summaries, self.parts[EVENTS], recent, tables)

    def losses(self, tasks: Tasks, rows: int, windows: int, next_item_weight: float) -> Losses:
        """The batch's losses. `rows` and `windows` are the step's totals over all workers."""
        model, batch = self.model, self.batch
        # A zero in the autograd graph, so that a worker with an empty batch can call `backward`.
        objective = task = weight = next_item = count = self.history[:0].sum()
        if batch.rows:
            labels, weights = self._tensor(batch.rows.labels), self._tensor(batch.rows.weights)
            # With an auxiliary loss on the factors' logits alone.
            each = tasks.loss(self.logits(), labels, weights)
            task, weight = each[:, : labels.shape[1]].sum(), weights.sum() * labels.shape[1]
            objective = objective + each.sum() / (1 + bool(model.factors))
        if batch.next_items:
            weights, (each, normalizing) = self._tensor(batch.next_items.weights), self.next_items()
            next_item, count = weights @ each, weights.sum()
            objective = objective + next_item_weight * (next_item + normalizing)
        reconstruction = self._reconstruction_errors().sum() / max(windows, 1)
        objective = objective + model.config.reconstruction_weight * rows * reconstruction
        return Losses(objective, task, weight, next_item, count, reconstruction)

    def logits(self) -> Tensor:
        """As `Vista.logits`, for each labelled row."""
        rows, tokens, columns = self.batch.rows, self.model.tokens, self.parts[ROWS]
        assert rows
        example, members, place = map(self._tensor, (rows.example, rows.members, rows.place))
        with self.compute.autocast():
            context, items = tokens.context(columns, self.tables), tokens.item(columns, self.tables)
            tiled = (gathered(each, members) for each in (context, items))
            return (
                self.model.logits(self.memory, example, *tiled).flatten(0, 1).index_select(0, place)
            )

    def next_items(self) -> tuple[Tensor, Tensor]:
        """Each target item's sampled softmax loss, and the loss of the retriever's normalizers."""
        data, (vectors, normalizers, sampled, own, odds) = self.batch.next_items, self._softmax()
        assert data
        row, total = self._tensor(data.wanted_by), odds.sum(1).clamp(min=1e-12)
        # `slope` has the gradient of `log(total)`, which spares a backward pass through `odds`.
        slope = (vectors * (odds @ sampled)).sum(1) / total
        log_total = torch.logaddexp(own, (total.log() + slope - slope.detach())[row])
        wanted = log_total.detach() - np.log(data.pool)
        return log_total - own, F.smooth_l1_loss(normalizers[row, 0], wanted, reduction="sum")

    def ranks(self) -> Tensor:
        """Each query's target items' ranks in the catalogue, estimated from the sampled items."""
        data, (*_, own, odds) = self.batch.next_items, self._softmax()
        assert data
        row, stands_for = self._tensor(data.wanted_by), self._tensor(np.exp(-data.log_chance))
        before = (odds[row] > own.exp()[:, None] * stands_for).float() @ stands_for
        return torch.where(own.isfinite(), before, torch.nan)[row < len(data.row)]

    def _softmax(self) -> tuple[Tensor, ...]:
        """The terms of the sampled softmax.

        They are the query vectors, their normalizers, the sampled items' vectors, the target items'
        logits, and the `exp` of the sampled items' corrected logits.
        """
        data, retriever, tokens = self.batch.next_items, self.model.retriever, self.model.tokens
        assert data
        assert retriever
        with self.compute.autocast():
            context = tokens.context(self.parts[QUERIES], self.tables)
            soon = retriever(self.memory, Queries(*map(self._tensor, self.batch.queries)), context)
            both = zip(soon, retriever.taste(self.memory), strict=True)
            vectors, normalizers = map(torch.cat, both)
            keys = F.normalize(tokens.item(self.parts[ITEMS], self.tables).float())
        vectors, row = SCALE * vectors, self._tensor(data.wanted_by)
        sampled = gathered(keys, self._tensor(data.sampled))
        own = (gathered(vectors, row) * gathered(keys, self._tensor(data.wanted))).sum(1)
        with torch.no_grad():
            # The logQ correction: subtract the log of each item's chance of being sampled.
            offsets = -self._tensor(data.log_chance)
            odds = torch.addmm(offsets, vectors, sampled.T).exp_()
            odds.view(-1).index_fill_(0, self._tensor(data.barred), 0)
        return vectors, normalizers, sampled, own, odds

    def _reconstruction_errors(self) -> Tensor:
        examples, decoder = self.batch.examples, self.model.decoder
        chosen = np.flatnonzero(examples.window >= 0)
        if decoder is None or len(chosen) == 0:
            return self.history.new_zeros(0)
        start = self.batch.offsets[owners(examples.passes)] + examples.window - examples.start
        length = np.minimum(examples.cut - examples.window, decoder.window)
        windows = Windows(*map(self._tensor, (chosen, start[chosen], length[chosen])))
        with self.compute.autocast():
            errors: Tensor = decoder(self.memory.summary, self.history, windows)
        return errors

    def _tensor(self, values: np.ndarray) -> Tensor:
        return tensor(values, self.compute.device)
