"""How often, how lately and with what outcome a user met a candidate's item, category or context.

The counts cover a fixed number of the user's last events, so their cost is bounded.
"""

import numpy as np

from vista.data.columns import Array, Columns
from vista.data.histories import elapsed
from vista.data.schema import ITEM, TIME, Schema


def counted_columns(schema: Schema) -> list[str]:
    owners = ("item",) if schema.own_history else ("item", "context")
    return [ITEM] + [
        f.column for f in schema.features if f.kind == "categorical" and f.owner in owners
    ]


def count_width(schema: Schema) -> int:
    return (1 + len(counted_columns(schema))) * (4 + 2 * len(schema.tasks))


class Counts:
    """Answers for any range of the packed events by binary search, after one sort per column."""

    def __init__(self, events: Columns, schema: Schema) -> None:
        self.schema, self.time = schema, events[TIME]
        self.size = size = len(self.time)
        labels = np.stack([events[name] for name in schema.label_columns], 1)
        self.running = {TIME: _running(labels)}
        self.keys = {}
        for name in counted_columns(schema):
            self.keys[name] = np.sort(events[name].astype(np.int64) * size + np.arange(size))
            self.running[name] = _running(labels[self.keys[name] % max(size, 1)])

    def __call__(self, candidates: Columns, starts: Array, stops: Array) -> Array:
        """`[candidates, count_width]`, each over its own events `start:stop`."""
        if self.size == 0:
            return np.zeros((len(starts), count_width(self.schema)), np.float32)
        parts = self._describe(TIME, starts, stops, stops - 1, candidates, stops)
        for name, keys in self.keys.items():
            base = candidates[name].astype(np.int64) * self.size
            low = keys.searchsorted(base + starts)
            # Unknown values are not one value.
            high = np.where(candidates[name] > 0, keys.searchsorted(base + stops), low)
            parts += self._describe(name, low, high, keys[high - 1] - base, candidates, stops)
        return np.concatenate(parts, 1, dtype=np.float32)

    def _describe(
        self, name: str, low: Array, high: Array, last: Array, candidates: Columns, stops: Array
    ) -> list[Array]:
        count = (high - low)[:, None]
        met = high > low
        last = last * met
        hits = self.running[name][high] - self.running[name][low]
        ago = elapsed(candidates[TIME], self.time[last], self.schema)
        ago = np.log1p(ago / (3600 if self.schema.clock else 1))
        lately = np.stack([met, ago / 4, np.log1p(stops - last) / 4], 1) * met[:, None]
        return [lately, np.log1p(np.concatenate([count, hits, count - hits], 1)) / 2]


def _running(labels: Array) -> Array:
    running = np.zeros((len(labels) + 1, labels.shape[1]), np.int32)
    np.cumsum(labels, 0, out=running[1:])
    return running
