"""One user's row of a snapshot, in memory and as bytes."""

from dataclasses import dataclass
from typing import Any

import msgpack
import numpy as np

from vista.data.columns import Array, Columns, take
from vista.store.formats import check_format
from vista.store.snapshot import UNKNOWN_USER, Snapshot, Summaries, row_groups

FORMAT = 1


@dataclass(frozen=True)
class Entry:
    known: bool
    events: int
    last_time: int
    values: Array
    scale: Array
    recent: Columns
    profile: Columns

    @classmethod
    def of(cls, summaries: Summaries, row: int) -> "Entry":
        events = int(summaries.events[row])
        return cls(
            events > 0,
            events,
            int(summaries.last_time[row]),
            summaries.values[row],
            summaries.scale[row],
            take(summaries.recent.columns, slice(*summaries.recent.offsets[row : row + 2])),
            take(summaries.profiles, slice(row, row + 1)),
        )

    @classmethod
    def unknown(cls, snapshot: Snapshot) -> "Entry":
        """The cold-start row."""
        return cls.of(Summaries.from_batch(next(row_groups(snapshot.parquet(UNKNOWN_USER)))), 0)

    def pack(self) -> bytes:
        """A MessagePack map."""
        return msgpack.packb(
            {
                "format": FORMAT,
                "events": self.events,
                "last_time": self.last_time,
                "summary": _packed(self.values),
                "scale": _packed(self.scale),
                "recent": {name: _packed(values) for name, values in self.recent.items()},
                "profile": {name: _packed(values) for name, values in self.profile.items()},
            }
        )

    @classmethod
    def unpack(cls, content: bytes | memoryview) -> "Entry":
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
        )


def _packed(values: Array) -> list[Any]:
    return [values.dtype.str, values.shape, values.tobytes()]


def _array(dtype: str, shape: list[int], content: bytes) -> Array:
    return np.frombuffer(content, dtype).reshape(shape)
