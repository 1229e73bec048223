"""What the next-item loss reads of a step: a query at every position, and the items to tell apart.

For a positives-only log it also gives the ranker its lists: the positives within the horizon,
against negatives that mostly come from the retriever.
"""

from dataclasses import dataclass

import numpy as np

from vista.config.steps import TrainConfig
from vista.data.columns import Array, Columns, offsets_of, owners, ranges, run_starts, take
from vista.data.examples import Examples, horizon_of
from vista.data.hashing import combine, uniform
from vista.data.histories import Packed
from vista.data.next_items import ItemSampler
from vista.data.objective import Objective
from vista.data.schema import ITEM, TIME
from vista.legacy.batches import BatchBuilder, Past, ranker_inputs, renumbered

_MOMENTS = 96
_POSITIVES, _TARGETS_PER_LIST = 8, 8


def moments_of(build: BatchBuilder, examples: Examples) -> Array:
    """The times at which a step looks up items' trends: closest where its events are."""
    table = next(iter(build.tables.values()), None)
    if table is None:
        return np.zeros(1, np.int64)
    times = np.sort(build.histories.targets.columns[TIME][ranges(examples.first, examples.stop)[0]])
    times = times[:: -(-len(times) // _MOMENTS) or 1] - table.lag // 2
    return np.union1d(
        table.edges[0], table.edges[np.maximum(table.edges.searchsorted(times) - 1, 0)]
    )


@dataclass(frozen=True)
class Lists:
    """The ranker's candidates, with all but the retriever's negatives already drawn."""

    example: Array
    query: Array
    items: Array
    """`[lists, columns]`: positives, then uniform negatives, then ones from the user's history."""
    positives: int
    uniform: int
    draws: Array
    """`[lists, retrieved negatives]`, from 0 to 1."""
    window: tuple[Array, Array]
    """The items within each list's horizon, packed, and their offsets."""


class NextItems:
    def __init__(
        self,
        build: BatchBuilder,
        examples: Examples,
        limit: Array,
        sampler: ItemSampler,
        moments: Array,
        train: TrainConfig,
        *,
        objective: Objective,
        repeats: bool,
        seed: int,
    ) -> None:
        """`limit` is the end of each user's targets that may be learned from."""
        self.build, self.examples, self.repeats, self.seed = build, examples, repeats, seed
        histories, schema, config = build.histories, build.catalog.schema, build.signals.config
        targets, self.past = histories.targets, build.past(examples)
        self.limit, self.horizon, self.moments = limit[examples.user], train.horizon, moments

        index, offsets = ranges(examples.first, examples.stop)
        example = owners(offsets)
        ahead = horizon_of(histories, index, train.horizon, self.limit[example])
        # The events of a tie are each their own target, and share one query.
        ahead = np.minimum(ahead - index, train.horizon)
        wanted = index + (uniform(seed, 1, index) * ahead).astype(np.int64)
        positive = objective.positives(targets.columns, wanted)
        index, example, wanted = index[positive], example[positive], wanted[positive]
        new = run_starts(example, targets.columns[TIME][index])
        self.target_query, self.target_items = np.cumsum(new) - 1, targets.columns[ITEM][wanted]
        self.row, self.example = index[new], example[new]

        self._read_events(bool(config.recent))
        self.sampled, self.log_chance = sampler(seed)
        self.pool = len(sampler.items)
        self.lists = self._lists(sampler.items, train.negatives) if schema.positives_only else None
        others = [self.target_items, *([self.lists.items.ravel()] if self.lists else [])]
        self.ids = np.unique(np.concatenate([self.sampled, *others]))
        self.items = Packed(build.catalog.describe(self.ids), np.array([0, len(self.ids)]))

    def _read_events(self, live: bool) -> None:
        """Each query sees the events up to its own time, if the model reads recent events."""
        histories, schema, past = self.build.histories, self.build.catalog.schema, self.past
        own = past.select(self.example)
        if live:
            user, depth = self.examples.user[self.example], histories.visible[self.row]
            last_time = histories.events.time_before(user, depth)
            stop = own.start + depth
            own = Past(own.events, own.start, stop, own.recent, depth, last_time, own.profiles)
        self.query_stop = own.stop
        rows = Packed(take(histories.targets.columns, self.row), np.arange(len(self.row) + 1))
        columns = own.context(rows, schema)
        offsets = offsets_of(np.bincount(self.example, minlength=len(past.stop)))
        self.times = columns[TIME]
        self.queries = Packed({name: columns[name] for name in schema.inputs.context}, offsets)

        first = np.maximum(past.start, past.stop - self.build.signals.config.recent)
        stop = past.stop.copy()
        np.maximum.at(stop, self.example, own.stop)
        self.read, offsets = ranges(first, stop)
        self.events = Packed({n: past.events[n][self.read] for n in schema.inputs.event}, offsets)
        self.stop = (offsets[:-1] - first)[self.example] + own.stop

    @property
    def parts(self) -> tuple[Packed, Packed, Packed]:
        return self.events, self.queries, self.items

    def batch(self, ids: Columns) -> "RetrieverBatch":
        """With those parts renumbered for these fetched rows, and some ids hidden."""
        draws = self.read, self.row, combine(self.seed, self.ids)
        events, queries, items = (
            self.build.hidden(_copied(renumbered(part, ids)), each)
            for part, each in zip(self.parts, draws, strict=True)
        )
        sampled, targets = map(self.ids.searchsorted, (self.sampled, self.target_items))
        statistics, moment = self.item_statistics()
        return RetrieverBatch(
            self, events, queries, items, sampled, targets, statistics, moment, self.excluded()
        )

    def item_statistics(self) -> tuple[Array, Array]:
        """`[moments, items, width]`, and each query's moment: a little before its own time."""
        moments, moment = np.zeros(1, np.int64), np.zeros(len(self.row), np.int64)
        if table := next(iter(self.build.tables.values()), None):
            lagged = self.times - (uniform(self.seed, 2, self.row) * table.lag).astype(np.int64)
            at = np.maximum(self.moments.searchsorted(lagged, "right") - 1, 0)
            moments, moment = np.unique(self.moments[at], return_inverse=True)
        return self.build.signals.item_rows(self.build.tables, self.ids, moments), moment

    def excluded(self) -> Array:
        """`[queries, sampled]`: a query's own targets and, where none repeat, its user's past."""
        excluded = np.zeros((len(self.row), len(self.sampled)), bool)
        if not self.repeats:
            past, ends = self.past, self.past.stop.copy()
            np.maximum.at(ends, self.example, self.query_stop)
            reach = self.build.signals.seen_events
            index, offsets = ranges(np.maximum(past.start, past.stop - reach), ends)
            found, column = self._columns(past.events[ITEM][index])
            since = np.full((len(ends), len(self.sampled)), np.iinfo(np.int32).max, np.int32)
            np.minimum.at(since, (owners(offsets)[found], column), index[found].astype(np.int32))
            excluded = since[self.example] < self.query_stop.astype(np.int32)[:, None]
        found, column = self._columns(self.target_items)
        excluded[self.target_query[found], column] = True
        return excluded

    def _columns(self, items: Array) -> tuple[Array, Array]:
        """Which of these were sampled, and where."""
        at = self.sampled.searchsorted(items).clip(max=len(self.sampled) - 1)
        found = self.sampled[at] == items
        return found, at[found]

    def _lists(self, pool: Array, negatives: int) -> Lists:
        examples, histories = self.examples, self.build.histories
        chosen = uniform(self.seed, 3, examples.first) * _TARGETS_PER_LIST
        example = np.flatnonzero(chosen < examples.stop - examples.first)
        first, past = examples.first[example], self.past.select(example)
        index, offsets = ranges(
            first, horizon_of(histories, first, self.horizon, self.limit[example])
        )
        window = histories.targets.columns[ITEM][index], offsets

        def draw(items: Array, offsets: Array, count: int, key: int) -> Array:
            """Evenly spaced through each range. An empty one gives the unknown item."""
            lengths = np.diff(offsets)[:, None]
            at = (np.arange(count) + uniform(self.seed, key, first)[:, None]) / count * lengths
            return np.append(items, 0)[np.where(lengths, offsets[:-1, None] + at.astype(int), -1)]

        # A list gains as much from an item that comes once as from one that comes often.
        distinct = np.unique(_pairs(*window))
        bounds = distinct.searchsorted(np.arange(len(example) + 1) << 32)
        positives = draw(distinct & 0xFFFFFFFF, bounds, _POSITIVES, 4)
        draws = combine(self.seed, 5, first[:, None], np.arange(negatives * 3 // 2))
        random = pool[draws % np.uint64(len(pool))]
        own = 3 * negatives if self.repeats else max(negatives // 2, 1)
        history = draw(*past.last_items(self.build.signals.seen_events), own, 6)
        items = np.concatenate([positives, random, history], 1).astype(np.int32)
        query, retrieved = self.queries.offsets[example], 8 * negatives - random.shape[1] - own
        draws = uniform(self.seed, 7, first[:, None], np.arange(retrieved)).astype(np.float32)
        return Lists(example, query, items, _POSITIVES, random.shape[1], draws, window)

    def ranked(self, drawn: Array, ids: Columns) -> "RankedLists":
        """The ranker's batch, given each list's draws among `sampled` from the retriever."""
        lists, build = self.lists, self.build
        assert lists
        past = self.past.select(lists.example)
        items = np.concatenate([lists.items, self.sampled[drawn]], 1)
        pairs = np.arange(len(items))[:, None] << 32 | items
        positive = np.broadcast_to(np.arange(items.shape[1]) < lists.positives, items.shape)
        fresh = np.concatenate([np.ones((len(items), 1), bool), items[:, 1:] != items[:, :-1]], 1)
        keep = np.where(positive, fresh, ~np.isin(pairs, _pairs(*lists.window)) & (items > 0))

        seen, offsets = past.last_items(build.signals.seen_events)
        history = np.sort(_pairs(seen, offsets))
        count = history.searchsorted(pairs, "right") - history.searchsorted(pairs)
        own = lists.items.shape[1] - lists.positives - lists.uniform
        other = lists.uniform + own * self.pool * count / np.maximum(np.diff(offsets), 1)[:, None]
        retrieved = drawn.shape[1] * (self.repeats | (count == 0))
        weights = np.where(positive, 1 / np.maximum((keep & positive).sum(1, keepdims=True), 1), 1)

        offsets = offsets_of(keep.sum(1))
        rows = self.examples.first[lists.example][owners(offsets)]
        columns = take(build.histories.targets.columns, rows) | build.catalog.describe(items[keep])
        lags = uniform(self.seed, 2, rows)
        parts = ranker_inputs(build.signals, build.features, past, Packed(columns, offsets), lags)
        recent, candidates = (renumbered(each, ids) for each in parts)
        build.hidden(candidates, combine(self.seed, items[keep]))
        values = (each[keep].astype(np.float32) for each in (positive, weights, retrieved, other))
        return RankedLists(recent, candidates, *values)


@dataclass(frozen=True)
class RetrieverBatch:
    source: NextItems
    events: Packed
    queries: Packed
    items: Packed
    sampled: Array
    targets: Array
    """These two index `items`."""
    statistics: Array
    moment: Array
    excluded: Array


@dataclass(frozen=True)
class RankedLists:
    recent: Packed
    candidates: Packed
    labels: Array
    weights: Array
    retrieved: Array
    other: Array
    """As a negative, a candidate is drawn `(retrieved * exp(logit) + other) / items` times."""


def _pairs(items: Array, offsets: Array) -> Array:
    return owners(offsets) << 32 | items


def _copied(rows: Packed) -> Packed:
    return Packed({name: values.copy() for name, values in rows.columns.items()}, rows.offsets)
