"""How often, how lately and with what labels a user interacted with a candidate's item or category.

The counts cover a fixed number of the user's last events, so their cost is bounded.
"""

from collections.abc import Iterator

import numpy as np

from vista.data.columns import Array, Columns
from vista.data.histories import elapsed
from vista.data.schema import ITEM, TIME, Schema
from vista.legacy.signals.base import Candidates, Signal


class Counts(Signal):
    name = "counts"

    @property
    def enabled(self) -> bool:
        return self.config.counted > 0

    @property
    def width(self) -> int:
        tasks = len(self.schema.tasks)
        window = 2 + tasks * (not self.schema.positives_only)
        columns = 1 + len(self.kept_columns)
        return columns * (4 + 2 * tasks) + window * len(self.config.count_windows)

    @property
    def kept_events(self) -> int:
        return self.config.counted

    @property
    def kept_columns(self) -> list[str]:
        owners = ("item",) if self.schema.own_history else ("item", "context")
        features = (f for f in self.schema.features if f.owner in owners)
        return [ITEM, *(f.column for f in features if f.kind == "categorical")]

    def index(self, events: Columns) -> "_Index":
        return _Index(events, self.schema, self.kept_columns)

    def features(self, index: "_Index", candidates: Candidates) -> Array:
        if index.size == 0:
            return np.zeros((len(candidates.start), self.width), np.float32)
        arguments = candidates.columns, candidates.start, candidates.stop
        lately = index.lately(*arguments, self.config.count_windows)
        return np.column_stack([index.counts(*arguments), *lately]).astype(np.float32)


class _Index:
    """Answers for any range of the packed events by binary search, after one sort per column."""

    def __init__(self, events: Columns, schema: Schema, names: list[str]) -> None:
        self.schema, self.time = schema, events[TIME]
        self.size = size = len(self.time)
        labels = schema.strengths(events)
        self.running = {TIME: _running(labels)}
        self.keys = {}
        for name in names:
            self.keys[name] = np.sort(events[name].astype(np.int64) * size + np.arange(size))
            self.running[name] = _running(labels[self.keys[name] % max(size, 1)])

    def counts(self, candidates: Columns, starts: Array, stops: Array) -> Array:
        parts = self._describe(TIME, starts, stops, stops - 1, candidates, stops)
        for name, keys in self.keys.items():
            base = candidates[name].astype(np.int64) * self.size
            low = keys.searchsorted(base + starts)
            # Unknown values are not one value.
            high = np.where(candidates[name] > 0, keys.searchsorted(base + stops), low)
            parts += self._describe(name, low, high, keys[high - 1] - base, candidates, stops)
        return np.concatenate(parts, 1, dtype=np.float32)

    def lately(
        self, candidates: Columns, starts: Array, stops: Array, windows: tuple[int, ...]
    ) -> Iterator[Array]:
        """For each window: the item's count in it, its reach in time, and any labels' rates."""
        keys, base = self.keys[ITEM], candidates[ITEM].astype(np.int64) * self.size
        for window in windows:
            first = np.maximum(starts, stops - window)
            count = keys.searchsorted(base + stops) - keys.searchsorted(base + first)
            yield np.log1p(count * (candidates[ITEM] > 0)) / 2
            yield self._ago(candidates, np.minimum(first, self.size - 1)) / 4 * (first < stops)
            if not self.schema.positives_only:
                hits = self.running[TIME][stops] - self.running[TIME][first]
                yield np.log((hits + 1) / ((stops - first)[:, None] - hits + 1)) / 2

    def _ago(self, candidates: Columns, events: Array) -> Array:
        ago = elapsed(candidates[TIME], self.time[events], self.schema)
        return np.log1p(ago / (3600 if self.schema.clock else 1))

    def _describe(
        self, name: str, low: Array, high: Array, last: Array, candidates: Columns, stops: Array
    ) -> list[Array]:
        count = (high - low)[:, None]
        seen = high > low
        last = last * seen
        hits = self.running[name][high] - self.running[name][low]
        ago = self._ago(candidates, last)
        lately = np.stack([seen, ago / 4, np.log1p(stops - last) / 4], 1) * seen[:, None]
        return [lately, np.log1p(np.concatenate([count, hits, count - hits], 1)) / 2]


def _running(labels: Array) -> Array:
    running = np.zeros(
        (len(labels) + 1, labels.shape[1]), np.int32 if labels.dtype == bool else np.float64
    )
    np.cumsum(labels, 0, out=running[1:])
    return running
