"""A user's decayed sums: over all their events, for each item, and for each category.

Events are added one at a time, and the sums are rounded and bounded after each. So the state after
a history is the same wherever the history is cut: training, a refresh and a request's `recent`
all call `UserSums.after`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vista.data.calendar import phases
from vista.data.columns import Array, Columns, offsets_of, take
from vista.data.histories import Packed
from vista.data.schema import ITEM, TIME, Schema
from vista.features.kernels import DAY, VISIT, day_of, halved, keep_best, kernel, plain, slot_of

KEY, STEP, SUMS = "key", "step", "sums"
"""With `TIME`, a state's columns. A step is a distinct time of the user's, such as one basket."""

_STEPS = np.array([2, 8, 32, 256, 2048], np.float32)
_DAYS = np.array([1 / 24, 1, 7, 30, 180], np.float32)
"""Half-lives of the counts, in steps and in days."""
COUNT_HALF_LIVES = _STEPS, _DAYS
_QUICK, _LONG, _SLOW = 1, 3, 4
"""Indices into `_STEPS`."""
_EVENTS, _VISITS, _GAPS, _UNEVEN, _PHASES, _LABELS = 6, 10, 11, 12, 13, 17
"""Offsets into a row of sums.

A row starts with a count at each of `_STEPS` and `_DAYS`. The first `_EVENTS` count events, and the
others visits. Then come the visits, the days between them, how irregular those are, four calendar
phases and the labels, all at the `_SLOW` half-life; and the labels again at `_QUICK`.
"""

ITEMS, VALUES = 192, 64
"""The most items that a state holds, and the most values of all other columns together."""
_ITEM = 1 << 32
_FULL, _BRIEF = 21, 7
"""Features of an item or of the whole history, and of a category, not counting the labels'."""


class States(NamedTuple):
    """Packed states, as the kernels read them. Each begins with the row of all events, if any."""

    key: Array
    time: Array
    step: Array
    sums: Array
    offsets: Array

    @classmethod
    def of(cls, rows: Packed) -> "States":
        kinds = {KEY: np.uint64, TIME: np.int64, STEP: np.uint32, SUMS: np.uint16}
        key, *rest = (plain(rows.columns[name], kind) for name, kind in kinds.items())
        return cls(key.view(np.int64), *rest, plain(rows.offsets, np.int64))  # type: ignore[call-arg]


@dataclass(frozen=True)
class UserSums:
    """Builds users' states from their events, and computes candidates' features from them.

    A state has a row of sums for each key, which is `number << 32 | value` for the `number`th of
    `columns`, from 1. A full column evicts the value with the lowest count at half-life `_LONG`.
    """

    schema: Schema
    calendar: bool

    @cached_property
    def item_columns(self) -> list[str]:
        return [f.column for f in self.schema.features_of("item") if f.kind == "categorical"]

    @cached_property
    def context_columns(self) -> list[str]:
        features = () if self.schema.own_history else self.schema.features_of("context")
        return [f.column for f in features if f.kind == "categorical"]

    @cached_property
    def columns(self) -> list[str]:
        return [ITEM, *self.item_columns, *self.context_columns]

    @cached_property
    def labels(self) -> int:
        """How many labels are summed: "is a positive", and each task's. 0 for positives only."""
        return 0 if self.schema.positives_only else 1 + len(self.schema.tasks)

    @cached_property
    def request_width(self) -> int:
        return self._width(_FULL) + len(self.context_columns) * self._width(_BRIEF)

    @cached_property
    def candidate_width(self) -> int:
        return self._width(_FULL) + len(self.item_columns) * self._width(_BRIEF)

    @cached_property
    def empty(self) -> Packed:
        return Packed(self._rows(0), np.zeros(2, np.int64))

    def after(
        self,
        events: Columns,
        labels: Array,
        start: Array,
        stop: Array,
        before: Packed | None = None,
    ) -> Packed:
        """The state after each range of packed events, each added to the state `before`.

        A range that extends the one before it costs only its further events.
        """
        time = events[TIME]
        keys = np.stack([np.ones(len(time), np.int32), *(events[n] for n in self.columns)], 1)
        circles = (1 + phases(time)) / 2 if self.calendar else np.zeros((len(time), 4))
        terms = plain(np.concatenate([circles, labels], 1), np.float32)
        others = len(self.columns) - 1
        room = np.array([1, ITEMS, *[max(VALUES // max(others, 1), 4)] * others])
        before = before or self.empty
        most = np.minimum((stop - start)[:, None], room).sum(1) + before.offsets[-1]
        out, lengths = self._rows(int(most.sum())), np.zeros(len(stop), np.int64)
        _add_events(
            States.of(before),
            (plain(keys, np.int32), plain(time, np.int64), terms),
            plain(np.stack([start, stop], 1), np.int64),
            room,
            day_of(self.schema),
            (out[KEY].view(np.int64), out[TIME], out[STEP], out[SUMS], lengths),
        )
        offsets = offsets_of(lengths)
        return Packed({name: values[: offsets[-1]] for name, values in out.items()}, offsets)

    def describe(
        self, states: States, state: Array, requests: Columns, circles: Array, items: Columns
    ) -> tuple[Array, Array]:
        """Features of requests and of their candidates, from their users' states.

        Args:
            state: Each request's index in `states`.
            circles: The requests' calendar phases.
            items: `[requests, candidates]` columns.

        Returns:
            `[requests, request_width]`, about the whole history and the context, and
            `[requests, candidates, candidate_width]`.
        """
        asked = plain(state, np.int64), plain(requests[TIME], np.int64), circles

        def described(columns: Columns, names: list[str], shape: tuple, width: int) -> Array:
            keys = np.zeros((*shape, len(names)), np.int64)
            for at, name in enumerate(names):
                if name:
                    keys[..., at] = columns[name].reshape(shape)
                    keys[..., at] |= (1 + self.columns.index(name)) << 32
            out = np.zeros((*shape, width), np.float32)
            _describe_keys(states, asked, keys, day_of(self.schema), out)
            return out

        whole = described(
            requests, ["", *self.context_columns], (len(state), 1), self.request_width
        )
        own = described(items, [ITEM, *self.item_columns], items[ITEM].shape, self.candidate_width)
        return whole[:, 0], own

    def without(self, state: Columns, items: Columns) -> tuple[Packed, Array]:
        """For each of these items, the state as if the user had never interacted with it.

        The item's counts and labels are subtracted from those of its categories and of the whole
        history. Also returns, for each item, the steps since its last event, its count, and each
        task's label sum.
        """
        names, count, rows = [ITEM, *self.item_columns], len(items[ITEM]), len(state[KEY])
        keys = np.stack([items[n] + np.int64(at << 32) for at, n in enumerate(names, 1)], 1)
        out = {name: np.tile(values, (count, 1)[: values.ndim]) for name, values in state.items()}
        kept, day = np.ones(count * rows, bool), day_of(self.schema)
        own = out[KEY].view(np.int64), out[TIME], out[STEP], out[SUMS]
        lost = np.zeros((count, 2 + len(self.schema.tasks)), np.float32)
        _take_out(own, plain(keys, np.int64), day, kept, lost)
        return Packed(take(out, kept), offsets_of(kept.reshape(count, rows).sum(1))), lost

    def _width(self, numbers: int) -> int:
        return numbers + 2 * self.labels

    def _rows(self, count: int) -> Columns:
        return {
            KEY: np.empty(count, np.uint64),
            TIME: np.empty(count, np.int64),
            STEP: np.empty(count, np.uint32),
            SUMS: np.empty((count, _LABELS + 2 * self.labels), np.uint16),
        }


def strongest_items(states: States, state: Array, count: int, quick: float) -> tuple[Array, Array]:
    """Each state's top `count` items, padded with 0, and three weights of each, quick to slow.

    The weights decay at different rates. Items are ranked by the slowest plus `quick` times the
    quickest.
    """
    items = np.zeros((len(state), count), np.int64)
    weights = np.zeros((len(state), count, 3), np.float32)
    _strongest(states, plain(state, np.int64), quick, items, weights)
    return items, weights


def item_counts(states: States, state: Array, items: Array) -> Array:
    """`[COUNT_HALF_LIVES, requests, candidates]`: the user's positives, as of their last event."""
    counts = np.zeros((_VISITS, *items.shape), np.float32)
    _count(states, plain(state, np.int64), plain(items, np.int64), counts)
    return counts


@kernel
def _count(states: States, which: Array, items: Array, out: Array) -> None:
    s = np.zeros(states.sums.shape[1], np.float32)
    for request in range(len(which)):
        low, high = states.offsets[which[request]], states.offsets[which[request] + 1]
        for row in range(low + 1, high):
            for at in range(items.shape[1]):
                if items[request, at] + _ITEM == states.key[row]:
                    steps = float(states.step[low] - states.step[row])
                    _faded(states.sums[row], steps, (states.time[low] - states.time[row]) / DAY, s)
                    liked = s[_LABELS] / max(s[_SLOW], 1e-9) if len(s) > _LABELS else 1
                    for half_life in range(_VISITS):
                        out[half_life, request, at] = liked * s[half_life]
                    break


@kernel
def _decoded(code: int) -> float:
    """Decode a sum. It is stored as 1 + sum, with 4 bits of exponent and 12 of mantissa."""
    return np.int32((np.int32(code) << 11) + 0x3F800000).view(np.float32) - np.float32(1)  # type: ignore[return-value]


@kernel
def _encoded(value: float) -> int:
    bits = int(np.float32(value + 1).view(np.int32))
    return min((bits - 0x3F800000 + 1024) >> 11, 0xFFFF)


@kernel
def _faded(sums: Array, steps: float, days: float, out: Array) -> None:
    """Write to `out` a row's sums, decayed by this many steps and days."""
    for at in range(5):
        out[at] = halved(steps / _STEPS[at])
        out[5 + at] = halved(days / _DAYS[at])
    quick = (len(sums) + _LABELS) // 2
    for at in range(_VISITS, len(sums)):
        out[at] = out[_SLOW if at < quick else _QUICK]
    for at in range(len(sums)):
        out[at] *= _decoded(sums[at])


@kernel
def _gap(sums: Array) -> float:
    """The mean days between visits."""
    return sums[_GAPS] / max(sums[_VISITS] - 1, 0.5)


@kernel
def _lateness(sums: Array, days: float) -> float:
    """How overdue a visit is after `days`: from -1 to 1, and 0 at the mean gap."""
    return (days - _gap(sums)) / (days + _gap(sums) + 1e-9)


@kernel
def _add_events(
    before: States, events: tuple, ranges: Array, room: Array, day: float, out: tuple
) -> None:
    values, times, terms = events
    width, first = before.sums.shape[1], np.cumsum(room) - room
    labels, size = (width - _LABELS) // 2, room.sum()
    key, time, step = np.zeros(size, np.int64), np.zeros(size, np.int64), np.zeros(size, np.int64)
    sums, worth = np.zeros((size, width), np.uint16), np.zeros(size)
    used, faded = np.zeros(len(room), np.int64), np.zeros(width, np.float32)
    done = written = 0
    for number in range(len(ranges)):
        start, stop = ranges[number]
        if number == 0 or start != ranges[number - 1, 0] or stop < done:
            done, used[:] = start, 0
            for row in range(len(before.key)):
                column = before.key[row] >> 32
                slot = first[column] + used[column]
                used[column] += 1
                key[slot], time[slot] = before.key[row], before.time[row]
                step[slot] = before.step[row]
                for at in range(width):
                    sums[slot, at] = before.sums[row, at]
                worth[slot] = _worth(sums[slot], step[slot])
        for event in range(done, stop):
            # A late event is counted at the time of the newest.
            now = max(times[event], time[0]) if used[0] else times[event]
            steps = step[0] + (now > time[0]) if used[0] else 1
            for column in range(len(room)):
                if values[event, column] == 0:  # 0 stands for any unknown value.
                    continue
                wanted = column << 32 | values[event, column] if column else 0
                slot, end = first[column], first[column] + used[column]
                while slot < end and key[slot] != wanted:
                    slot += 1
                if slot == end:
                    if used[column] == room[column]:
                        slot = _weakest(worth, key, first[column], end)
                    else:
                        used[column] += 1
                    key[slot], time[slot], step[slot], sums[slot, :] = wanted, now, 0, 0
                days = (now - time[slot]) / day
                _faded(sums[slot], float(steps - step[slot]), days, faded)
                visit = step[slot] == 0 or days > VISIT
                if visit and faded[_GAPS] > VISIT:
                    faded[_UNEVEN] += abs(_lateness(faded, days))
                for at in range(_VISITS + 1):
                    faded[at] += 1 if at < _EVENTS else visit
                faded[_GAPS] += days
                for at in range(4 + labels):
                    faded[_PHASES + at] += terms[event, at]
                for at in range(labels):
                    faded[_LABELS + labels + at] += terms[event, 4 + at]
                for at in range(width):
                    sums[slot, at] = _encoded(faded[at])
                time[slot], step[slot], worth[slot] = now, steps, _worth(sums[slot], steps)
        done = stop
        for column in range(len(room)):
            for slot in range(first[column], first[column] + used[column]):
                out[0][written], out[1][written] = key[slot], time[slot]
                out[2][written] = step[slot]
                for at in range(width):
                    out[3][written, at] = sums[slot, at]
                written += 1
        out[4][number] = used.sum()


@kernel
def _take_out(copies: tuple, keys: Array, day: float, kept: Array, lost: Array) -> None:
    """Remove one item from each copy of a state. `keys` has its key, then its categories'."""
    key, time, step, sums = copies
    size, own = len(key) // len(keys), np.zeros(sums.shape[1], np.float32)
    for copy in range(len(keys)):
        low, high, item, shared = copy * size, (copy + 1) * size, -1, False
        for row in range(low, high):
            item = row if key[row] == keys[copy, 0] else item
        if item < 0:
            continue
        kept[item], last_step, last_time = False, step[item], time[item]
        lost[copy, 0], lost[copy, 1:] = step[low] - last_step, _decoded(sums[item, _SLOW])
        for at in range((lost.shape[1] - 2) * (len(own) > _LABELS)):
            lost[copy, 2 + at] = _decoded(sums[item, _LABELS + 1 + at])
        for row in range(low, high):
            shared |= kept[row] and key[row] >> 32 == 1 and step[row] == last_step
            if row == low or (row != item and key[row] in keys[copy]):
                _faded(sums[item], float(step[row] - last_step), (time[row] - last_time) / day, own)
                for at in range(len(own)):
                    # Visits and gaps are left as they are, since other items may share them.
                    if at < _EVENTS or at >= _PHASES:
                        sums[row, at] = _encoded(max(_decoded(sums[row, at]) - own[at], 0))
                kept[row] = _decoded(sums[row, _SLOW]) > 0.5
        if not kept[low]:
            kept[low:high] = False
        # A step that held nothing else is gone, so the earlier events become more recent.
        for row in range(low, high * (not shared)):
            step[row] -= step[row] >= last_step and step[row] > 1


@kernel
def _worth(sums: Array, step: int) -> float:
    """The eviction priority: the log of the `_LONG` count, offset so that it needs no decay."""
    return np.log2(_decoded(sums[_LONG])) + step / np.float64(_STEPS[_LONG])


@kernel
def _weakest(worth: Array, key: Array, start: int, stop: int) -> int:
    weakest = start
    for slot in range(start + 1, stop):
        if worth[slot] < worth[weakest] or (
            worth[slot] == worth[weakest] and key[slot] < key[weakest]
        ):
            weakest = slot
    return weakest


@kernel
def _describe_keys(states: States, asked: tuple, keys: Array, day: float, out: Array) -> None:
    """Write `_FULL` features for each candidate's first key, and `_BRIEF` ones for the others."""
    which, times, circles = asked
    labels = (states.sums.shape[1] - _LABELS) // 2
    s, table, rows = np.zeros(states.sums.shape[1], np.float32), keys[0, 0, :0], keys[0, 0, :0]
    for request in range(len(which)):
        low, high = states.offsets[which[request]], states.offsets[which[request] + 1]
        if low == high:
            continue
        if request == 0 or which[request] != which[request - 1]:
            size = 4 << int(np.log2(high - low))
            table, rows = np.zeros(size, np.int64), np.full(size, -1)
            for row in range(low, high):
                slot = slot_of(table, states.key[row] + 1)
                table[slot], rows[slot] = states.key[row] + 1, row
        now, events = circles[request], _decoded(states.sums[low, _SLOW])
        for candidate in range(keys.shape[1]):
            for column in range(keys.shape[2]):
                row = rows[slot_of(table, keys[request, candidate, column] + 1)]
                if row < 0:
                    continue
                steps = float(states.step[low] - states.step[row])
                days = max(times[request] - states.time[row], 0) / day
                _faded(states.sums[row], steps, days, s)
                start = _FULL + (column - 1) * _BRIEF + column * 2 * labels if column else 0
                o = out[request, candidate, start:]
                for at in range(2 * labels):
                    count = s[_SLOW if at < labels else _QUICK]
                    hits = s[_LABELS + at]
                    o[at] = np.log((hits + 0.5) / (max(count - hits, 0) + 0.5))
                o = o[2 * labels :]
                o[0], o[1] = 1, np.log1p(np.float32(days * 1440)) / 4
                o[2], o[3], o[4] = np.log1p(s[0]), np.log1p(s[2]), np.log1p(s[_SLOW])
                o[5] = s[_SLOW] / (events + 1)
                gap = _gap(s)
                o[6] = np.log((days + 1e-3) / (gap + 1e-3)) / 2 if gap > 0 else 0
                if column:
                    continue
                o[7], o[8] = np.log1p(s[1]), np.log1p(s[3])
                for at in range(5):
                    o[9 + at] = np.log1p(s[5 + at])
                o[14], o[15] = np.log1p(np.float32(steps)), np.log1p(np.float32(gap * 24)) / 2
                if row == low:  # These two would be constant.
                    o[0], o[14] = np.log(high - low), np.log(states.step[low])
                o[16] = s[_VISITS] / (_decoded(states.sums[low, _VISITS]) + 1)
                for at in range(2):
                    cosine = 2 * s[_PHASES + at] - s[_SLOW]
                    sine = 2 * s[_PHASES + 2 + at] - s[_SLOW]
                    o[17 + at] = (cosine * now[at] + sine * now[2 + at]) / (s[_SLOW] + 2)
                # The more regular the gaps, the sharper this peak at the time an item is due.
                o[19] = uneven = (s[_UNEVEN] + 0.25) / max(s[_VISITS] - 1.4, 0.6)
                o[20] = np.log1p(halved(abs(_lateness(s, days)) / uneven) / uneven)


@kernel
def _strongest(states: States, which: Array, quick: float, items: Array, weights: Array) -> None:
    best, scores = np.zeros(items.shape[1], np.int64), np.zeros(items.shape[1])
    own = np.zeros((ITEMS + 1, 3), np.float32)
    for request in range(len(which)):
        low, high = states.offsets[which[request]], states.offsets[which[request] + 1]
        scores[:] = 0
        for row in range(low + 1, min(high, low + 1 + ITEMS)):
            if states.key[row] >> 32 != 1:
                break
            sums, steps = states.sums[row], float(states.step[low] - states.step[row])
            liked = 1.0
            if len(sums) > _LABELS:
                liked = min(_decoded(sums[_LABELS]) / _decoded(sums[_SLOW]), liked)
            w = own[row - low]
            w[0] = liked / ((1 + steps) * (1 + steps))
            w[1] = liked * np.sqrt(_decoded(sums[_QUICK]) * halved(2 * steps / _STEPS[_QUICK]))
            w[2] = 0
            for at in (2, _LONG):
                w[2] += liked * np.sqrt(_decoded(sums[at]) * halved(steps / _STEPS[at])) / 2
            # The key breaks ties, which the order of the rows must not.
            tie = 1 + 1e-12 * (states.key[row] - _ITEM)
            keep_best(best, scores, row, (w[2] + quick * w[0]) * tie)
        for at in range(len(best)):
            if scores[at] > 0:
                items[request, at] = states.key[best[at]] - _ITEM
                for kind in range(3):
                    weights[request, at, kind] = own[best[at] - low, kind]
