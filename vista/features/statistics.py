"""From the decayed sums to the ranker's statistics: one function, for training and for serving."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from vista.config.model import ModelConfig
from vista.data.calendar import phases
from vista.data.columns import Array, Columns, concatenate, owners, run_starts, take
from vista.data.histories import Packed
from vista.data.objective import Objective
from vista.data.schema import ITEM, TIME, Schema
from vista.features import pairs
from vista.features.items import (
    TERMS,
    WEIGHTS,
    ItemSums,
    at_times,
    event_weights,
    statistics_width,
    traffic_half_lives,
)
from vista.features.kernels import VISIT, day_of
from vista.features.pairs import Neighbours, PairSums
from vista.features.user import States, UserSums, strongest_items
from vista.models.inputs import Inputs

NEW, PAIRED = "new", "paired"
"""Columns of events: whether each is yet to be counted, and whether it can form item pairs."""
_SOURCES = 64
"""How many of a user's top items have their neighbours looked up."""
_RISING, _FEW_EVENTS = 512, 200
_PAIRS_WEIGHT = -2
"""The column of `WEIGHTS` that weighs a pair's later event: the longest finite half-life."""


@dataclass(frozen=True)
class ItemTables:
    """What a snapshot knows of the items, from all users' events up to `time`."""

    time: int
    statistics: Callable[[Array], Array]
    """Gives `ItemSums.statistics` for some item rows."""
    rising: Array
    """The trending item rows, by their share of the traffic over all half-lives, best first."""
    neighbours: Neighbours | None
    traffic: Array
    """`[items, traffic_half_lives]`, which the baselines read."""


@dataclass
class SharedSums:
    """The sums over all users, which each refresh adds its events to."""

    items: ItemSums
    pairs: PairSums | None

    def add(self, arrivals: Packed, newest: int) -> None:
        """Add events from `Statistics.arrivals`. Times after `newest` are clipped to it."""
        columns = arrivals.columns
        self.items.add(take(columns, columns[NEW]), newest)
        if self.pairs:
            paired = np.flatnonzero(columns[PAIRED])
            item, time, new = (columns[name][paired] for name in (ITEM, TIME, NEW))
            offsets = paired.searchsorted(arrivals.offsets)
            weight = columns[WEIGHTS][paired, _PAIRS_WEIGHT]
            self.pairs.add(item, np.minimum(time, newest), new, offsets, self._day, weight)

    def tables(self) -> ItemTables:
        """Views of the sums, valid until the next `add`."""
        items, totals = self.items, self.items.sums.sum(0)
        shares = items.traffic @ (1 / (items.traffic.sum(0) + _FEW_EVENTS))
        return ItemTables(
            items.time,
            partial(items.statistics, totals=totals),
            best_first(shares, _RISING),
            self.pairs.neighbours(items.time, self._day) if self.pairs else None,
            items.traffic[:, -len(traffic_half_lives(items.schema)) :],
        )

    @property
    def _day(self) -> float:
        return day_of(self.items.schema) * self.items.schema.clock


def best_first(scores: Array, count: int) -> Array:
    """The item rows with the highest scores above 0, at most `count`."""
    rows = np.flatnonzero(scores[1:] > 0) + 1
    if len(rows) > count:
        rows = rows[scores[rows] >= np.partition(scores[rows], -count)[-count]]
    return rows[np.argsort(-scores[rows], kind="stable")[:count]]


@dataclass(frozen=True)
class Statistics:
    """Computes the heads' features of requests and candidates from the decayed sums."""

    schema: Schema
    config: ModelConfig
    objective: Objective
    """Decides which events are positives."""

    @cached_property
    def calendar(self) -> bool:
        return self.config.calendar and self.schema.clock

    @cached_property
    def users(self) -> UserSums:
        return UserSums(self.schema, self.calendar)

    @cached_property
    def keeps_user_sums(self) -> bool:
        return bool(self.config.counted or self.config.neighbours)

    @property
    def scores_as_lists(self) -> bool:
        """Whether the list head gives the scores too."""
        return self.schema.positives_only and self.config.retrieves

    @property
    def seen_events(self) -> int:
        return self.config.seen_events * (self.config.retrieves and not self.config.source)

    def widths(self) -> tuple[dict[str, int], dict[str, int]]:
        """The parts of a request's statistics and of a candidate's, in order."""
        config, users, counts = self.config, self.users, bool(self.config.counted)
        of_requests = {
            "known": 1,
            "calendar": 4 * self.calendar,
            "user": counts * users.request_width,
            "items": 2 * config.trends,
        }
        return of_requests, {
            "user": counts * users.candidate_width,
            "items": config.trends * statistics_width(users.labels),
            "pairs": bool(config.neighbours) * pairs.WIDTH,
        }

    def inputs(self, cached: int = 0, vector_width: int = 0) -> Inputs:
        config, (of_requests, of_candidates) = self.config, self.widths()
        return replace(
            self.schema.inputs,
            positives_only=self.schema.positives_only,
            calendar=self.calendar,
            request_statistics=sum(of_requests.values()),
            statistics=of_candidates["user"] + of_candidates["items"],
            pairs=of_candidates["pairs"],
            summary_tokens=config.summary_tokens,
            cached=cached,
            vector_width=vector_width,
        )

    def labels(self, events: Columns) -> Array:
        """`[events, UserSums.labels]`: whether each is a positive, then each task's strength."""
        if self.schema.positives_only:
            return np.empty((len(events[TIME]), 0), np.float32)
        positive = self.objective.positives(events, slice(None))
        return np.column_stack([positive, self.schema.strengths(events)]).astype(np.float32)

    def states(
        self, events: Columns, start: Array, stop: Array, before: Packed | None = None
    ) -> Packed:
        """As `UserSums.after`."""
        stop = stop if self.keeps_user_sums else start
        return self.users.after(events, self.labels(events), start, stop, before)

    def no_sums(self, rows: int, origin: int) -> SharedSums:
        most = self.config.neighbours
        items = ItemSums.empty(self.schema, rows, self.users.labels)
        return SharedSums(items, PairSums.empty(rows, origin, most) if most else None)

    def _summed(self, events: Packed) -> Columns:
        """The columns that the item and pair sums need of each event."""
        user, labels = owners(events.offsets), self.labels(events.columns)
        columns = {name: events.columns[name] for name in (ITEM, TIME)}
        paired = (columns[ITEM] > 0) & (labels[:, 0] > 0 if labels.shape[1] else True)
        gaps = np.diff(columns[TIME], prepend=0)
        opens = run_starts(user) | (gaps > VISIT * day_of(self.schema))
        repeated, weights = event_weights(user, columns, self.schema)
        terms = np.column_stack([repeated, opens, labels])
        return columns | {TERMS: terms, WEIGHTS: weights, PAIRED: paired}

    def corrections(self, events: Packed, new: Array) -> Packed:
        """Events to add that correct the items' sums, where `new` events arrived late.

        A late event changes the terms and weights of its user's later ones. Each of those is
        subtracted as it was counted, and added as it is now.
        """
        user = owners(events.offsets)
        late = np.unique(user[1:][new[:-1] & ~new[1:] & (user[1:] == user[:-1])])
        own, counted = events.select(late), ~new[np.isin(user, late)]
        before, now = self._summed(own.where(counted)), take(self._summed(own), counted)
        changes = np.hstack([before[name] != now[name] for name in (TERMS, WEIGHTS)])
        differs = np.flatnonzero(changes.any(1))
        before[WEIGHTS] *= -1
        columns = concatenate([take(before, differs), take(now, differs)])
        every, owner = np.ones(len(columns[ITEM]), bool), late[owners(own.offsets)][counted]
        columns |= {NEW: every, PAIRED: ~every}
        return Packed.group(columns, np.tile(owner[differs], 2), len(events.lengths))

    def arrivals(self, events: Packed, news: Iterable[Array]) -> Iterable[Packed]:
        """For each sorted array of new packed rows in `news`, the input of `SharedSums.add`."""
        user, columns = owners(events.offsets), self._summed(events)
        paired = columns[PAIRED]
        positives = np.flatnonzero(paired)
        before: Array = np.cumsum(paired) - paired
        for new in news:
            # Include the positives just before each run of new events, which form pairs with them.
            heads = new[run_starts(new - np.arange(len(new)), user[new])]
            places = before[heads][:, None] - np.arange(1, pairs.WINDOW + 1)
            earlier = positives[places[places >= before[events.offsets[user[heads]]][:, None]]]
            rows = np.sort(np.concatenate([new, earlier]), kind="stable")
            rows = rows[run_starts(rows)]
            is_new = np.zeros(len(rows), bool)
            is_new[rows.searchsorted(new)] = True
            yield Packed(take(columns, rows) | {NEW: is_new}, rows.searchsorted(events.offsets))

    def sources(self, states: States, state: Array) -> tuple[Array, Array]:
        """The user's top items and their weights, whose neighbours are looked up."""
        return strongest_items(states, state, _SOURCES, 2.0)

    def __call__(
        self,
        tables: ItemTables,
        states: States,
        state: Array,
        requests: Columns,
        items: Columns,
        listed: bool,
    ) -> tuple[Array, Array]:
        """`[requests, request_statistics]` and `[requests, candidates, statistics]`.

        Args:
            state: For each request, its user's among `states`.
            requests: Their time and context.
            items: `[requests, candidates]` item rows, with their features.
            listed: Whether to add the pairs' evidence, which only the list head reads.
        """
        config, time, rows = self.config, requests[TIME], items[ITEM]
        circles = phases(time) * np.float32(self.calendar)
        known = states.offsets[state + 1] > states.offsets[state]
        of_requests = [known[:, None], circles[:, : 4 * self.calendar]]
        of_candidates = [np.empty((*rows.shape, 0), np.float32)]
        if config.counted:
            whole, own = self.users.describe(states, state, requests, circles, items)
            of_requests.append(whole)
            of_candidates.append(own)
        if config.trends:
            late = (time - float(tables.time)) * (self.schema.clock / day_of(self.schema))
            # The snapshot's age. A request from before it has the same distance, and a flag.
            of_requests.append(np.array([np.log1p(96 * np.abs(late)) / 2, late < 0]).T)
            of_candidates.append(at_times(tables.statistics(rows), circles))
        if listed and tables.neighbours:
            of_candidates.append(tables.neighbours.evidence(*self.sources(states, state), rows))
        return np.concatenate(of_requests, 1, dtype=np.float32), np.concatenate(of_candidates, 2)
