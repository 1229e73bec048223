"""From examples to the columns that a training step reads."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from vista.config.model import ModelConfig
from vista.data.catalog import Catalog
from vista.data.columns import Array, Columns, last_rows, owners, ranges, run_starts, take, tiles_of
from vista.data.examples import Cached, Examples
from vista.data.hashing import combine, uniform
from vista.data.histories import Histories
from vista.data.next_items import NextItems, query_tiles
from vista.data.schema import ITEM, TIME
from vista.data.tensors import distinct_ids, model_columns, renumbered, with_past
from vista.models.inputs import Inputs

HISTORY, EVENTS, ROWS, QUERIES, ITEMS = "history", "events", "rows", "queries", "items"


@dataclass(frozen=True)
class LabelledRows:
    """What goes with the rows that the ranking network learns from."""

    example: Array
    """`[tiles]`."""
    members: Array
    place: Array
    """As `tiles_of` gives them."""
    labels: Array
    weights: Array
    users: Array
    """For each row, its user's hash."""


@dataclass(frozen=True)
class Batch:
    histories: Histories
    examples: Examples
    parts: dict[str, Columns]
    """What stage 1 reads, the events after that, labelled rows, and the retriever's two."""
    offsets: Array
    """Of each pass's history."""
    recent: Array
    """As `Memory.recent`."""
    cached: Array | None
    """For each example, its summary, if another model made it."""
    rows: LabelledRows | None
    next_items: NextItems | None
    queries: tuple[Array, ...]

    def compact(self, tables: Iterable[str]) -> tuple["Batch", Columns]:
        """With ids that index the distinct ones, which come back too."""
        ids = distinct_ids(tables, *self.parts.values())
        return replace(self, parts={n: renumbered(p, ids) for n, p in self.parts.items()}), ids


@dataclass(frozen=True)
class Batches:
    """Builds batches from examples. Random draws are hashes of the row, so a resumed run agrees."""

    histories: Histories
    catalog: Catalog
    config: ModelConfig
    inputs: Inputs
    cached: Cached | None = None
    seed: int = 0
    negatives: int = 1
    """For each event of a log without labels."""
    unknown_rate: float = 0
    labelled_since: int | None = None
    """Earlier rows teach the ranking network nothing."""

    def __call__(self, examples: Examples, next_items: NextItems | None = None) -> Batch:
        events, inputs, window = self.histories.events, self.inputs, self.config.recent
        base, last = events.offsets[examples.user], examples.passes[1:] - 1
        read, offsets = ranges((base + examples.start)[last], (base + examples.cut)[last])
        parts = {HISTORY: self._hidden(model_columns(inputs.event, events.columns, read), read)}

        # The retriever's queries read on from the example's recent events, up to their own time.
        low, high = np.maximum(examples.seen - window, 0), examples.seen.copy()
        if next_items:
            example = next_items.example
            seen = self.histories.visible[next_items.row] if window else examples.seen[example]
            np.maximum.at(high, example, seen)
        read, bounds = ranges(base + low, base + (high if window else low))
        parts[EVENTS] = self._hidden(model_columns(inputs.event, events.columns, read), read)
        shift, queries, rows = bounds[:-1] - low, tuple[Array, ...](), None
        if next_items:
            queries = query_tiles(example, shift[example] + seen, bounds[example], window)
            asked = self._requests(next_items.row, examples.user[example], seen)
            parts[QUERIES] = self._hidden(
                model_columns(inputs.context, asked, slice(None)), next_items.row
            )
            items = self.catalog.describe(next_items.items)
            parts[ITEMS] = self._hidden(items, combine(next_items.items, examples.first.sum()))
        if self.config.ranker_layers:
            parts[ROWS], rows = self._rows(examples)
        recent = last_rows(shift + examples.seen, examples.recent, examples.recent.max(initial=0))
        cached = self.cached.tokens(self.cached.entry[examples.first]) if self.cached else None
        return Batch(
            self.histories, examples, parts, offsets, recent, cached, rows, next_items, queries
        )

    def _rows(self, examples: Examples) -> tuple[Columns, LabelledRows]:
        index, offsets = ranges(examples.first, examples.stop)
        example, time = owners(offsets), self.histories.targets.columns[TIME]
        if self.labelled_since is not None:
            index, example = (each[time[index] >= self.labelled_since] for each in (index, example))
        copies = 1 + self.negatives * self.inputs.positives_only
        index, example = index.repeat(copies), example.repeat(copies)
        user, copy = examples.user[example], np.arange(len(index)) % copies
        columns = self._requests(index, user, examples.seen[example])
        if copies > 1:
            columns |= with_negatives(self.histories, self.catalog, index, copy, self.seed)
        labels = np.stack([columns[name] for name in self.inputs.labels], 1, dtype=np.float32)
        members, place = tiles_of(run_starts(example))
        weights = np.where(copy == 0, 1, 1 / max(copies - 1, 1)).astype(np.float32)
        own = model_columns(self.inputs.candidate, columns, slice(None))
        return self._hidden(own, combine(index, copy)), LabelledRows(
            example[members[:, 0]], members, place, labels, weights, self.histories.keys[user]
        )

    def _requests(self, rows: Array, user: Array, seen: Array) -> Columns:
        """These packed targets, each with what it knows of its user after `seen` events."""
        histories, cached = self.histories, self.cached
        past = seen, histories.events.time_before(user, seen)
        if cached:
            past = cached.events[cached.entry[rows]], cached.last_time[cached.entry[rows]]
        columns = take(histories.profiles, user) | take(histories.targets.columns, rows)
        return with_past(columns, *past, self.catalog.schema)

    def _hidden(self, columns: Columns, draws: Array) -> Columns:
        """Blank some ids and numbers, so that the model learns what to make of unknown ones."""
        inputs = self.inputs
        for number, name in enumerate(inputs.tables + inputs.item_numbers + inputs.context_numbers):
            if self.unknown_rate and name in columns:
                hide = uniform(self.seed, number, draws) < self.unknown_rate
                columns[name] = columns[name].copy()
                columns[name][hide] = 0 if name in inputs.tables else np.nan
        return columns


def with_negatives(
    histories: Histories, catalog: Catalog, rows: Array, copy: Array, seed: int
) -> Columns:
    """Items and labels for copies of packed targets. All but the first get any other item."""
    user, item = histories.target_user[rows], histories.targets.columns[ITEM][rows]
    draws = combine(seed, histories.keys[user], rows - histories.targets.offsets[user], copy)
    pool = catalog.logged
    drawn = pool[draws % np.uint64(len(pool) - 1)]
    # The last item is never drawn, and stands in wherever the positive itself is.
    items = np.where(copy == 0, item, np.where(drawn == item, pool[-1], drawn))
    # Positives too take the catalog's features: a logged price would give them away.
    return catalog.describe(items) | dict.fromkeys(catalog.schema.label_columns, copy == 0)
