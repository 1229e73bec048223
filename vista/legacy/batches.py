"""From events and candidates to the columns that the model reads."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch

from vista.data import tensors
from vista.data.catalog import Catalog
from vista.data.columns import Array, Columns, owners, ranges, take
from vista.data.examples import Cached, Examples
from vista.data.hashing import combine, uniform
from vista.data.histories import Histories, Packed, elapsed
from vista.data.schema import ITEM, TIME, Schema
from vista.data.tensors import tensor, to_rows
from vista.legacy.model import Batch
from vista.legacy.signals import Features, Signals
from vista.legacy.signals.base import ItemTable
from vista.legacy.signals.trends import Trends
from vista.models.inputs import DEPTH, GAP, STATISTICS, TOKEN
from vista.models.tokens import Windows
from vista.ops import Jagged


@dataclass(frozen=True)
class Past:
    """What each example knows of its user: `events[start:stop]`, the last of `depth` in all."""

    events: Columns
    start: Array
    stop: Array
    recent: Array
    """How many of those the ranker attends to."""
    depth: Array
    last_time: Array
    profiles: Columns

    def select(self, examples: Array) -> "Past":
        arrays = self.start, self.stop, self.recent, self.depth, self.last_time
        start, stop, recent, depth, last_time = (each[examples] for each in arrays)
        profiles = take(self.profiles, examples)
        return Past(self.events, start, stop, recent, depth, last_time, profiles)

    def recent_events(self, schema: Schema) -> Packed:
        names = self.events if TOKEN in self.events else schema.inputs.event
        events = Packed({name: self.events[name] for name in names}, self.stop[:0])
        return events.spans(self.stop - self.recent, self.stop)

    def last_items(self, count: int) -> tuple[Array, Array]:
        """The items of each example's last events, packed, and their offsets."""
        index, offsets = ranges(np.maximum(self.start, self.stop - count), self.stop)
        return self.events[ITEM][index], offsets

    def context(self, rows: Packed, schema: Schema) -> Columns:
        """`rows`, which have a time, with what they know of their example's user."""
        example = owners(rows.offsets)
        columns = take(self.profiles, example) | rows.columns
        gap = elapsed(columns[TIME], self.last_time[example], schema)
        depth = self.depth[example]
        return columns | {DEPTH: depth, GAP: np.where(depth > 0, gap, np.float32(-1))}


def ranker_inputs(
    signals: Signals, features: Features, past: Past, candidates: Packed, draws: Array | float = 0
) -> tuple[Packed, Packed]:
    """The recent events and the candidates as stage 2 reads them, in training and in serving.

    `candidates` bring their time, item and context features. `features` is over `past.events`.
    """
    columns, example = past.context(candidates, signals.schema), owners(candidates.offsets)
    own = {name: columns[name] for name in signals.schema.inputs.candidate}
    own[STATISTICS] = features(columns, past.start[example], past.stop[example], draws)
    return past.recent_events(signals.schema), Packed(own, candidates.offsets)


def distinct_ids(tables: Iterable[str], *parts: Packed) -> Columns:
    return tensors.distinct_ids(tables, *(each.columns for each in parts))


def renumbered(rows: Packed, ids: Columns) -> Packed:
    return Packed(tensors.renumbered(rows.columns, ids), rows.offsets)


@dataclass(frozen=True)
class HostBatch:
    """A batch, still in NumPy, and what the loss and the metrics need beside it."""

    examples: Examples
    history: Packed
    recent: Packed
    candidates: Packed
    labels: Array
    weights: Array
    users: Array
    """For each candidate, its user's hash."""
    times: Array
    cached: Array | None
    """For each example, its summary, if another model made it."""

    def compact(self, tables: Iterable[str], *others: Packed) -> tuple["HostBatch", Columns]:
        """Renumber ids to index the distinct ones, here and in `others`, which come back too."""
        own = self.history, self.recent, self.candidates
        ids = distinct_ids(tables, *own, *others)
        history, recent, candidates = (renumbered(each, ids) for each in own)
        return replace(self, history=history, recent=recent, candidates=candidates), ids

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
class BatchBuilder:
    """Builds batches from examples. Random draws are hashes of the row, so a resumed run agrees."""

    histories: Histories
    catalog: Catalog
    signals: Signals
    tables: Mapping[str, ItemTable] = field(default_factory=dict)
    seed: int = 0
    negatives: int = 1
    """Per event, for positives-only logs."""
    unknown_rate: float = 0
    cached: Cached | None = None
    new_item_rate: float = 0
    """The least share of item ids to hide."""

    @cached_property
    def pool(self) -> tuple[Array, Array]:
        """The items that negatives are drawn from, and the rising times from which each may be."""
        items = np.flatnonzero(self.catalog.popularity).astype(np.int32)
        since = np.full(len(items), np.iinfo(np.int64).min)
        if self.signals.trends and (trends := self.tables[Trends.name]).lag:
            # Or an item would learn to be a negative from all the time before it existed.
            since = self.signals.trends.debuts(trends)[items] - trends.lag
            since[since <= trends.edges[0]] = np.iinfo(np.int64).min
        order = np.argsort(since, kind="stable")
        return items[order], since[order]

    @cached_property
    def features(self) -> Features:
        return self.signals.over(self.histories.events.columns, self.tables)

    def suited(self, examples: Examples) -> Examples:
        """The same rows, in the examples that this builder needs."""
        return self.cached.regrouped(examples) if self.cached else examples

    def __call__(self, examples: Examples) -> HostBatch:
        inputs, targets = self.catalog.schema.inputs, self.histories.targets
        index, offsets = ranges(examples.first, examples.stop)
        copies = 1 + self.negatives * self.catalog.schema.positives_only
        index, offsets = np.repeat(index, copies), offsets * copies
        copy, user = np.arange(len(index)) % copies, examples.user[owners(offsets)]
        draws = combine(self.seed, self.histories.keys[user], index - targets.offsets[user], copy)
        columns = take(targets.columns, index)
        if copies > 1:
            # Positives too take the catalog's features: a logged price would give them away.
            columns |= self.catalog.describe(self._with_negatives(columns, copy, draws))
        labels = np.stack([columns[name] for name in inputs.labels], 1) * (copy == 0)[:, None]

        past = self.past(examples)
        recent, candidates = ranker_inputs(
            self.signals, self.features, past, Packed(columns, offsets), uniform(self.seed, index)
        )
        return HostBatch(
            examples,
            self.history(examples),
            self.hidden(recent, ranges(past.stop - past.recent, past.stop)[0]),
            self.hidden(candidates, draws),
            labels.astype(np.float32),
            np.where(copy == 0, 1, 1 / max(copies - 1, 1)).astype(np.float32),
            self.histories.keys[user],
            columns[TIME],
            self.summaries(examples),
        )

    def history(self, examples: Examples) -> Packed:
        """The events that each pass of stage 1 reads."""
        events, last = self.histories.events, examples.passes[1:] - 1
        base, names = events.offsets[examples.user], self.catalog.schema.inputs.event
        read, offsets = ranges((base + examples.start)[last], (base + examples.cut)[last])
        return self.hidden(Packed({n: events.columns[n][read] for n in names}, offsets), read)

    def past(self, examples: Examples) -> Past:
        events, user = self.histories.events, examples.user
        depth, last_time = examples.seen, events.time_before(user, examples.seen)
        if self.cached:
            entry = self.cached.entry[examples.first]
            depth, last_time = self.cached.events[entry], self.cached.last_time[entry]
        start, profiles = events.offsets[user], take(self.histories.profiles, user)
        stop = start + examples.seen
        return Past(events.columns, start, stop, examples.recent, depth, last_time, profiles)

    def summaries(self, examples: Examples) -> Array | None:
        """Each example's, if another model made them."""
        return self.cached.tokens(self.cached.entry[examples.first]) if self.cached else None

    def _with_negatives(self, columns: Columns, copy: Array, draws: Array) -> Array:
        """Replace all but each positive's first copy by any other item, uniformly."""
        pool, since = self.pool
        choices = np.maximum(np.searchsorted(since, columns[TIME], "right"), 2)
        drawn = pool[draws % (choices - 1).astype(np.uint64)]
        # The last item is never drawn, and stands in wherever the positive itself is.
        negatives = np.where(drawn == columns[ITEM], pool[choices - 1], drawn)
        return np.where(copy == 0, columns[ITEM], negatives)

    def hidden(self, rows: Packed, draws: Array) -> Packed:
        """Blank some ids and numbers, so that the model learns what to make of unknown ones."""
        inputs, columns = self.catalog.schema.inputs, rows.columns
        for number, name in enumerate(inputs.tables + inputs.item_numbers + inputs.context_numbers):
            rate = max(self.unknown_rate, self.new_item_rate * (name == ITEM))
            if rate and name in columns:
                hide = uniform(self.seed, number, draws) < rate
                columns[name][hide] = 0 if name in inputs.tables else np.nan
        return rows
