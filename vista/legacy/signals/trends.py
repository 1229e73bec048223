"""Each item's recent traffic and label rates, over all users, as of a point in time."""

import os
import tempfile
from collections.abc import Iterable, Iterator

import numpy as np

from vista.data.columns import Array, Columns, offsets_of
from vista.data.schema import ITEM, TIME
from vista.files import scratch
from vista.legacy.signals.base import Candidates, ItemTable, Signal, Workers

_OF_SPAN = np.array([1 / 64, 1 / 12, 1])  # Half-lives, as shares of the span.
_OF_LIFETIME = np.array([1 / 4, 1, 6])  # For short-lived items, in place of the first two.
_MOST_VALUES, _FEWEST_EDGES, _MOST_EDGES = 1 << 26, 8, 96
_CHUNK = 1 << 17  # Items at a time, which bounds the temporary arrays.
_PRIOR = 2.0  # Positives' worth of pull toward the overall rate.

Sums = tuple[Array, Array]
"""Decayed events and positives, `[items, half-lives, 1 + tasks]`, and ages; -1 for none."""


class Trends(Signal):
    name, keeps_table, ages = "trends", True, True

    @property
    def enabled(self) -> bool:
        return self.span is not None

    @property
    def width(self) -> int:
        return self.table_width + 2 * bool(self._lifetime)

    @property
    def table_width(self) -> int:
        return len(self._half_lives) * (2 + len(self.schema.tasks)) + 2 * bool(self._lifetime)

    def features(self, index: Columns, candidates: Candidates) -> Array:
        rows, span = candidates.table_rows, self.span
        assert rows is not None
        if not (span and span.lifetime and span.refresh):
            return rows
        # Short-lived items go on ageing after the snapshot. Training saw none older than this.
        assert candidates.table_ages is not None
        stale = np.minimum(candidates.table_ages, 2 * span.refresh) / span.lifetime
        age = np.log(np.exp(3 * rows[:, -1]) + 4 * stale) / 3
        return np.column_stack([rows, np.log1p(4 * stale) / 2, age]).astype(np.float32)

    def collect(self, events: Columns, newest: int) -> tuple[Array, Sums]:
        items, item = np.unique(events[ITEM], return_inverse=True)
        sums, ages = self._empty(len(items), np.float64)
        for scale, half_life in enumerate(self._half_lives):
            weight = np.exp2(np.minimum(events[TIME] - newest, 0) / half_life)
            for kind, label in enumerate([1, *self.schema.strengths(events).T]):
                sums[:, scale, kind] = np.bincount(item, weight * label, len(items))
        np.maximum.at(ages, item, np.maximum(newest - events[TIME], 0))
        return items, (sums, ages)

    def aged(self, total: Sums, elapsed: int) -> tuple[Array, Sums]:
        sums, ages = total
        faded = sums * np.exp2(-elapsed / self._half_lives)[:, None]
        return np.arange(len(ages)), (faded, np.where(ages < 0, ages, ages + elapsed))

    def merge(self, total: Sums | None, part: tuple[Array, Sums], rows: int) -> Sums:
        (sums, ages), (items, added) = total or self._empty(rows), part
        sums[items] += added[0]
        ages[items] = np.maximum(ages[items], added[1])
        return sums, ages

    def table(self, total: Sums) -> Array:
        return np.concatenate(list(self._rows(total)))

    def _rows(self, total: Sums) -> Iterator[Array]:
        """The table, in chunks. It holds shares, which stay alike as the traffic grows."""
        chunks = [(total[0][at], total[1][at]) for at in _chunks(len(total[0]))]
        events = sum(sums[..., :1].sum(0) for sums, _ in chunks) + 1e-9
        positives = sum(sums[..., 1:].sum(0) for sums, _ in chunks)
        # The typical event's item has this much; items that died long ago do not dilute it.
        typical = sum(np.square(sums[..., :1]).sum(0) for sums, _ in chunks) / events + 1e-9
        for sums, ages in chunks:
            count, hits = sums[..., :1], sums[..., 1:]
            share = np.log1p(30 * count / typical) / 2
            lift = np.log((hits + _PRIOR) / (count * positives / events + _PRIOR)) * 2
            features = np.concatenate([share, count / (count + 3), lift], 2).reshape(len(sums), -1)
            if self._lifetime:
                age = np.log1p(4 * np.maximum(ages, 0) / self._lifetime) / 3
                features = np.column_stack([features, ages < 0, age])
            yield features.astype(np.float32)

    def replay(
        self, parts: Iterable[Columns], rows: int, since: int, workers: Workers
    ) -> ItemTable:
        span = self.span
        assert span
        wanted = 4 * (span.end - span.start) // span.refresh if span.refresh else 0
        count = min(_MOST_VALUES // (rows * self.table_width), max(wanted, _MOST_EDGES), 1 << 15)
        edges = np.linspace(span.start, span.end, max(count, _FEWEST_EDGES)).astype(np.int64)
        edges = np.union1d(edges, [since])
        totals = self._totals(parts, rows, edges, workers)
        values = mapped(workers, (chunk for total in totals for chunk in self._rows(total)))
        lag = 2 * span.refresh if span.refresh else span.end - since
        return ItemTable(edges, values.reshape(len(edges), rows, -1), lag)

    def _totals(
        self, parts: Iterable[Columns], rows: int, edges: Array, workers: Workers
    ) -> Iterator[Sums]:
        """The sums over all workers at each edge in turn. Each overwrites the one before."""
        total = sums, ages = self._empty(rows)
        steps = np.diff(edges, prepend=edges[0])
        for edge, step, runs in zip(edges, steps, self._between(edges, parts), strict=True):
            own = self._empty(rows)
            for events in runs:
                self.merge(own, self.collect(events, edge), rows)
            fading = np.exp2(-step / self._half_lives)[:, None]
            for at in _chunks(rows):
                sums[at] = workers.reduce(own[0][at], np.add) + sums[at] * fading
                newer = workers.reduce(own[1][at], np.maximum)
                ages[at] = np.where(ages[at] >= 0, ages[at] + step, newer)
            del own
            yield total

    def _between(self, edges: Array, parts: Iterable[Columns]) -> Iterator[Iterator[Columns]]:
        """For each edge, each part's events since the edge before. They wait in a file."""
        names, places = (ITEM, TIME, *self.schema.label_columns), []
        with tempfile.TemporaryFile(dir=scratch()) as file:
            for events in parts:
                # Entry 0 stays empty, for the rows that come before every edge.
                entry = np.maximum(np.searchsorted(edges, events[TIME], "right"), 1)
                order = np.argsort(entry.astype(np.uint16), kind="stable")
                records = np.rec.fromarrays([events[name][order] for name in names])
                bounds = offsets_of(np.bincount(entry, minlength=len(edges)))
                places.append((records.dtype, file.tell() + bounds * records.itemsize))
                file.write(records.tobytes())

            def runs(entry: int) -> Iterator[Columns]:
                for dtype, bounds in places:
                    file.seek(bounds[entry])
                    run = np.frombuffer(file.read(bounds[entry + 1] - bounds[entry]), dtype)
                    yield {name: run[f"f{field}"] for field, name in enumerate(names)}

            yield from map(runs, range(len(edges)))

    def popularity(self, values: Array) -> Array:
        """From table rows, a number that rises with each item's recent traffic."""
        return values[..., 2 + len(self.schema.tasks)]

    def debuts(self, table: ItemTable) -> Array:
        """For each item row, the last edge before its first event."""
        exists = table.values[..., (len(self._half_lives) - 1) * (2 + len(self.schema.tasks))] > 0
        return table.edges[np.where(exists.any(0), exists.argmax(0) - 1, -1)]

    @property
    def _lifetime(self) -> int | None:
        return self.span.lifetime if self.span else None

    @property
    def _half_lives(self) -> Array:
        assert self.span
        of_span = _OF_SPAN * max(self.span.end - self.span.start, 1)
        return np.append(_OF_LIFETIME * self._lifetime, of_span[-1]) if self._lifetime else of_span

    def _empty(self, rows: int, dtype: type = np.float32) -> Sums:
        shape = rows, len(self._half_lives), 1 + len(self.schema.tasks)
        return np.zeros(shape, dtype), np.full(rows, -1)


def _chunks(rows: int) -> list[slice]:
    return [slice(start, start + _CHUNK) for start in range(0, rows, _CHUNK)]


def item_lifetime(events: Columns) -> int:
    """The median time from an item's first event to its others."""
    items, item = np.unique(events[ITEM], return_inverse=True)
    first = np.full(len(items), np.iinfo(np.int64).max)
    np.minimum.at(first, item, events[TIME])
    ages = events[TIME] - first[item]
    return int(np.median(ages[ages > 0])) if ages.any() else np.iinfo(np.int64).max


def mapped(workers: Workers, chunks: Iterable[Array]) -> Array:
    """The float32 chunks, which every worker has, end to end in a file that a node shares."""
    with tempfile.NamedTemporaryFile(dir=scratch()) as own:
        # The first that a worker can see is that of its node's first worker.
        path = next(filter(os.path.exists, workers.gather(own.name)))
        for chunk in chunks:
            if path == own.name:
                own.write(chunk.tobytes())
        own.flush()
        workers.gather(None)
        values = np.asarray(np.memmap(path, np.float32, "r"))
        workers.gather(None)  # The file loses its name only once all have opened it.
    return values
