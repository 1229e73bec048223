"""What a snapshot keeps of a user's events, in place of them: counts by value, and the seen items.

Its size is bounded, and a request searches it without sorting anything. While nothing has been
left out, it gives the features that `Counts` gives in training.
"""

from dataclasses import dataclass

import numpy as np

from vista.data.columns import Array, Columns, concatenate, offsets_of, owners, run_starts, take
from vista.data.histories import Packed, elapsed
from vista.data.schema import ITEM, TIME
from vista.legacy.candidates import HALF_LIFE, WEIGHT, seen_items
from vista.legacy.signals.counts import Counts

SEEN, COUNTS = "seen", "counts"
KEY, VALUES = "key", "values"
_AGO, _BACK, _COUNT, _HITS = range(4)
"""Columns of `VALUES`. Each task has a column of hits, and then each window a count."""

_BYTES, _SEEN_BYTES, _FEWEST_COUNTS = 11_000, 1.7, 64
"""About what the two tables may take in the key-value store, and what a seen item does."""
_FAVOURITES = 128
_LASTING = 1 / 16
"""What an event is worth keeping for however old it is, where the newest is worth 1 more."""

State = dict[str, Columns]


@dataclass(frozen=True)
class UserState:
    """`SEEN` has rising item rows, with faded counts for the favourites.

    `COUNTS` has rising keys. Those of the `n`th counted column, from 1, are `n << 32 | value`.
    Before them stand a row for all events, one for each window, one with the mean of the items
    that were left out, and one of zeros.
    """

    counts: Counts
    seen_events: int

    def of(self, events: Packed, users: Array) -> dict[str, Packed]:
        names = [*self.counts.kept_columns, *self.counts.schema.label_columns, TIME]
        events = Packed({name: events.columns[name] for name in names}, events.offsets)
        seen = self._seen(events.last(users, self.seen_events or self.counts.kept_events))
        if not self.counts.enabled:
            return {SEEN: seen}
        size = 10 + 3 * len(self.counts.schema.tasks)
        room = np.maximum((_BYTES - _SEEN_BYTES * seen.lengths) // size, _FEWEST_COUNTS)
        return {SEEN: seen, COUNTS: self._counts(events.last(users, self.counts.kept_events), room)}

    def added(self, state: State, last_time: int, new: Columns) -> State:
        """With one user's further events, in order of time."""
        count, newest = len(new[TIME]), int(new[TIME][-1])
        events = Packed(new, np.array([0, count]))
        before, later = state[SEEN], self._seen(events).columns
        faded = before | {WEIGHT: before[WEIGHT] * np.float32(np.exp2(-count / HALF_LIFE))}
        both = concatenate([faded, later])
        items, item = np.unique(both[ITEM], return_inverse=True)
        seen = {ITEM: items, WEIGHT: np.bincount(item, both[WEIGHT]).astype(np.float32)}
        if not self.counts.enabled:
            return {SEEN: seen}

        old, later = state[COUNTS][VALUES].copy(), self._counts(events, np.array([np.inf])).columns
        # The new events push some old ones out of each window: a like share of every count.
        windows = self.counts.config.count_windows
        for row, window in enumerate(windows, 1):
            share = np.clip((window - count) / max(old[row, _COUNT], 1), 0, 1)
            old[row] *= share
            old[:, row - 1 - len(windows)] *= share
        if old[0, _COUNT]:
            old[:, _AGO] += self._between(newest, last_time)
            later[VALUES][:, _AGO] += self._between(last_time, newest)
        old[:, _BACK] += count
        both = concatenate([{KEY: state[COUNTS][KEY], VALUES: old}, later])
        keys, key = np.unique(both[KEY], return_inverse=True)
        values = np.zeros((len(keys), old.shape[1]), np.float32)
        np.add.at(values[:, _COUNT:], key, both[VALUES][:, _COUNT:])
        # A value's place is that of its newest event, and a window's that of its oldest.
        used = np.flatnonzero(both[VALUES][:, _COUNT])
        ago, back = both[VALUES][used, :_COUNT].T
        ago = np.where((key[used] > 0) & (key[used] <= len(windows)), -ago, ago)
        order = used[np.lexsort((back, ago, key[used]))]
        first = order[run_starts(key[order])]
        values[key[first], :_COUNT] = both[VALUES][first, :_COUNT]
        return {SEEN: seen, COUNTS: {KEY: keys, VALUES: values}}

    def without(self, state: State, item: Columns) -> tuple[State, Array]:
        """As `UserSums.without`, for one item with its features."""
        lost = np.zeros(2 + len(self.counts.schema.tasks))
        left = {SEEN: take(state[SEEN], state[SEEN][ITEM] != item[ITEM])}
        if not self.counts.enabled:
            return left, lost
        keys, values = state[COUNTS][KEY], state[COUNTS][VALUES].copy()
        names = enumerate(self.counts.kept_columns, 1)
        wanted = [number << 32 | int(item[name][0]) for number, name in names if name in item]
        for own in values[keys == wanted[0]]:
            lost[:], holders = own[_BACK : _BACK + len(lost)], np.isin(keys, [0, *wanted])
            values[holders, _COUNT:] = np.maximum(values[holders, _COUNT:] - own[_COUNT:], 0)
            values[holders & (values[:, _COUNT] == 0)] = 0
        return left | {COUNTS: {KEY: keys, VALUES: values}}, lost

    def features(self, state: State, last_time: int, candidates: Columns) -> Array:
        """Those of `Counts`, for one user's candidates."""
        counts, item = self.counts, candidates[ITEM]
        keys, values, seen = state[COUNTS][KEY], state[COUNTS][VALUES], state[SEEN][ITEM]
        tasks, windows = len(counts.schema.tasks), len(counts.config.count_windows)
        wanted = np.zeros((len(item), 1 + len(counts.kept_columns)), np.int64)
        for number, name in enumerate(counts.kept_columns, 1):
            wanted[:, number] = candidates[name] + np.int64(number << 32)
        at = keys.searchsorted(wanted)
        missing = np.full(at.shape, windows + 2)
        missing[:, 1] -= seen.searchsorted(item, "right") - seen.searchsorted(item)
        rows = values.take(np.where(keys.take(at, mode="clip") == wanted, at, missing), 0)

        since = (candidates[TIME] - last_time)[:, None] / (1e6 if counts.schema.clock else 1)
        unit, hits = 3600 if counts.schema.clock else 1, rows[..., _HITS : _HITS + tasks]
        out = np.empty((*at.shape, 4 + 2 * tasks), np.float32)
        out[..., 0] = found = rows[..., _COUNT] > 0
        out[..., 1] = np.maximum(rows[..., _AGO] + since, 0) * (found / unit)
        out[..., 2 : 4 + tasks] = rows[..., _BACK : _HITS + tasks]
        out[..., 4 + tasks :] = rows[..., _COUNT, None] - hits
        out = np.log1p(out, out=out)
        out *= np.array([1 / np.log(2), 0.25, 0.25] + [0.5] * (1 + 2 * tasks), np.float32)
        out = out.reshape(len(item), out.shape[1] * out.shape[2])
        if not windows:
            return out
        own, rates = values[1 : 1 + windows], tasks * (not counts.schema.positives_only)
        count, hits = own[:, _COUNT], own[:, _HITS : _HITS + rates]
        lately = np.empty((len(item), windows, 2 + rates), np.float32)
        lately[..., 0] = np.log1p(rows[:, 1, -windows:]) / 2
        lately[..., 1] = np.log1p(np.maximum(own[:, _AGO] + since, 0) / unit) * ((count > 0) / 4)
        lately[..., 2:] = np.log((hits + 1) / (count[:, None] - hits + 1)) / 2
        return np.concatenate([out, lately.reshape(len(item), windows * (2 + rates))], 1)

    def _between(self, later: int, earlier: int) -> Array:
        return elapsed(np.array(later), np.array(earlier), self.counts.schema)

    def _seen(self, events: Packed) -> Packed:
        seen = seen_items(events.columns[ITEM], events.offsets)
        weights = seen.columns[WEIGHT]
        weights[_places(owners(seen.offsets), weights) >= _FAVOURITES] = 0
        return seen

    def _counts(self, events: Packed, room: Array) -> Packed:
        """Each user keeps the `room` values that they took most, or most lately."""
        schema, columns, users = self.counts.schema, events.columns, len(events.lengths)
        windows, user = self.counts.config.count_windows, owners(events.offsets)
        stop = events.offsets[user + 1]
        back = stop - np.arange(len(user))
        ago = elapsed(columns[TIME][stop - 1], columns[TIME], schema)
        inside = [back <= window for window in windows]
        each = np.column_stack([ago, back, back > 0, schema.strengths(columns), *inside])
        worth = np.exp2(-back / HALF_LIFE) + _LASTING

        parts = []
        for number, name in enumerate(self.counts.kept_columns, 1):
            known = np.flatnonzero(columns[name])
            order = known[np.argsort((user << 32 | columns[name])[known], kind="stable")]
            starts = np.flatnonzero(run_starts(user[order], columns[name][order]))
            last = order[np.append(starts, len(order))[1:] - 1]
            values = np.add.reduceat(each[order], starts)
            values[:, :_COUNT] = each[last, :_COUNT]
            key = number << 32 | columns[name][last].astype(np.int64)
            total = np.add.reduceat(worth[order], starts)
            parts.append({"user": user[last], KEY: key, VALUES: values, WEIGHT: total})
        rows = concatenate(parts)
        kept = _places(rows["user"], rows.pop(WEIGHT)) < room[rows["user"]]

        fixed = np.zeros((users, len(windows) + 3, each.shape[1]))
        for row, chosen in enumerate([back > 0, *inside]):
            fixed[:, row] = _sums(user[chosen], each[chosen], users)
            # All events are described by the newest, and a window by its oldest.
            edge = back == (np.minimum(events.lengths[user], windows[row - 1]) if row else 1)
            fixed[user[edge], row, :_COUNT] = each[edge, :_COUNT]
        rest = take(rows, np.flatnonzero(~kept & (rows[KEY] >> 32 == 1)))
        left_out = np.maximum(np.bincount(rest["user"], minlength=users), 1)
        fixed[:, -2] = _sums(rest["user"], rest[VALUES], users) / left_out[:, None]
        owner, key = np.divmod(np.arange(users * fixed.shape[1]), fixed.shape[1])
        first = {"user": owner, KEY: key, VALUES: fixed.reshape(-1, each.shape[1])}
        rows = concatenate([first, take(rows, kept)])
        order = np.argsort(rows["user"], kind="stable")
        table = {KEY: rows[KEY][order], VALUES: rows[VALUES][order].astype(np.float32)}
        return Packed(table, offsets_of(np.bincount(rows["user"], minlength=users)))


def _places(user: Array, weights: Array) -> Array:
    """Each row's rank among its user's, from 0 for the heaviest."""
    order, places = np.lexsort((-weights, user)), np.empty(len(user), np.int64)
    places[order] = np.arange(len(user)) - user[order].searchsorted(user[order])
    return places


def _sums(user: Array, values: Array, users: int) -> Array:
    return np.stack([np.bincount(user, column, users) for column in values.T], 1)
