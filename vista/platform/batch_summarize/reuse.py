"""What a refresh can take from the last snapshot, and which users it has to read."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from vista.data.columns import Array, Columns, contiguous, from_arrow, index_in
from vista.data.histories import Digests, Histories, row_digests
from vista.data.schema import APPEND, TIME, USER
from vista.files import Location
from vista.store.prepared.dataset import Dataset
from vista.store.prepared.segments import Index
from vista.store.snapshots.snapshot import PartReader, Snapshot
from vista.store.versioning.formats import Damaged, verify


@contextmanager
def not_needed() -> Iterator[None]:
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
        with not_needed():
            verify(self.file, *previous.manifest.accepted(name))
        self.reader = PartReader(stack.enter_context(self.file.open(seeks=True)))
        names = [each for each in ("events", "digest", "last_time") if each in self.schema.names]
        table = self.reader.file.read([USER, *names])
        self.users = contiguous(table[USER])
        self.columns = {each: from_arrow(table[each]) for each in names}

    @property
    def schema(self) -> pa.Schema:
        return self.reader.file.schema_arrow

    def rows_of(self, users: pa.Array) -> Array:
        """-1 for a user who has none."""
        return index_in(users, self.users)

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
    """Whether the item tables need only the new events."""
    keeps_tables: bool
    recleaned: bool
    """Whether stored events are now read differently."""

    @classmethod
    def of(cls, previous: Snapshot, dataset: Dataset, files: Sequence[str]) -> "Since | None":
        """None where only the histories can tell what has changed. `files` resume item tables."""
        old, new = previous.manifest, dataset.manifest
        if old.append is None or dataset.until is not None or dataset.schema.own_history:
            return None
        if old.append >= new.append and old.data_version != dataset.version:
            return None
        with not_needed():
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
        resumes &= all(name in old.checksums for name in files)
        features = bool(changed & logged), bool(changed - logged)
        recleaned = old.append < new.cleaned_since
        resumes &= not recleaned
        return cls(old.append, old.newest_time, *features, resumes, bool(files), recleaned)

    def unchanged(self, index: Index, old: OldPart) -> tuple[Array, Array]:
        """Which users have nothing new of their own, and which users' events have to be read."""
        rows = old.rows_of(index.users)
        # Cleaning may have left some out. If the last is among them, the clock may yet reach it.
        whole = (old.at("events", rows) == index.lengths) | (
            old.at("last_time", rows) == index.last
        )
        same = (index.changed <= self.append) & whole & (rows >= 0)
        needed = ~same | self.joined_features | (index.incomplete & self.logged_features)
        needed |= self.recleaned
        if self.keeps_tables:
            needed |= (old.at("last_time", rows) > self.newest_time) | (not self.resumes_tables)
        return same, needed

    def uncounted(self, events: Columns) -> Array:
        """Which events the item tables have yet to take in."""
        new = (events[APPEND] > self.append) | (events[TIME] > self.newest_time)
        return new | (not self.resumes_tables)
