"""From examples to the columns that the model reads."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from vista.data.cached import Cached
from vista.data.catalog import Catalog
from vista.data.columns import Array, Columns, owners, ranges, take
from vista.data.counts import Counts
from vista.data.examples import Examples
from vista.data.hashing import combine, uniform
from vista.data.histories import Histories, Packed, elapsed
from vista.data.schema import ITEM, TIME
from vista.data.statistics import statistics
from vista.data.trends import Trends
from vista.models.batch import Batch, Rows, Windows
from vista.models.inputs import DEPTH, GAP, STATISTICS
from vista.ops import Jagged


@dataclass(frozen=True)
class Assembled:
    """A batch, still in NumPy, and what the loss and the metrics need beside it."""

    examples: Examples
    history: Packed
    recent: Packed
    candidates: Packed
    labels: Array
    weights: Array
    users: Array
    """For each candidate, its user's hash."""
    cached: Array | None
    """For each example, its summary, if another model made it."""

    def compact(self, tables: Iterable[str]) -> tuple["Assembled", Columns]:
        """Renumber ids to index just the distinct ones, which come back too, with 0 first."""
        parts = {"history": self.history, "recent": self.recent, "candidates": self.candidates}
        columns = {part: dict(packed.columns) for part, packed in parts.items()}
        distinct = {}
        for name in tables:
            holders = [each for each in columns.values() if name in each]
            ids = np.concatenate([[0], *(each[name].ravel() for each in holders)])
            distinct[name], local = np.unique(ids, return_inverse=True)
            at = 1
            for each in holders:
                size = each[name].size
                each[name] = local[at : at + size].reshape(each[name].shape)
                at += size
        history, recent, candidates = (Packed(columns[p], parts[p].offsets) for p in parts)
        return replace(self, history=history, recent=recent, candidates=candidates), distinct

    def batch(self, device: torch.device, window: int) -> Batch:
        examples = self.examples
        chosen = np.flatnonzero(examples.window >= 0)
        start = self.history.offsets[owners(examples.passes)] + examples.window - examples.start
        length = np.minimum(examples.cut - examples.window, window)
        return Batch(
            to_rows(self.history, device),
            Jagged(tensor(examples.cut - examples.start, device), tensor(examples.passes, device)),
            to_rows(self.recent, device),
            to_rows(self.candidates, device),
            Windows(*(tensor(each, device) for each in (chosen, start[chosen], length[chosen]))),
            None if self.cached is None else tensor(self.cached, device),
        )


@dataclass(frozen=True)
class Assembler:
    """Its random draws are hashes of the row, so they are the same on whichever worker."""

    histories: Histories
    catalog: Catalog
    counted: int = 0
    trends: Trends | None = None
    seed: int = 0
    negatives: int = 1
    """Per event, for positives-only logs."""
    unknown_rate: float = 0
    cached: Cached | None = None

    @cached_property
    def pool(self) -> tuple[Array, Array]:
        """The items that negatives are drawn from, and the rising times from which each may be."""
        items = np.flatnonzero(self.catalog.popularity).astype(np.int32)
        since = np.full(len(items), np.iinfo(np.int64).min)
        if self.trends and self.trends.lag:
            # Or an item would learn to be a negative from all the time before it existed.
            since = self.trends.debuts[items] - self.trends.lag
            since[since <= self.trends.edges[0]] = np.iinfo(np.int64).min
        order = np.argsort(since, kind="stable")
        return items[order], since[order]

    @cached_property
    def counts(self) -> Counts | None:
        return Counts(self.histories.events.columns, self.catalog.schema) if self.counted else None

    def suited(self, examples: Examples) -> Examples:
        """The same rows, in the examples that this assembler needs."""
        return self.cached.regrouped(examples) if self.cached else examples

    def __call__(self, examples: Examples) -> Assembled:
        base = self.histories.events.offsets[examples.user]
        last = examples.passes[1:] - 1
        history = self._events((base + examples.start)[last], (base + examples.cut)[last])
        recent = self._events(base + examples.seen - examples.recent, base + examples.seen)

        index, offsets = ranges(examples.first, examples.stop)
        copies = 1 + self.negatives * self.catalog.schema.positives_only
        index, offsets = np.repeat(index, copies), offsets * copies
        copy, example = np.arange(len(index)) % copies, owners(offsets)
        user, targets = examples.user[example], self.histories.targets
        draws = combine(self.seed, self.histories.keys[user], index - targets.offsets[user], copy)

        columns = take(targets.columns, index) | take(self.histories.profiles, user)
        last_time = self.histories.events.time_before(examples.user, examples.seen)
        depth, summaries = examples.seen, None
        if self.cached:
            entry = self.cached.entry[examples.first]
            depth, last_time = self.cached.events[entry], self.cached.last_time[entry]
            summaries = self.cached.tokens(entry)
        columns |= timing(columns[TIME], last_time[example], depth[example], self.catalog)
        if copies > 1:
            # Positives too take the catalog's features: a logged price would give them away.
            columns |= self.catalog.describe(self._with_negatives(columns, copy, draws))
        inputs = self.catalog.schema.inputs
        labels = np.stack([columns[name] for name in inputs.labels], 1) * (copy == 0)[:, None]
        candidates = self._hidden({name: columns[name].copy() for name in inputs.candidate}, draws)
        stops = (base + examples.seen)[example]
        starts = np.maximum(base[example], stops - self.counted)
        lags = uniform(self.seed, index)
        candidates[STATISTICS] = statistics(columns, self.counts, starts, stops, self.trends, lags)
        return Assembled(
            examples,
            history,
            recent,
            Packed(candidates, offsets),
            labels.astype(np.float32),
            np.where(copy == 0, 1, 1 / max(copies - 1, 1)).astype(np.float32),
            self.histories.keys[user],
            summaries,
        )

    def _events(self, starts: Array, stops: Array) -> Packed:
        index, offsets = ranges(starts, stops)
        events = self.histories.events.columns
        columns = {name: events[name][index] for name in self.catalog.schema.inputs.event}
        return Packed(self._hidden(columns, index), offsets)

    def _with_negatives(self, columns: Columns, copy: Array, draws: Array) -> Array:
        """Replace all but each positive's first copy by any other item, uniformly."""
        pool, since = self.pool
        choices = np.maximum(np.searchsorted(since, columns[TIME], "right"), 2)
        drawn = pool[draws % (choices - 1).astype(np.uint64)]
        # The last item is never drawn, and stands in wherever the positive itself is.
        negatives = np.where(drawn == columns[ITEM], pool[choices - 1], drawn)
        return np.where(copy == 0, columns[ITEM], negatives)

    def _hidden(self, columns: Columns, draws: Array) -> Columns:
        """Blank some ids and numbers, so that the model learns what to make of unknown ones."""
        inputs = self.catalog.schema.inputs
        for number, name in enumerate(inputs.tables + inputs.item_numbers + inputs.context_numbers):
            if self.unknown_rate and name in columns:
                hide = uniform(self.seed, number, draws) < self.unknown_rate
                columns[name][hide] = 0 if name in inputs.tables else np.nan
        return columns


def timing(time: Array, last_time: Array, depth: Array, catalog: Catalog) -> Columns:
    """What candidates know of the `depth` events before them, the last at `last_time`."""
    gap = np.where(depth > 0, elapsed(time, last_time, catalog.schema), np.float32(-1))
    return {GAP: gap, DEPTH: depth}


def tensor(values: Array, device: torch.device) -> torch.Tensor:
    # Arrow's buffers are read-only, and a tensor cannot be.
    return torch.from_numpy(values if values.flags.writeable else values.copy()).to(device)


def to_rows(packed: Packed, device: torch.device) -> Rows:
    columns = {name: tensor(values, device) for name, values in packed.columns.items()}
    return Rows(columns, tensor(packed.offsets, device))
