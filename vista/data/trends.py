"""How much each item is being met, and liked, lately: over all users, as of a point in time."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pydantic import BaseModel, ConfigDict

from vista.data.columns import Array, Columns
from vista.data.schema import ITEM, TIME, Schema

_HALF_LIVES = np.array([1 / 64, 1 / 12, 1])  # As shares of the span.
_MOST_VALUES, _FEWEST_EDGES, _MOST_EDGES = 1 << 26, 8, 96
_PRIOR = 2.0  # Positives' worth of pull toward the overall rate.


class Span(BaseModel):
    """The stretch of time that a model trained on. It fixes that model's half-lives."""

    model_config = ConfigDict(frozen=True)

    start: int
    end: int

    @property
    def half_lives(self) -> Array:
        return _HALF_LIVES * max(self.end - self.start, 1)


def trend_width(schema: Schema) -> int:
    return len(_HALF_LIVES) * (2 + len(schema.tasks))


def decayed_sums(events: Columns, schema: Schema, span: Span, at: int) -> tuple[Array, Array]:
    """The items met, and their decayed events and positives, `[items, half-lives, 1 + tasks]`."""
    items, item = np.unique(events[ITEM], return_inverse=True)
    sums = np.empty((len(items), len(_HALF_LIVES), 1 + len(schema.tasks)))
    for scale, half_life in enumerate(span.half_lives):
        weight = np.exp2(np.minimum(events[TIME] - at, 0) / half_life)
        for kind, label in enumerate([1, *(events[name] for name in schema.label_columns)]):
            sums[:, scale, kind] = np.bincount(item, weight * label, len(items))
    return items, sums


def no_sums(rows: int, schema: Schema) -> Array:
    return np.zeros((rows, len(_HALF_LIVES), 1 + len(schema.tasks)), np.float32)


def trend_features(sums: Array) -> Array:
    """`[item rows, trend_width]`. Shares, which stay alike as the traffic grows."""
    count, hits = sums[..., :1], sums[..., 1:]
    total = count.sum(0) + 1e-9
    # The typical event's item has this much; items that died long ago do not dilute it.
    typical = np.square(count).sum(0) / total + 1e-9
    share = np.log1p(30 * count / typical) / 2
    lift = np.log((hits + _PRIOR) / (count * hits.sum(0) / total + _PRIOR)) * 2
    features = np.concatenate([share, count / (count + 3), lift], 2)
    return features.reshape(len(sums), -1).astype(np.float32)


@dataclass(frozen=True)
class Trends:
    edges: Array
    """Rising times. Entry `i` knows the events strictly before `edges[i]`."""
    features: Array
    """`[edges, item rows, trend_width]`."""
    lag: int = 0
    """In training, a row's trends are up to this old, as a snapshot's will be."""

    @classmethod
    def frozen(cls, features: Array) -> "Trends":
        return cls(np.zeros(1, np.int64), features[None])

    def as_of(self, time: int) -> Array:
        return self.features[self._entry(np.array(time))]

    def __call__(self, items: Array, time: Array, draws: Array | float = 0) -> Array:
        """`draws`, from 0 to 1, say how much of the lag each row suffers."""
        entry = self._entry(time - (np.asarray(draws) * self.lag).astype(np.int64))
        return self.features[entry, items * (items < self.features.shape[1])]

    @cached_property
    def debuts(self) -> Array:
        """For each item row, the last edge before its first event."""
        met = self.features[..., -self.features.shape[2] // len(_HALF_LIVES)] > 0
        return self.edges[np.where(met.any(0), met.argmax(0) - 1, -1)]

    def _entry(self, time: Array) -> Array:
        return np.maximum(np.searchsorted(self.edges, time, "right") - 1, 0)

    @classmethod
    def through(
        cls, parts: Iterable[Columns], schema: Schema, rows: int, span: Span, since: int
    ) -> "Trends":
        """Trends at evenly spaced times, and at `since`, where the held-out events begin."""
        count = np.clip(_MOST_VALUES // (rows * trend_width(schema)), _FEWEST_EDGES, _MOST_EDGES)
        edges = np.union1d(np.linspace(span.start, span.end, count).astype(np.int64), [since])
        sums = np.stack([no_sums(rows, schema)] * len(edges))
        names = (ITEM, TIME, *schema.label_columns)
        for events in parts:
            # Entry 0 stays empty, for the rows that come before every edge.
            entry = np.maximum(np.searchsorted(edges, events[TIME], "right"), 1)
            order = np.argsort(entry.astype(np.uint8), kind="stable")
            runs = np.split(order, np.cumsum(np.bincount(entry, minlength=len(edges))))
            for number, edge in enumerate(edges):
                part = {name: events[name][runs[number]] for name in names}
                items, added = decayed_sums(part, schema, span, edge)
                sums[number, items] += added
        for number, step in enumerate(np.diff(edges), 1):
            sums[number] += sums[number - 1] * np.exp2(-step / span.half_lives)[:, None]
        return cls(edges, np.stack([trend_features(each) for each in sums]), span.end - since)
