"""What a refresh can take from the last snapshot, and which users it has to read."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import safetensors.numpy

from vista.data.columns import Array, Columns, contiguous, from_arrow, take
from vista.data.histories import Digests, Histories, row_digests
from vista.data.schema import APPEND, TIME, USER
from vista.data.signals import Signals
from vista.files import Location
from vista.store.prepared.dataset import Dataset
from vista.store.prepared.segments import Index
from vista.store.snapshots.snapshot import PartReader, Snapshot
from vista.store.versioning.formats import Damaged, read_verified, verify


@contextmanager
def _not_needed() -> Iterator[None]:
    try:
        yield
    except Damaged as error:
        raise Damaged(f"{error} `vista summarize --full` does without it.") from error


class OldPart:
    """A file of the last snapshot, with a row for some users. It has none if it is not there."""

    def __init__(self, previous: Snapshot | None, name: str, stack: ExitStack) -> None:
        self.file: Location | None = None
        self.users = pa.array([], pa.large_string())
        self.columns: Columns = {}
        if previous is None or name not in previous.manifest.checksums:
            return
        self.file = previous.folder / name
        with _not_needed():
            verify(self.file, *previous.manifest.accepted(name))
        self.reader = PartReader(stack.enter_context(self.file.open(seeks=True)))
        names = [each for each in ("events", "digest", "last_time") if each in self.schema.names]
        table = self.reader.columns([USER, *names])
        self.users = contiguous(table[USER])
        self.columns = {each: from_arrow(table[each]) for each in names}

    @property
    def schema(self) -> pa.Schema:
        return self.reader.file.schema_arrow

    def rows_of(self, users: pa.Array) -> Array:
        """-1 for a user who has none."""
        return pc.index_in(users, self.users).fill_null(-1).to_numpy()

    def at(self, name: str, rows: Array) -> Array:
        """A column's values, with -1 for row -1."""
        return np.append(self.columns.get(name, rows[:0]), -1)[rows]

    def beginnings(self, histories: Histories, digests: Digests) -> Array:
        """Each user's row, if it was made from a beginning of their history; otherwise -1."""
        rows = self.rows_of(histories.users)
        events = self.at("events", rows)
        users = np.flatnonzero((rows >= 0) & (events <= histories.events.lengths))
        users = users[digests.of(users, events[users]) == self.at("digest", rows[users])]
        found = np.full(len(rows), -1)
        found[users] = rows[users]
        return found


@dataclass(frozen=True)
class Since:
    """How the prepared data has changed since the last snapshot, as far as all users go."""

    append: int
    newest_time: int
    logged_features: bool
    """Whether a known item has a new value of a feature that events carry, or may lack."""
    joined_features: bool
    """Whether one has a new value of a feature that only the catalog has."""
    resumes_tables: bool
    """Whether the signals' item tables need only the new events."""
    keeps_tables: bool

    @classmethod
    def of(cls, previous: Snapshot, dataset: Dataset, signals: Signals) -> "Since | None":
        """None where only the histories themselves can tell what has changed."""
        old, new = previous.manifest, dataset.manifest
        if old.append is None or dataset.until is not None or dataset.schema.own_history:
            return None
        if old.append >= new.append and old.data_version != dataset.version:
            return None
        with _not_needed():
            before = previous.read("catalog/items.parquet")
        changed = {
            name
            for name, values in dataset.catalog.items.items()
            if not np.array_equal(
                row_digests({name: from_arrow(before[name])}),
                row_digests({name: values[: len(before)]}),
            )
        }
        logged = {f.column for f in dataset.schema.features_of("item") if not f.joined}
        resumes = old.append >= new.grown_since and old.newest_time <= new.newest_time
        resumes &= all(_total_name(each.name) in old.checksums for each in signals.with_tables)
        features = bool(changed & logged), bool(changed - logged)
        return cls(old.append, old.newest_time, *features, resumes, bool(signals.with_tables))

    def unchanged(self, index: Index, old: OldPart) -> tuple[Array, Array]:
        """Which users have nothing new of their own, and which users' events have to be read."""
        rows = old.rows_of(index.users)
        same = (index.changed <= self.append) & (old.at("events", rows) == index.lengths)
        needed = ~same | self.joined_features | (index.incomplete & self.logged_features)
        if self.keeps_tables:
            needed |= (old.at("last_time", rows) > self.newest_time) | (not self.resumes_tables)
        return same, needed

    def uncounted(self, events: Columns) -> Columns:
        """The events that the item tables have yet to take in."""
        if not self.resumes_tables:
            return events
        return take(events, (events[APPEND] > self.append) | (events[TIME] > self.newest_time))

    def totals(self, previous: Snapshot, dataset: Dataset, signals: Signals) -> dict[str, Any]:
        """What the item tables start from, as of the data's newest time."""
        totals, elapsed = {}, dataset.manifest.newest_time - self.newest_time
        for signal in signals.with_tables if self.resumes_tables else ():
            name = _total_name(signal.name)
            with _not_needed():
                content = read_verified(previous.folder / name, previous.manifest.checksums[name])
            arrays = safetensors.numpy.load(content)
            part = signal.aged(tuple(arrays[str(at)] for at in range(len(arrays))), elapsed)
            totals[signal.name] = signal.merge(None, part, len(dataset.catalog.popularity))
        return totals


def write_totals(totals: Mapping[str, Any], signals: Signals, folder: Location) -> dict[str, str]:
    """For the next refresh to go on from. Returns the checksums."""
    checksums = {}
    for signal in (each for each in signals.with_tables if each.ages):
        arrays = {str(at): array for at, array in enumerate(totals[signal.name])}
        (folder / _total_name(signal.name)).write_bytes(content := safetensors.numpy.save(arrays))
        checksums[_total_name(signal.name)] = hashlib.sha256(content).hexdigest()
    return checksums


def _total_name(signal: str) -> str:
    return f"states/{signal}.safetensors"
