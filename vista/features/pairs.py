"""Decayed sums for pairs of items: one followed the other, was near it, or was in its basket.

`PairSums` counts pairs, and keeps track of each item's strongest. Those are its `Neighbours`,
which give a list candidates and the ranker evidence.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from vista.data.columns import Array, offsets_of, ranges
from vista.features.kernels import VISIT, keep_best, kernel, plain, slot_of

WINDOW = 8
"""An event makes a pair with each of so many positives before it."""
FOLLOWED, NEAR, TOGETHER = range(3)
HALF_LIFE = 730.0
"""In days."""
MOST_PAIRS, _PAIRS_PER_ITEM = 1 << 23, 16
"""When there are more pairs than both allow, the weaker half goes."""
_SHRINK, _GAIN = 20.0, 300.0
WIDTH = 9


class Neighbours(NamedTuple):
    """Item `i` has the pairs `entries[start[i]:][:sizes[i]]`, which index the next two."""

    start: Array
    sizes: Array
    entries: Array
    keys: Array
    """`item << 32 | neighbour`."""
    sums: Array
    scale: Array
    """By item. A pair's sums, times both its items' scales, are about a cosine."""

    @classmethod
    def of(cls, *arrays: Array) -> "Neighbours":
        kinds = np.int64, np.int32, np.int32, np.int64, np.float32, np.float32
        return cls(*map(plain, arrays, kinds))

    def compact(self) -> "Neighbours":
        """With no pair but the neighbours, and those side by side."""
        offsets = offsets_of(self.sizes)
        places = np.arange(offsets[-1])
        own = self.entries[places + (self.start - offsets[:-1]).repeat(self.sizes)]
        own = own[np.argsort(self.keys[own])]
        return self.of(offsets[:-1], self.sizes, places, self.keys[own], self.sums[own], self.scale)

    def evidence(self, sources: Array, weights: Array, candidates: Array) -> Array:
        """`[requests, candidates, WIDTH]`: each kind of sum, under each of the sources' weights."""
        out = np.zeros((*candidates.shape, WIDTH), np.float32)
        _evidence(self, sources, weights, plain(candidates, np.int64), out)
        return out

    def strongest(self, sources: Array, weights: Array, count: int) -> Array:
        """`[requests, count]`: the sources' best neighbours, best first and padded with 0."""
        out = np.zeros((len(sources), count), np.int64)
        _strongest(self, sources, weights, out)
        return out

    def partners(self, items: Array) -> tuple[Array, Array]:
        """The rising item rows that have shared a basket or a visit with these, and how strongly.

        A pair's sum is set against how common both its items are, the given one above all.
        """
        start = self.start[items]
        pairs = self.entries[ranges(start, start + self.sizes[items])[0]]
        pairs = pairs[self.sums[pairs, TOGETHER] > 0]
        item, partner = np.divmod(self.keys[pairs], 1 << 32)
        ties = self.sums[pairs, TOGETHER] * self.scale[item] ** 1.5 * self.scale[partner] ** 0.5
        return summed_ties(partner, ties)


def summed_ties(partner: Array, ties: Array) -> tuple[Array, Array]:
    """The distinct partners, rising, and the strength of each.

    The power lets one close tie outweigh the many loose ones of an item that is in every basket.
    """
    partners, place = np.unique(partner, return_inverse=True)
    return partners, np.bincount(place, ties**1.5, len(partners))


@dataclass
class PairSums:
    """Sums grow with time in place of fading, from 1 at `origin`, so that they only ever rise."""

    keys: Array
    sums: Array
    mass: Array
    """Each item's `NEAR` sum over all its pairs, those that were dropped too."""
    origin: int
    most: int
    """Neighbours for each item."""
    size: int = field(init=False)
    _table: Array = field(init=False)
    _entry: Array = field(init=False)
    """A hash table of the keys, and where each is among them."""
    _top: tuple[Array, ...] = field(init=False)
    """Each item's neighbours, their number and least strength, and whether each pair is one."""

    def __post_init__(self) -> None:
        self._index(len(self.keys))

    @classmethod
    def empty(cls, rows: int, origin: int, most: int) -> "PairSums":
        sums = np.zeros((0, 3), np.float32)
        return cls(np.zeros(0, np.int64), sums, np.zeros(rows, np.float32), origin, most)

    def add(
        self,
        item: Array,
        time: Array,
        new: Array,
        offsets: Array,
        day: float,
        share: Array | float = 1,
    ) -> None:
        """Count the pairs within each packed sequence of which either event is `new`.

        A pair counts for its later event's `share`.
        `day` is 0 without a clock. Nothing then fades, and a basket is one position.
        """
        rate = 1 / (HALF_LIFE * day) if day else 0
        weight = np.exp2(np.clip((time - self.origin) * rate, -30, 30), dtype=np.float32)
        weight *= share
        first = np.repeat(offsets[:-1], np.diff(offsets))
        events = plain(item, np.int64), plain(time, np.int64), plain(new, bool), first, weight
        done = 0
        while True:
            state = self.keys, self.sums, self.mass, self._table, self._entry
            done, self.size = _add(state, self.size, self._top, events, done, VISIT * day)
            if done == len(item):
                return
            self._make_room()

    def neighbours(self, time: int, day: float) -> Neighbours:
        """As of `time`. They are views, which the next `add` changes."""
        growth = 2 ** np.clip((time - self.origin) / (HALF_LIFE * day), -30, 30) if day else 1
        entries, count, *_ = self._top
        start, scale = np.arange(len(count)) * self.most, (self.mass + _SHRINK * growth) ** -0.5
        return Neighbours.of(start, count, entries.ravel(), self.keys, self.sums, scale)

    def _make_room(self) -> None:
        if self.size >= max(MOST_PAIRS, _PAIRS_PER_ITEM * len(self.mass)):
            keys, sums = self.keys[: self.size], self.sums[: self.size]
            # By its share of its item's sums, or rare items would lose all their pairs.
            share = (sums[:, FOLLOWED] + sums[:, NEAR]) / (self.mass[keys >> 32] + 1e-30)
            kept = np.argpartition(share, self.size // 2)[self.size // 2 :]
            self.keys, self.sums, self.size = keys[kept], sums[kept], len(kept)
        self._index(self.size)

    def _index(self, size: int) -> None:
        """Make room for as many pairs again, and find each item's strongest."""
        room, rows = max(2 * size, 1 << 16), len(self.mass)
        self.size = size
        self.keys = np.pad(self.keys[:size], (0, room - size))
        self.sums = np.pad(self.sums[:size], ((0, room - size), (0, 0)))
        self._table = np.zeros(1 << (3 * room // 2).bit_length(), np.int64)
        self._entry = np.zeros(len(self._table), np.int32)
        entries, count = np.zeros((rows, self.most), np.int32), np.zeros(rows, np.int32)
        self._top = entries, count, np.zeros(rows, np.float32), np.zeros(room, bool)
        _index((self.keys, self.sums, self.mass, self._table, self._entry), size, self._top)


@kernel
def _offer(keys: Array, sums: Array, top: tuple, entry: int) -> None:
    """Make a pair one of its item's neighbours, if it is now stronger than one of them."""
    entries, count, floor, listed = top
    item, strength = keys[entry] >> 32, sums[entry, FOLLOWED] + sums[entry, NEAR]
    if listed[entry] or strength < floor[item]:
        return
    if count[item] < entries.shape[1]:
        entries[item, count[item]], listed[entry] = entry, True
        count[item] += 1
        return
    weakest, least, key = -1, strength, keys[entry]
    for at in range(entries.shape[1]):
        other = entries[item, at]
        theirs = sums[other, FOLLOWED] + sums[other, NEAR]
        if theirs < least or (theirs == least and keys[other] < key):
            weakest, least, key = at, theirs, keys[other]
    floor[item] = least
    if weakest >= 0:
        listed[entries[item, weakest]] = False
        entries[item, weakest], listed[entry] = entry, True


@kernel
def _index(state: tuple, size: int, top: tuple) -> None:
    keys, sums, _, table, entry_at = state
    for entry in range(size):
        slot = slot_of(table, keys[entry])
        table[slot], entry_at[slot] = keys[entry], entry
        _offer(keys, sums, top, entry)


@kernel
def _add(
    state: tuple, size: int, top: tuple, events: tuple, done: int, visit: float
) -> tuple[int, int]:
    """Goes on from event `done` until there is no room. Returns where it stopped, and the size."""
    keys, sums, mass, table, entry_at = state
    item, time, new, first, weight = events
    for event in range(done, len(item)):
        if size + 2 * WINDOW > len(keys):
            return event, size
        for earlier in range(max(first[event], event - WINDOW), event):
            if item[earlier] == item[event] or not (new[event] or new[earlier]):
                continue
            lag, gap = event - earlier, time[event] - time[earlier]
            near = weight[event] / (np.sqrt(lag) if gap else 2)
            for back in range(2):
                source, target = (event, earlier) if back else (earlier, event)
                key = item[source] << 32 | item[target]
                slot = slot_of(table, key)
                if table[slot] == 0:
                    table[slot], entry_at[slot], keys[size] = key, size, key
                    size += 1
                entry = int(np.int64(entry_at[slot]))
                sums[entry, FOLLOWED] += weight[event] / (lag * lag) if gap and not back else 0
                sums[entry, NEAR] += near
                sums[entry, TOGETHER] += weight[event] * (gap <= visit)
                mass[item[source]] += near
                _offer(keys, sums, top, entry)
    return len(item), size


@kernel
def _evidence(n: Neighbours, sources: Array, weights: Array, candidates: Array, out: Array) -> None:
    size = 4 << int(np.log2(candidates.shape[1] + 1))
    table, totals = np.zeros(size, np.int64), np.zeros((size, 3, 3), np.float32)
    for request in range(len(sources)):
        table[:] = 0
        for item in candidates[request]:
            slot = slot_of(table, item)
            table[slot], totals[slot, :, :] = item, 0
        for at in range(sources.shape[1]):
            source = sources[request, at]
            for place in range(n.start[source], n.start[source] + n.sizes[source]):
                entry = n.entries[place]
                slot = slot_of(table, n.keys[entry] & 0xFFFFFFFF)
                for speed in range(3 * (table[slot] != 0)):
                    weight = weights[request, at, speed] * n.scale[source]
                    for kind in range(3):
                        totals[slot, speed, kind] += weight * n.sums[entry, kind]
        for at in range(candidates.shape[1]):
            item = candidates[request, at]
            slot = slot_of(table, item)
            for speed in range(3 * (totals[slot, 2, NEAR] > 0)):
                for kind in range(3):
                    total = np.float32(_GAIN) * totals[slot, speed, kind] * n.scale[item]
                    out[request, at, 3 * speed + kind] = np.log1p(total)


@kernel
def _strongest(n: Neighbours, sources: Array, weights: Array, out: Array) -> None:
    scores = np.zeros(out.shape[1])
    for request in range(len(sources)):
        pairs = 1
        for source in sources[request]:
            pairs += n.sizes[source]
        table = np.zeros(4 << int(np.log2(pairs)), np.int64)
        totals, used, count = np.zeros(len(table), np.float32), np.empty(pairs, np.int64), 0
        for at in range(sources.shape[1]):
            source, w = sources[request, at], weights[request, at]
            weight = (w[0] + w[1] / 4 + w[2] / 16) * n.scale[source]
            for place in range(n.start[source], n.start[source] + n.sizes[source]):
                entry = n.entries[place]
                item = n.keys[entry] & 0xFFFFFFFF
                slot = slot_of(table, item)
                used[count] = slot
                count += table[slot] == 0
                table[slot] = item
                totals[slot] += weight * (n.sums[entry, FOLLOWED] + n.sums[entry, NEAR])
        scores[:] = 0
        for slot in used[:count]:
            # Between a cosine, which favours rare items, and a plain count.
            score = totals[slot] * np.sqrt(n.scale[table[slot]]) * (1 + 1e-12 * table[slot])
            if score > scores[-1]:
                keep_best(out[request], scores, table[slot], score)
