"""Each item's recent traffic and label rates, over all users, as of a point in time."""

from collections.abc import Iterable

import numpy as np

from vista.data.columns import Array, Columns, take
from vista.data.schema import ITEM, TIME
from vista.data.signals.base import Candidates, ItemTable, Signal

_HALF_LIVES = np.array([1 / 64, 1 / 12, 1])  # As shares of the span.
_MOST_VALUES, _FEWEST_EDGES, _MOST_EDGES = 1 << 26, 8, 96
_PRIOR = 2.0  # Positives' worth of pull toward the overall rate.


class Trends(Signal):
    name, keeps_table = "trends", True

    @property
    def enabled(self) -> bool:
        return self.span is not None

    @property
    def width(self) -> int:
        return len(_HALF_LIVES) * (2 + len(self.schema.tasks))

    def features(self, index: Columns, candidates: Candidates) -> Array:
        assert candidates.table_rows is not None
        return candidates.table_rows

    def collect(self, events: Columns, newest: int) -> tuple[Array, Array]:
        """The items, and their decayed events and positives, `[items, half-lives, 1 + tasks]`."""
        items, item = np.unique(events[ITEM], return_inverse=True)
        sums = np.empty((len(items), *self._shape))
        for scale, half_life in enumerate(self._half_lives):
            weight = np.exp2(np.minimum(events[TIME] - newest, 0) / half_life)
            for kind, label in enumerate([1, *self.schema.positives(events).T]):
                sums[:, scale, kind] = np.bincount(item, weight * label, len(items))
        return items, sums

    def merge(self, total: Array | None, part: tuple[Array, Array], rows: int) -> Array:
        total = np.zeros((rows, *self._shape), np.float32) if total is None else total
        total[part[0]] += part[1]
        return total

    def table(self, total: Array) -> Array:
        """Shares, which stay alike as the traffic grows."""
        count, hits = total[..., :1], total[..., 1:]
        events = count.sum(0) + 1e-9
        # The typical event's item has this much; items that died long ago do not dilute it.
        typical = np.square(count).sum(0) / events + 1e-9
        share = np.log1p(30 * count / typical) / 2
        lift = np.log((hits + _PRIOR) / (count * hits.sum(0) / events + _PRIOR)) * 2
        features = np.concatenate([share, count / (count + 3), lift], 2)
        return features.reshape(len(total), -1).astype(np.float32)

    def replay(self, parts: Iterable[Columns], rows: int, since: int) -> ItemTable:
        span = self.span
        assert span
        count = np.clip(_MOST_VALUES // (rows * self.width), _FEWEST_EDGES, _MOST_EDGES)
        edges = np.union1d(np.linspace(span.start, span.end, count).astype(np.int64), [since])
        sums = np.zeros((len(edges), rows, *self._shape), np.float32)
        for events in parts:
            events = {name: events[name] for name in (ITEM, TIME, *self.schema.label_columns)}
            # Entry 0 stays empty, for the rows that come before every edge.
            entry = np.maximum(np.searchsorted(edges, events[TIME], "right"), 1)
            order = np.argsort(entry.astype(np.uint8), kind="stable")
            runs = np.split(order, np.cumsum(np.bincount(entry, minlength=len(edges))))
            for number, edge in enumerate(edges):
                self.merge(sums[number], self.collect(take(events, runs[number]), edge), rows)
        for number, step in enumerate(np.diff(edges), 1):
            sums[number] += sums[number - 1] * np.exp2(-step / self._half_lives)[:, None]
        return ItemTable(edges, np.stack([self.table(each) for each in sums]), span.end - since)

    @property
    def _half_lives(self) -> Array:
        assert self.span
        return _HALF_LIVES * max(self.span.end - self.span.start, 1)

    @property
    def _shape(self) -> tuple[int, int]:
        return len(_HALF_LIVES), 1 + len(self.schema.tasks)


def debuts(trends: ItemTable) -> Array:
    """For each item row, the last edge before its first event."""
    exists = trends.values[..., -trends.values.shape[2] // len(_HALF_LIVES)] > 0
    return trends.edges[np.where(exists.any(0), exists.argmax(0) - 1, -1)]
