"""Decayed co-occurrence counts of item pairs: one followed the other, was near it, or in its visit.

`PairSums` counts pairs, and keeps track of each item's strongest. Those are its `Neighbours`, which
are a source of candidates, and of features for the list head.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from vista.data.columns import Array, offsets_of, ranges
from vista.features.kernels import VISIT, keep_best, kernel, plain, prefetch, slot_of

WINDOW = 8
"""An event forms a pair with each of this many positives before it."""
FOLLOWED, NEAR, TOGETHER = range(3)
HALF_LIFE = 730.0
"""In days."""
MOST_PAIRS, _PAIRS_PER_ITEM = 1 << 23, 16
"""When there are more pairs than both limits allow, the weaker half is dropped.

Which rare pairs remain then depends on the order in which events arrived.
"""
_SHRINK, _GAIN = 20.0, 300.0
WIDTH = 9
_WEAK, _CHANGED, _LISTED = range(3)
"""A pair's status: not a neighbour, changed since it was last ranked, or a neighbour."""
_AHEAD, _PLACE = 64, (1 << 31) - 1


class Neighbours(NamedTuple):
    """Each item's strongest pairs, as a sparse matrix.

    Item `i` has the pairs `entries[start[i]:][:sizes[i]]`, which index `keys` and `sums`.
    """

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
        """A copy with only the neighbours' pairs, contiguous and sorted by key."""
        offsets = offsets_of(self.sizes)
        places = np.arange(offsets[-1])
        own = self.entries[places + (self.start - offsets[:-1]).repeat(self.sizes)]
        own = own[np.argsort(self.keys[own])]
        return self.of(offsets[:-1], self.sizes, places, self.keys[own], self.sums[own], self.scale)

    def evidence(self, sources: Array, weights: Array, candidates: Array) -> Array:
        """Features of candidates' pairs with the user's items, `[requests, candidates, WIDTH]`.

        `sources` and `weights` come from `strongest_items`. There is a feature for each of the
        three kinds of sum, under each of the three weights.
        """
        out = np.zeros((*candidates.shape, WIDTH), np.float32)
        _evidence(self, sources, weights, plain(candidates, np.int64), out)
        return out

    def strongest(self, sources: Array, weights: Array, count: int) -> Array:
        """`[requests, count]`: the sources' best neighbours, best first and padded with 0."""
        out = np.zeros((len(sources), count), np.int64)
        _strongest(self, sources, weights, out)
        return out

    def partners(self, items: Array) -> tuple[Array, Array]:
        """The sorted item rows that shared a basket or a visit with these, and their strengths.

        A pair's sum is normalized by both items' popularity, and more by that of the given one.
        """
        start = self.start[items]
        pairs = self.entries[ranges(start, start + self.sizes[items])[0]]
        pairs = pairs[self.sums[pairs, TOGETHER] > 0]
        item, partner = np.divmod(self.keys[pairs], 1 << 32)
        ties = self.sums[pairs, TOGETHER] * self.scale[item] ** 1.5 * self.scale[partner] ** 0.5
        return summed_ties(partner, ties)


def summed_ties(partner: Array, ties: Array) -> tuple[Array, Array]:
    """Sum pairs' strengths by partner. Returns the sorted partners, and their totals.

    The power lets one strong pair outweigh the many weak ones of an item that is in every basket.
    """
    partners, place = np.unique(partner, return_inverse=True)
    return partners, np.bincount(place, ties**1.5, len(partners))


@dataclass
class PairSums:
    """Counts pairs of items in a hash table of bounded size.

    It uses forward decay: an event's weight grows with its time, from 1 at `origin`, so that stored
    sums never have to be decayed.
    """

    keys: Array
    sums: Array
    mass: Array
    """Each item's `NEAR` sum over all its pairs, those that were dropped too."""
    origin: int
    most: int
    """The most neighbours of one item."""
    size: int = field(init=False)
    _table: Array = field(init=False)
    """The hash table. A slot has some bits of a pair's hash, and then its index from 1."""
    _top: tuple[Array, ...] = field(init=False)
    """Each item's neighbours, their number and least strength, and each pair's status."""

    def __post_init__(self) -> None:
        self.size, rows = len(self.keys), len(self.mass)
        self._top = np.zeros((rows, self.most), np.int32), np.zeros(rows, np.int32)
        self._grow()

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

        A pair is weighted by its later event's `share`. A late event forms its own pairs, but the
        pairs around it keep the distance that they were counted at, until `vista summarize --full`.

        `day` is 0 without a clock. Nothing then decays, and a basket is one position.
        """
        rate = 1 / (HALF_LIFE * day) if day else 0
        weight = np.exp2(np.clip((time - self.origin) * rate, -30, 30), dtype=np.float32)
        weight *= share
        first = np.repeat(offsets[:-1], np.diff(offsets))
        events = plain(item, np.int64), plain(time, np.int64), plain(new, bool), first, weight
        done = 0
        while True:
            state = self.keys, self.sums, self.mass, self._table, self._top[-1]
            done, self.size = _add(state, self.size, events, done, VISIT * day)
            if done == len(item):
                return
            self._make_room()

    def neighbours(self, time: int, day: float) -> Neighbours:
        """The neighbours as of `time`. They are views, which the next `add` changes."""
        growth = 2 ** np.clip((time - self.origin) / (HALF_LIFE * day), -30, 30) if day else 1
        _rank(self.keys[: self.size], self.sums, self._top)
        entries, count, *_ = self._top
        start, scale = np.arange(len(count)) * self.most, (self.mass + _SHRINK * growth) ** -0.5
        return Neighbours.of(start, count, entries.ravel(), self.keys, self.sums, scale)

    def _make_room(self) -> None:
        if self.size < max(MOST_PAIRS, _PAIRS_PER_ITEM * len(self.mass)):
            self._grow()
            return
        shares, half = _shares(self.keys[: self.size], self.sums, self.mass), self.size // 2
        least = np.partition(shares, half)[half]
        ties = self.size - half - int(np.count_nonzero(shares > least))
        self.size = _keep(self.keys, self.sums, shares, least, ties)
        self._table[:] = 0
        self._index()

    def _grow(self) -> None:
        """Make room for as many pairs again."""
        size, room = self.size, max(2 * self.size, 1 << 16)
        self.keys = np.pad(self.keys[:size], (0, room - size))
        self.sums = np.pad(self.sums[:size], ((0, room - size), (0, 0)))
        self._table = np.zeros(1 << (3 * room // 2).bit_length(), np.int64)
        self._index()

    def _index(self) -> None:
        _index(self.keys[: self.size], self._table)
        entries, count, *_ = self._top
        standing = np.full(len(self.keys), _CHANGED, np.int8)
        self._top = entries, 0 * count, np.zeros(len(count), np.float32), standing


@kernel
def _shares(keys: Array, sums: Array, mass: Array) -> Array:
    """Each pair's share of its item's total. Pruning by raw sums would strip rare items bare."""
    shares = np.empty(len(keys), np.float32)
    for at in range(len(keys)):
        shares[at] = (sums[at, FOLLOWED] + sums[at, NEAR]) / (mass[keys[at] >> 32] + 1e-30)
    return shares


@kernel
def _keep(keys: Array, sums: Array, shares: Array, least: float, ties: int) -> int:
    """Move the pairs above `least` to the front, with `ties` that equal it. Returns how many."""
    size = 0
    for at in range(len(shares)):
        tied = (shares[at] == least) & (ties > 0)
        keys[size], ties = keys[at], ties - tied
        for kind in range(3):
            sums[size, kind] = sums[at, kind]
        size += tied | (shares[at] > least)
    sums[size:] = 0
    return size


@kernel
def _rank(keys: Array, sums: Array, top: tuple) -> None:
    """Make each changed pair one of its item's neighbours, if it is now stronger than one."""
    entries, count, floor, standing = top
    for entry in range(len(keys)):
        if entry + _AHEAD < len(keys) and standing[entry + _AHEAD] == _CHANGED:
            item = keys[entry + _AHEAD] >> 32
            prefetch(entries, item * entries.shape[1] + count[item])
        if standing[entry] != _CHANGED:
            continue
        item, strength = keys[entry] >> 32, sums[entry, FOLLOWED] + sums[entry, NEAR]
        standing[entry] = _WEAK
        if count[item] < entries.shape[1]:
            entries[item, count[item]], standing[entry] = entry, _LISTED
            count[item] += 1
        elif strength >= floor[item]:
            weakest, least, loser = -1, strength, np.int64(entry)
            for at in range(entries.shape[1]):
                other = np.int64(entries[item, at])
                theirs = sums[other, FOLLOWED] + sums[other, NEAR]
                if theirs < least or (theirs == least and keys[other] < keys[loser]):
                    weakest, least, loser = at, theirs, other
            floor[item] = least
            if weakest >= 0:
                entries[item, weakest], standing[entry], standing[loser] = entry, _LISTED, _WEAK


@kernel
def _hashed(key: int) -> int:
    return ((key * 0x2545F4914F6CDD1D) >> 32) & _PLACE


@kernel
def _index(keys: Array, table: Array) -> None:
    mask = len(table) - 1
    for entry in range(len(keys)):
        prefetch(table, _hashed(keys[min(entry + _AHEAD, len(keys) - 1)]) & mask)
        slot = _hashed(keys[entry]) & mask
        while table[slot]:
            slot = (slot + 1) & mask
        table[slot] = _hashed(keys[entry]) << 31 | entry + 1


@kernel
def _add(state: tuple, size: int, events: tuple, done: int, visit: float) -> tuple[int, int]:
    """Count pairs from event `done` on until the table is full. Returns the new `done` and size."""
    keys, sums, mass, table, standing = state
    item, time, new, first, weight = events
    mask, found = len(table) - 1, np.empty((_AHEAD + 2 * WINDOW, 3), np.int64)
    while done < len(item) and size + len(found) <= len(keys):
        # Nearly every look-up misses the processor's caches. A batch waits for them all at once.
        count = 0
        while count < _AHEAD and done < len(item):
            for earlier in range(max(first[done], done - WINDOW), done):
                if item[earlier] != item[done] and (new[done] or new[earlier]):
                    for source, target in ((earlier, done), (done, earlier)):
                        prefetch(table, _hashed(item[source] << 32 | item[target]) & mask)
                        found[count, 0], found[count, 1] = source, target
                        count += 1
            done += 1
        for at in range(count):
            key = item[found[at, 0]] << 32 | item[found[at, 1]]
            mark = _hashed(key)
            slot = mark & mask
            while table[slot] and (
                table[slot] >> 31 != mark or keys[(table[slot] & _PLACE) - 1] != key
            ):
                slot = (slot + 1) & mask
            if table[slot] == 0:
                table[slot], keys[size] = mark << 31 | size + 1, key
                size += 1
            entry = (table[slot] & _PLACE) - 1
            found[at, 2] = entry
            prefetch(sums, 3 * entry)
            prefetch(standing, entry)
        for at in range(count):
            source, target, entry = found[at, 0], found[at, 1], found[at, 2]
            lag, gap = abs(target - source), abs(time[target] - time[source])
            own = weight[max(source, target)]
            near = own / (np.sqrt(lag) if gap else 2)
            sums[entry, FOLLOWED] += own / (lag * lag) if gap and source < target else 0
            sums[entry, NEAR] += near
            sums[entry, TOGETHER] += own * (gap <= visit)
            mass[item[source]] += near
            standing[entry] = max(standing[entry], _CHANGED)
    return done, size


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
