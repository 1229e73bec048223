"""A sparse table of the items that users take soon before or after each item.

Embeddings of a few dozen numbers blur rare pairs, which a table keeps exactly. No gradient passes
through it: on the events that it was counted from, it would give the answer away.
"""

from dataclasses import dataclass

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
    weights: Array
    """What the evidence is multiplied by. Validation tries several, and a model keeps one."""

    @classmethod
    def count(cls, user: Array, item: Array, most: int, weights: Array) -> "Neighbours":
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
        return cls(offsets, *values, weights.astype(np.float32))

    def logits(self, recent: Packed, candidates: Packed) -> Array:
        """What the recent events add to each candidate's logit, `[candidates, weights]`."""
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
        return np.log1p(_GAIN * total, dtype=np.float32)[:, None] * self.weights
