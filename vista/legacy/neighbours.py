"""Which items go together: a sparse table of close neighbours, and vectors for distant ones.

Trained embeddings blur rare pairs, which the table keeps exactly. They also memorize a rare item's
few users, where singular vectors place it among its like. No gradient passes through either: on
the events that they were made from, they would give the answer away.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vista.data.columns import Array, offsets_of, owners, ranges
from vista.data.histories import Packed
from vista.data.schema import ITEM

_WINDOW = 4
"""Two events are a pair if they are at most so far apart. Nearer ones count for more."""
_BACKWARD = 0.25
"""What a pair counts for in reverse order."""
_SHRINK, _GAIN, _FADING = 3.0, 30.0, 1.5


@dataclass(frozen=True)
class Neighbours:
    """Item row `i` has the neighbours `items[offsets[i] : offsets[i + 1]]`."""

    offsets: Array
    items: Array
    strengths: Array
    vectors: Array
    """`[item rows, width]`, of about unit length. Items that share users have like ones."""
    weights: Array
    """`[2, choices]`: of the table and of the vectors. Validation tries several, and keeps one."""

    @classmethod
    def count(cls, user: Array, item: Array, most: int, vectors: Array) -> "Neighbours":
        """From events in order of user and time, keeping the `most` strongest of each item."""
        item, events = item.astype(np.int64), np.bincount(item, minlength=1)
        keys, counts = [], []
        for distance in range(1, _WINDOW + 1):
            before, after = item[:-distance], item[distance:]
            paired = (user[:-distance] == user[distance:]) & (before != after)
            pairs, count = np.unique((before << 32 | after)[paired], return_counts=True)
            keys += [pairs, pairs >> 32 | (pairs & 0xFFFFFFFF) << 32]
            counts += [count / distance, _BACKWARD * count / distance]
        pairs, pair = np.unique(np.concatenate(keys), return_inverse=True)
        source, target = pairs >> 32, pairs & 0xFFFFFFFF
        usual = (events[source] + _SHRINK) ** 0.5 * (events[target] + _SHRINK) ** 0.25
        strengths = np.bincount(pair, np.concatenate(counts)) / usual
        order = np.lexsort((-strengths, source))
        kept = order[np.arange(len(order)) - source.searchsorted(source) < most]
        offsets = offsets_of(np.bincount(source[kept], minlength=len(events)))
        values = target[kept].astype(np.int32), strengths[kept].astype(np.float32)
        return cls(offsets, *values, vectors, np.ones((2, 1), np.float32))

    def weighted(self, choices: Sequence[tuple[float, float]]) -> "Neighbours":
        weights = np.array(choices, np.float32).T
        vectors = self.vectors if weights[1].any() else self.vectors[:1]
        return replace(self, vectors=vectors, weights=weights)

    def logits(self, recent: Packed, candidates: Packed) -> Array:
        """What the recent events add to each candidate's logit, `[candidates, choices]`."""
        terms = self._close(recent, candidates), self._distant(recent, candidates)
        return np.stack(terms, 1) @ self.weights

    def logits_of_one(self, recent: Array, items: Array) -> Array:
        """The same for one user's item rows and one choice of weights, in a fifth of the time."""
        (close,), (distant,) = self.weights.tolist()
        logits = np.zeros(len(items))
        if distant:
            taste = self.vectors_of(recent).sum(0)
            logits += self.vectors_of(items) @ taste * (distant / ((taste @ taste) ** 0.5 + 1e-6))
        if close:
            starts, stops = (self.offsets.take(recent + each, mode="clip") for each in (0, 1))
            index, lengths = ranges(starts, stops)[0], stops - starts
            fading = np.arange(len(recent), 0, -1) ** -_FADING
            ordered, near = np.sort(items), self.items[index]
            at = ordered.searchsorted(near)
            evidence = self.strengths[index] * fading.repeat(lengths)
            totals = np.bincount(at, evidence * (ordered.take(at, mode="clip") == near), len(items))
            logits += close * np.log1p(_GAIN * totals[ordered.searchsorted(items)])
        return logits

    def vectors_of(self, items: Array) -> Array:
        return self.vectors.take(items * (items < len(self.vectors)), 0)

    def _distant(self, recent: Packed, candidates: Packed) -> Array:
        taken, offered = (self.vectors_of(each.columns[ITEM]) for each in (recent, candidates))
        running = np.cumsum(np.concatenate([self.vectors[:1], taken]), 0, np.float64)
        taste = np.diff(running[recent.offsets], axis=0).astype(np.float32)
        taste /= np.linalg.norm(taste, axis=1, keepdims=True) + 1e-6
        return np.einsum("ij,ij->i", offered, taste[owners(candidates.offsets)])

    def _close(self, recent: Packed, candidates: Packed) -> Array:
        example, item = owners(recent.offsets), recent.columns[ITEM]
        # An item that is newer than the table has no neighbours.
        starts, stops = (self.offsets.take(item + each, mode="clip") for each in (0, 1))
        index, offsets = ranges(starts, stops)
        event = owners(offsets)
        age = recent.offsets[example + 1] - np.arange(len(item))
        evidence = self.strengths[index] / age[event] ** _FADING
        pairs = example[event] << 32 | self.items[index]
        order = np.argsort(pairs)
        pairs, totals = pairs[order], np.append(0, np.cumsum(evidence[order]))
        wanted = owners(candidates.offsets) << 32 | candidates.columns[ITEM]
        total = totals[pairs.searchsorted(wanted, "right")] - totals[pairs.searchsorted(wanted)]
        return np.log1p(_GAIN * total, dtype=np.float32)
