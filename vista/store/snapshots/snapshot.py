"""A snapshot: every user's summary as Parquet, with the catalog needed to rank against it."""

import hashlib
import io
import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from vista.data.columns import (
    Array,
    Columns,
    columns_under,
    from_arrow,
    lengths_of,
    offsets_of,
    to_arrow,
    widen,
)
from vista.data.hashing import combine, hash_ids
from vista.data.histories import Digests, Packed
from vista.data.logs.layout import Layout
from vista.data.schema import USER
from vista.files import Location
from vista.models.inputs import TOKEN
from vista.store.versioning.formats import Manifest, read_verified, verify

UNKNOWN_USER = "unknown-user.parquet"
"""One row, with the summary of an empty history."""
SEEN, SUMS = "seen", "sums"
"""The tables of a user's state: their rising item rows, and their `UserSums`."""


def part_name(bucket: int) -> str:
    return f"summaries/part-{bucket:05d}.parquet"


def state_name(bucket: int) -> str:
    return f"states/part-{bucket:05d}.parquet"


class SnapshotManifest(Manifest):
    FORMAT = 3

    model_version: str
    data_version: str
    layout: Layout
    seeds: int
    dim: int
    rows: int
    bucket_rows: list[int]
    newest_time: int
    created: float
    """Seconds since 1970."""
    checksums: dict[str, str]
    """SHA-256 of every other file in the snapshot."""
    append: int | None = None
    """The prepared data's, if it was made from all of that. A refresh reads what came after."""
    superseded: dict[str, str] = {}  # noqa: RUF012
    """While `vista forget` replaces a file, the checksum that it had, which is accepted too."""

    @property
    def buckets(self) -> int:
        return len(self.bucket_rows)

    @property
    def cutoff(self) -> int:
        """The snapshot holds the events strictly before this time."""
        return self.newest_time + 1

    def accepted(self, name: str) -> tuple[str, ...]:
        return self.checksums[name], self.superseded.get(name, self.checksums[name])

    @property
    def age_seconds(self) -> float:
        return max(time.time() - self.created, 0)


@dataclass(frozen=True)
class Summaries:
    """Some rows of a snapshot. Users stand in order of their hash, across all its parts."""

    users: pa.Array
    events: Array
    last_time: Array
    digest: Array
    """Of the history that was summarized."""
    values: Array
    """int8, `[users, seeds * dim]`."""
    scale: Array
    recent: Packed
    profiles: Columns
    state: dict[str, Packed] = field(default_factory=dict)
    """Any further tables that the model keeps for each user."""

    def to_table(self) -> pa.Table:
        arrays = {
            USER: self.users,
            "events": self.events,
            "last_time": self.last_time,
            "digest": self.digest,
            "summary": to_arrow(self.values),
            "scale": to_arrow(self.scale),
        }
        for table, rows in {"recent": self.recent, **self.state}.items():
            for name, values in rows.columns.items():
                arrays[f"{table}/{name}"] = to_arrow(values, rows.offsets)
        return pa.table(arrays | {f"profile/{n}": to_arrow(v) for n, v in self.profiles.items()})

    def fingerprints(self) -> Array:
        """32 bits for each row, from all that a server reads of it."""
        users, recent = np.arange(len(self.users)), self.recent
        columns = {"summary": self.values, "scale": self.scale} | self.profiles
        single = Packed(columns, np.arange(len(users) + 1))
        tables = single, recent, *(self.state[name] for name in sorted(self.state))
        parts = (Digests(rows, sorted(rows.columns)).of(users, rows.lengths) for rows in tables)
        whole = combine(hash_ids(self.users), self.events, self.last_time, *parts)
        return (whole >> np.uint64(32)).astype(np.int64)

    @classmethod
    def from_batch(cls, batch: pa.RecordBatch) -> "Summaries":
        """Views of the batch's memory."""
        tables = {}
        for name in batch.column_names:
            table, slash, _ = name.partition("/")
            if slash and table != "profile" and table not in tables:
                offsets = offsets_of(lengths_of(batch[name]))
                tables[table] = Packed(columns_under(table, batch), offsets)
        return cls(
            batch[USER],
            from_arrow(batch["events"]),
            from_arrow(batch["last_time"]),
            from_arrow(batch["digest"]),
            from_arrow(batch["summary"]),
            from_arrow(batch["scale"]),
            tables.pop("recent"),
            columns_under("profile", batch),
            tables,
        )


@dataclass(frozen=True)
class Snapshot:
    folder: Location
    manifest: SnapshotManifest

    @classmethod
    def open(cls, folder: Location) -> "Snapshot":
        return cls(folder, SnapshotManifest.read(folder))

    def parquet(self, name: str) -> pq.ParquetFile:
        """One of its files, checked and in memory."""
        content = read_verified(self.folder / name, *self.manifest.accepted(name))
        return pq.ParquetFile(pa.BufferReader(content))

    def read(self, name: str, columns: list[str] | None = None) -> pa.Table:
        return self.parquet(name).read(columns)

    def summaries(self, bucket: int) -> Iterator[Summaries]:
        """A bucket's rows, a row group at a time."""
        if part_name(bucket) in self.manifest.checksums:
            yield from map(Summaries.from_batch, row_groups(self.parquet(part_name(bucket))))


def row_groups(file: pq.ParquetFile) -> Iterator[pa.RecordBatch]:
    for group in range(file.num_row_groups):
        yield from file.read_row_group(group).combine_chunks().to_batches()


VALUES = np.int8
_TOKEN_SCALE = "scale"


def quantize(tokens: Array, dtype: type = VALUES) -> tuple[Array, Array]:
    """`[..., dim]` floats to integer values, and one float32 scale per token."""
    scale = np.abs(tokens).max(-1) / np.float32(np.iinfo(dtype).max)
    values = np.rint(tokens / np.maximum(scale, np.finfo(np.float32).tiny)[..., None])
    return values.astype(dtype), scale


def stored_tokens(tokens: Array) -> Columns:
    """Recent events' items as a row keeps them, whose size does not depend on their features."""
    return dict(zip((TOKEN, _TOKEN_SCALE), quantize(tokens, np.int16), strict=True))


def with_float_tokens(events: Columns) -> Columns:
    if TOKEN not in events:
        return events
    return events | {TOKEN: dequantize(events[TOKEN], events[_TOKEN_SCALE])}


def dequantize(values: Array, scale: Array) -> Array:
    return values * scale[..., None]


class _Hashing(io.RawIOBase):
    def __init__(self, out: IO[bytes]) -> None:
        self.out, self.digest = out, hashlib.sha256()

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self.digest.update(data)
        return self.out.write(data)


class PartWriter:
    """Writes tables as row groups of one Parquet file, which exists only if any came."""

    def __init__(self, file: Location, stack: ExitStack) -> None:
        self.file, self.stack = file, stack
        self.writer: Any = None
        self.out: _Hashing | None = None

    @property
    def checksum(self) -> str | None:
        """Once the stack has closed: of the bytes that were sent, whatever the storage kept."""
        return self.out.digest.hexdigest() if self.out else None

    def write(self, table: pa.Table) -> None:
        if len(table) == 0:
            return
        if self.writer is None:
            self.out = _Hashing(self.stack.enter_context(self.file.create()))
            # Parquet widens int8 to 32 bits, and its dictionary narrows them again.
            writer = pq.ParquetWriter(
                self.out,
                table.schema,
                compression="none",
                use_dictionary=["summary.list.element"],
                write_statistics=[USER],
                write_batch_size=1 << 14,
            )
            self.writer = self.stack.enter_context(writer)
        self.writer.write_table(table, row_group_size=len(table))

    def copy(self, source: Location) -> None:
        """In place of any tables, the bytes of another such file."""
        self.out = _Hashing(self.stack.enter_context(self.file.create()))
        with source.open() as content:
            shutil.copyfileobj(content, self.out, 1 << 22)


class PartReader:
    """Reads chosen rows of a part, and only the row groups that hold them."""

    def __init__(self, source: Any) -> None:
        self.file = pq.ParquetFile(source)
        groups = range(self.file.num_row_groups)
        self.bounds = offsets_of([self.file.metadata.row_group(g).num_rows for g in groups])
        self._held: dict[int, pa.Table] = {}

    def groups(self, rows: Array) -> tuple[pa.Table, Array]:
        """The row groups that hold these rows, and where each row is in them."""
        group = np.searchsorted(self.bounds, rows, "right") - 1
        groups, place = np.unique(group, return_inverse=True)
        # Rows are asked for in order, so the next call is likely to begin in one of these.
        self._held = {g: table for g, table in self._held.items() if g in groups}
        for number in set(groups.tolist()) - self._held.keys():
            self._held[number] = self.file.read_row_group(number)
        starts = offsets_of(np.diff(self.bounds)[groups])
        table = pa.concat_tables([self._held[number] for number in groups])
        return table, starts[place] + rows - self.bounds[group]

    def rows(self, rows: Array, names: list[str] | None = None) -> pa.Table:
        table, places = self.groups(rows)
        return table.select(names or table.column_names).take(places)


def as_wide_as(table: pa.Table, other: pa.Schema) -> pa.Table:
    """Pad the multi-valued columns that are wider in other rows of the same model."""
    for number, own in enumerate(table.schema):
        if (theirs := other.field(own.name).type) != own.type:
            nested = pa.types.is_large_list(theirs)
            width = (theirs.value_type if nested else theirs).list_size
            values = widen(from_arrow(table[number]), width)
            offsets = offsets_of(lengths_of(table[number])) if nested else None
            table = table.set_column(number, own.name, to_arrow(values, offsets))
    return table


def read_back(
    folder: Location, bucket: int, writers: Sequence[PartWriter]
) -> tuple[int, dict[str, str]]:
    """Check that the storage holds what was sent. Returns the part's rows, and the checksums."""
    checksums, rows = {}, 0
    for writer in writers:
        if writer.checksum:
            verify(writer.file, writer.checksum)
            checksums[writer.file.url.removeprefix(f"{folder}/")] = writer.checksum
    if part_name(bucket) in checksums:
        with (folder / part_name(bucket)).open(seeks=True) as file:
            rows = pq.read_metadata(file).num_rows
    return rows, checksums


def first_rows(folder: Location, count: int, columns: list[str]) -> pa.Table:
    """Users stand in order of their hash, so these are a random sample."""
    manifest, parts = SnapshotManifest.read(folder), []
    for name in map(part_name, range(manifest.buckets)):
        if count and name in manifest.checksums:
            with (folder / name).open(seeks=True) as source:
                part = PartReader(source)
                rows = np.arange(min(count, part.bounds[-1]))
                parts.append(part.rows(rows, columns))
            count -= len(rows)
    return pa.concat_tables(parts) if parts else pa.table({name: [] for name in columns})
