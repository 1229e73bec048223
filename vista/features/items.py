"""Each item's decayed sums over all users: its traffic, labels, repeats, seasonality and age."""

from dataclasses import dataclass

import numpy as np

from vista.data.calendar import phases
from vista.data.columns import Array, Columns
from vista.data.schema import ITEM, TIME, Schema
from vista.features.kernels import day_of, halved, kernel, plain

HALF_LIVES = np.array([1 / 384, 1 / 96, 1 / 16, 1 / 2, 3, 14, 90, np.inf])
"""In days, from under four minutes."""
_RATED = np.array([2, 4, 7])
"""Indices of the half-lives at which `TERMS` are summed too."""
_PHASED = 6
"""The index of the half-life at which the calendar phases are summed."""
_NEVER = np.iinfo(np.int64).max
_TYPICAL = 3000
"""A share of the traffic becomes `log1p(_TYPICAL * share)`."""

TERMS = "terms"
"""A column of events: whether each is a repeat, whether it opens a visit, and its labels."""
WEIGHTS = "weights"
"""A column of events: each one's weight at each half-life."""
MOST_FROM_A_USER = 3.0
"""One user's events on one item add up to at most this, so that nobody alone makes it popular."""


def event_weights(user: Array, events: Columns, schema: Schema) -> tuple[Array, Array]:
    """For events in order of time: whether each repeats an item of its user, and its `WEIGHTS`."""
    keys = user.astype(np.int64) << 32 | events[ITEM]
    order, repeated = np.argsort(keys, kind="stable"), np.zeros(len(keys), bool)
    repeated[order[1:]] = np.diff(keys[order]) == 0
    weights = np.ones((len(keys), len(HALF_LIVES)), np.float32)
    _weigh(order, repeated, plain(events[TIME], np.int64), _rates(schema), weights)
    return repeated, weights


def _rates(schema: Schema) -> Array:
    # Positions of different users are not one scale, so without a clock nothing fades.
    return schema.clock / (HALF_LIVES * day_of(schema))


@dataclass
class ItemSums:
    """The decayed sums by item row, as of `time`, which is that of the newest event."""

    schema: Schema
    sums: Array
    """Events at each half-life, then each of `TERMS` at `_RATED`, then the four phases."""
    first: Array
    last: Array
    time: int = -_NEVER

    @classmethod
    def empty(cls, schema: Schema, rows: int, labels: int) -> "ItemSums":
        width = len(HALF_LIVES) + len(_RATED) * (2 + labels) + 4
        never = np.full(rows, _NEVER)
        return cls(schema, np.zeros((rows, width)), never, -never)

    def add(self, events: Columns, newest: int) -> None:
        """Add these events. Times after `newest` are clipped to it."""
        if len(events[TIME]) == 0:
            return
        time, rates = np.minimum(events[TIME], newest), _rates(self.schema)
        now = max(self.time, int(time.max()))
        terms = events[TERMS]
        scales = np.concatenate(
            [np.arange(len(rates)), np.tile(_RATED, terms.shape[1]), [_PHASED] * 4]
        )
        if now > self.time:  # It is a pass over all the items.
            self.sums *= np.exp2(-float(now - self.time) * rates)[scales]
        self.time = now
        own = plain(events[ITEM], np.int64), plain(time, np.int64), plain(terms, np.float32)
        weights = plain(events[WEIGHTS], np.float32)
        _add(self.sums, self.first, self.last, (*own, weights, phases(time)), now, rates)

    @property
    def traffic(self) -> Array:
        """`[items, half-lives]`: the count of events or, with labels, of positives at `_RATED`."""
        count = len(HALF_LIVES)
        if self.schema.positives_only:
            return self.sums[:, :count]
        return self.sums[:, count + 2 * len(_RATED) :][:, : len(_RATED)]

    def statistics(self, rows: Array, totals: Array) -> Array:
        """The items' features, `[*rows.shape, width]`, of which the last four are phases.

        `totals` are the sums over all items.
        """
        rows, places = np.unique(rows, return_inverse=True)
        sums, count, clock = self.sums[rows], len(HALF_LIVES), self.schema.clock
        events, rated = sums[:, :count], sums[:, count:-4].reshape(len(rows), -1, len(_RATED))
        share = np.log1p(_TYPICAL * events / (totals[:count] + 1))
        usual = (totals[count:-4].reshape(-1, len(_RATED)) + 1) / (totals[_RATED] + 2)
        lift = np.log((rated + 1) / (events[:, None, _RATED] * usual + 1))
        known, day = self.first[rows] != _NEVER, day_of(self.schema)
        ages = np.stack([self.first[rows], self.last[rows]], 1).astype(np.float64)
        ages = np.log1p((self.time - ages) * (known[:, None] * clock * 96 / day)) / 2
        rhythm = sums[:, -4:] - events[:, _PHASED, None] * totals[-4:] / (totals[_PHASED] + 1)
        rhythm *= clock / (events[:, _PHASED, None] + 10)
        parts = share, lift.reshape(len(rows), -1), np.log1p(events[:, -1:]), known[:, None]
        return np.concatenate([*parts, ages, rhythm], 1, dtype=np.float32)[places]


def traffic_half_lives(schema: Schema) -> Array:
    """The half-lives of the last columns of `ItemSums.traffic`. Without a clock, one is enough."""
    half_lives = HALF_LIVES if schema.positives_only else HALF_LIVES[_RATED]
    return half_lives if schema.clock else half_lives[-1:]


def statistics_width(labels: int) -> int:
    """The number of features that `at_times` gives for a candidate."""
    return len(HALF_LIVES) + len(_RATED) * (2 + labels) + 6


def at_times(statistics: Array, circles: Array) -> Array:
    """Replace the items' four phases with their match to the request's time of day and week."""
    rhythm = statistics[..., -4:] * circles[:, None]
    statistics[..., -4:-2] = rhythm[..., :2] + rhythm[..., 2:]
    return statistics[..., :-2]


@kernel
def _weigh(order: Array, repeated: Array, time: Array, rates: Array, weights: Array) -> None:
    given = np.zeros(len(rates))
    for place in range(1, len(order)):
        event, before = order[place], order[place - 1]
        if repeated[event]:
            for at in range(len(rates)):
                given[at] = given[at] * repeated[before] + weights[before, at]
                given[at] *= halved((time[event] - time[before]) * rates[at])
                weights[event, at] = 1 - given[at] / MOST_FROM_A_USER


@kernel
def _add(sums: Array, first: Array, last: Array, events: tuple, now: int, rates: Array) -> None:
    items, times, terms, shares, circles = events
    weights = np.zeros(len(rates))
    for event in range(len(items)):
        item, time = items[event], times[event]
        first[item], last[item] = min(first[item], time), max(last[item], time)
        for at in range(len(rates)):
            weights[at] = shares[event, at] * halved((now - time) * rates[at])
            sums[item, at] += weights[at]
        column = len(rates)
        for term in range(terms.shape[1]):
            for at in _RATED:
                sums[item, column] += weights[at] * terms[event, term]
                column += 1
        for at in range(4):
            sums[item, column + at] += weights[_PHASED] * circles[event, at]
