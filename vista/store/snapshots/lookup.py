"""One user's row of a snapshot, and finding it in a memory-mapped copy that a node shares."""

import bisect
import zlib
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import msgpack
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from vista.data.columns import Array, Columns, take
from vista.data.hashing import hash_id, hash_ids
from vista.data.schema import USER
from vista.store.mapped import NodeCopy
from vista.store.snapshots.snapshot import (
    SUMS,
    UNKNOWN_USER,
    Snapshot,
    Summaries,
    part_name,
    row_groups,
)
from vista.store.versioning.formats import check_format, on_disk

FORMAT = 3
"""Of a row that has `SUMS`. Any other is written in the earliest format that holds it."""
_LARGEST_PLAIN = 2048


@dataclass(frozen=True)
class Entry:
    known: bool
    events: int
    last_time: int
    values: Array
    scale: Array
    recent: Columns
    profile: Columns
    state: dict[str, Columns] = field(default_factory=dict)

    @classmethod
    def of(cls, summaries: Summaries, row: int) -> "Entry":
        events = int(summaries.events[row])
        return cls(
            events > 0,
            events,
            int(summaries.last_time[row]),
            summaries.values[row],
            summaries.scale[row],
            summaries.recent.columns_of(row),
            take(summaries.profiles, slice(row, row + 1)),
            {name: table.columns_of(row) for name, table in summaries.state.items()},
        )

    @classmethod
    def unknown(cls, snapshot: Snapshot) -> "Entry":
        """The cold-start row."""
        return cls.of(Summaries.from_batch(next(row_groups(snapshot.parquet(UNKNOWN_USER)))), 0)

    def to_bytes(self) -> bytes:
        """A MessagePack map."""
        state = {
            table: {name: _compressed(values) for name, values in columns.items()}
            for table, columns in self.state.items()
        }
        return msgpack.packb(
            {
                "format": FORMAT if SUMS in state else 1 + bool(state),
                "events": self.events,
                "last_time": self.last_time,
                "summary": _listed(self.values),
                "scale": _listed(self.scale),
                "recent": {name: _listed(values) for name, values in self.recent.items()},
                "profile": {name: _listed(values) for name, values in self.profile.items()},
            }
            | ({"state": state} if state else {})
        )

    @classmethod
    def from_bytes(cls, content: bytes | memoryview) -> "Entry":
        row = msgpack.unpackb(content)
        check_format("A summary in the store", row.get("format"), FORMAT)
        return cls(
            row["events"] > 0,
            row["events"],
            row["last_time"],
            _array(*row["summary"]),
            _array(*row["scale"]),
            {name: _array(*values) for name, values in row["recent"].items()},
            {name: _array(*values) for name, values in row["profile"].items()},
            {
                table: {name: _array(*values) for name, values in columns.items()}
                for table, columns in row.get("state", {}).items()
            },
        )


def _listed(values: Array) -> list[Any]:
    return [values.dtype.str, values.shape, values.tobytes()]


def _compressed(values: Array) -> list[Any]:
    """A large array as zlib of its rows' first bytes, then their second, and so on.

    Integers, which rise, are first replaced by their differences.
    """
    if values.nbytes <= _LARGEST_PLAIN:
        return _listed(values)
    rows = np.diff(values, prepend=values[:1] * 0) if values.dtype.kind == "i" else values
    planes = np.ascontiguousarray(rows).reshape(len(rows), -1).view(np.uint8).T
    # A block for each plane, since each has statistics of its own.
    packer = zlib.compressobj(strategy=zlib.Z_RLE)
    blocks = [packer.compress(each.tobytes()) + packer.flush(zlib.Z_BLOCK) for each in planes]
    return [values.dtype.str, values.shape, b"".join([*blocks, packer.flush()]), True]


def _array(dtype: str, shape: list[int], content: bytes, compressed: bool = False) -> Array:
    if not compressed:
        return np.frombuffer(content, dtype).reshape(shape)
    planes = np.frombuffer(zlib.decompress(content), np.uint8).reshape(-1, shape[0])
    rows = np.ascontiguousarray(planes.T).view(dtype).reshape(shape)
    return rows.cumsum(dtype=dtype) if rows.dtype.kind == "i" else rows


_KEY = "key"


class MappedSummaries:
    def __init__(self, snapshot: Snapshot) -> None:
        self.unknown = Entry.unknown(snapshot)
        marks = f"{snapshot.folder}{snapshot.manifest.checksums}{snapshot.manifest.superseded}"
        self._copy = NodeCopy(marks, partial(_copy, snapshot))
        maps = (pa.memory_map(str(file)) for file in sorted(self._copy.path.glob("part-*")))
        self._batches = [b for each in maps for b in pa.ipc.open_file(each).read_all().to_batches()]
        self._last_keys = [batch[_KEY][-1].as_py() for batch in self._batches]
        self._views: dict[int, tuple[Array, Summaries]] = {}

    def get(self, user: str | None) -> Entry:
        """The user's row, or the cold-start one."""
        if user is None:
            return self.unknown
        key = hash_id(user)
        for number in range(bisect.bisect_left(self._last_keys, key), len(self._batches)):
            keys, summaries = self._view(number)
            for row in range(keys.searchsorted(np.uint64(key)), len(keys)):
                if keys[row] != key:
                    return self.unknown
                if summaries.users[row].as_py() == user:
                    return Entry.of(summaries, row)
        return self.unknown

    def _view(self, number: int) -> tuple[Array, Summaries]:
        if number not in self._views:
            batch = self._batches[number]
            self._views[number] = batch[_KEY].to_numpy(), Summaries.from_batch(batch)
        return self._views[number]


def _copy(snapshot: Snapshot, destination: Path) -> None:
    """Check each part and rewrite it, a row group at a time, as Arrow that can be mapped."""
    folder, manifest = snapshot.folder, snapshot.manifest
    parts = [name for name in map(part_name, range(manifest.buckets)) if name in manifest.checksums]
    for name in parts:
        with (
            on_disk(folder / name, destination, *manifest.accepted(name)) as file,
            pq.ParquetFile(file) as part,
        ):
            schema = part.schema_arrow.append(pa.field(_KEY, pa.uint64()))
            with pa.ipc.new_file(str(destination / Path(name).name), schema) as writer:
                for batch in row_groups(part):
                    writer.write_batch(batch.append_column(_KEY, pa.array(hash_ids(batch[USER]))))
