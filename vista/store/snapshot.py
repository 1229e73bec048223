"""A snapshot: every user's summary as Parquet, with the catalog needed to rank against it."""

import time
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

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
)
from vista.data.histories import Packed
from vista.data.logs import Layout
from vista.data.schema import TIME, USER
from vista.files import Location
from vista.store.formats import Manifest

UNKNOWN_USER = "unknown-user.parquet"
"""One row, with the summary of an empty history."""


def part_name(bucket: int) -> str:
    return f"summaries/part-{bucket:05d}.parquet"


def state_name(bucket: int) -> str:
    return f"states/part-{bucket:05d}.parquet"


class SnapshotManifest(Manifest):
    FORMAT = 1

    model_version: str
    data_version: str
    layout: Layout
    seeds: int
    dim: int
    buckets: int
    rows: int
    newest_time: int
    created: float
    """Seconds since 1970."""
    checksums: dict[str, str]
    """SHA-256 of every other file in the snapshot."""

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

    def to_table(self) -> pa.Table:
        arrays = {
            USER: self.users,
            "events": self.events,
            "last_time": self.last_time,
            "digest": self.digest,
            "summary": to_arrow(self.values),
            "scale": to_arrow(self.scale),
        }
        for name, values in self.recent.columns.items():
            arrays[f"recent/{name}"] = to_arrow(values, self.recent.offsets)
        return pa.table(arrays | {f"profile/{n}": to_arrow(v) for n, v in self.profiles.items()})

    @classmethod
    def from_batch(cls, batch: pa.RecordBatch) -> "Summaries":
        """Views of the batch's memory."""
        return cls(
            batch[USER],
            from_arrow(batch["events"]),
            from_arrow(batch["last_time"]),
            from_arrow(batch["digest"]),
            from_arrow(batch["summary"]),
            from_arrow(batch["scale"]),
            Packed(columns_under("recent", batch), offsets_of(lengths_of(batch[f"recent/{TIME}"]))),
            columns_under("profile", batch),
        )


class PartWriter:
    """Writes tables as row groups of one Parquet file, which exists only if any came."""

    def __init__(self, file: Location, stack: ExitStack) -> None:
        self.file, self.stack = file, stack
        self.writer: Any = None

    def write(self, table: pa.Table) -> None:
        if self.writer is None:
            out = self.stack.enter_context(self.file.create())
            # Parquet widens int8 to 32 bits, and its dictionary narrows them again.
            writer = pq.ParquetWriter(
                out,
                table.schema,
                compression="none",
                use_dictionary=["summary.list.element"],
                write_statistics=[USER],
            )
            self.writer = self.stack.enter_context(writer)
        self.writer.write_table(table, row_group_size=len(table))


class PartReader:
    """Reads chosen rows of a part, and only the row groups that hold them."""

    def __init__(self, source: Any) -> None:
        self.file = pq.ParquetFile(source)
        groups = range(self.file.num_row_groups)
        self.bounds = offsets_of([self.file.metadata.row_group(g).num_rows for g in groups])

    def columns(self, names: list[str]) -> pa.Table:
        return self.file.read(names)

    def rows(self, rows: Array, names: list[str]) -> pa.Table:
        group = np.searchsorted(self.bounds, rows, "right") - 1
        groups, place = np.unique(group, return_inverse=True)
        starts = offsets_of(np.diff(self.bounds)[groups])
        table = self.file.read_row_groups(groups.tolist(), names)
        return table.take(starts[place] + rows - self.bounds[group])
