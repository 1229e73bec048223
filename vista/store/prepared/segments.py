"""A bucket's histories, stored as segments: a large one, and smaller ones that appends added.

A segment is a header, an index with a row for each user, and blocks of those users' events. The
header has the SHA-256 of the index, and the index that of each block, so any part is checked
without the rest. The index and the blocks are Arrow IPC streams, whose lists are our packed layout.
"""

import hashlib
import json
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vista.data.columns import (
    Array,
    Columns,
    columns_under,
    concatenate,
    contiguous,
    from_arrow,
    is_missing,
    lengths_of,
    offsets_of,
    ranges,
    run_starts,
    sums,
    take,
    to_arrow,
)
from vista.data.histories import Histories, Packed, in_hash_order
from vista.data.schema import ITEM, USER, Schema
from vista.files import Location
from vista.store.prepared.streams import from_streams, to_stream
from vista.store.versioning.formats import Damaged, decoding, needed

BLOCK_SIZE = 1 << 14
"""A block holds whole users, with about this many events."""
_HEADER = struct.Struct("<8sQ32s")
_MAGIC, _FORMAT_1 = b"VISTASEG", b"ARROW1"
UNKNOWN = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Index:
    """What is known of users without reading their events."""

    users: pa.Array
    lengths: Array
    changed: Array
    """The last append that changed the user's events or features."""
    incomplete: Array
    """Whether an event lacks a logged item feature, and so takes the catalog's."""
    profiles: Columns
    last: Array
    """The time of the last event. `UNKNOWN` in a segment from before format 3."""

    @classmethod
    def merge(cls, parts: Sequence["Index"]) -> "Index":
        """As `Histories.merge` does."""
        if len(parts) == 1:
            return parts[0]
        users, place = in_hash_order(pa.concat_arrays([part.users for part in parts]))
        order, bounds = np.argsort(place, kind="stable"), offsets_of(np.bincount(place))
        last = order[bounds[1:] - 1]
        return cls(
            users,
            sums(np.concatenate([part.lengths for part in parts])[order], bounds),
            np.concatenate([part.changed for part in parts])[last],
            sums(np.concatenate([part.incomplete for part in parts])[order], bounds) > 0,
            take(concatenate([part.profiles for part in parts]), last),
            np.maximum.reduceat(np.concatenate([part.last for part in parts])[order], bounds[:-1]),
        )


def write_segment(file: Location, histories: Histories, changed: Array, schema: Schema) -> None:
    events = histories.events
    packs = {"events": events} | ({"rows": histories.rows} if histories.rows else {})
    before = sum(packed.offsets for packed in packs.values())
    firsts = np.flatnonzero(run_starts(np.asarray(before)[:-1] // BLOCK_SIZE)).tolist() or [0]
    blocks = []
    for first, stop in pairwise([*firsts, len(histories)]):
        arrays = {}
        for part, packed in packs.items():
            offsets = packed.offsets[first : stop + 1]
            for name, values in take(packed.columns, slice(offsets[0], offsets[-1])).items():
                arrays[f"{part}/{name}"] = to_arrow(values, offsets - offsets[0])
        blocks.append(to_stream(pa.record_batch(arrays)))

    incomplete = np.zeros(events.offsets[-1], bool)
    for feature in schema.features_of("item"):
        if feature.column in events.columns:
            incomplete |= is_missing(events.columns[feature.column])
    columns = {
        USER: histories.users,
        "events": events.lengths,
        "changed": changed.astype(np.int32),
        "incomplete": sums(incomplete, events.offsets) > 0,
        "last": events.time_before(np.arange(len(histories)), events.lengths),
    }
    columns |= {f"profile/{name}": to_arrow(values) for name, values in histories.profiles.items()}
    notes = {
        "firsts": firsts,
        "offsets": offsets_of([len(block) for block in blocks]).tolist(),
        "checksums": [hashlib.sha256(block).hexdigest() for block in blocks],
    }
    index = to_stream(pa.table(columns, metadata={k: json.dumps(v) for k, v in notes.items()}))
    header = _HEADER.pack(_MAGIC, len(index), _digest(file, index))
    file.write_bytes(b"".join([header, index, *blocks]))


def _digest(file: Location, index: bytes | memoryview) -> bytes:
    """It covers the file's name, so that a sound segment in another's place is refused too."""
    return hashlib.sha256(f"{file.parent.name}/{file.name}".encode() + index).digest()


class Segment:
    """Reads and checks the index at once, and events when they are asked for.

    With `whole`, one request fetches everything.
    """

    def __init__(self, file: Location, *, whole: bool = False) -> None:
        self.file = file
        self._content = self._fetch() if whole else None
        self._format_1: Histories | None = None
        header = bytes(self._bytes(0, _HEADER.size))
        if header.startswith(_FORMAT_1):
            self._open_format_1()
            return
        magic, size, digest = _HEADER.unpack(header.ljust(_HEADER.size, b"\0"))
        self._check(magic == _MAGIC and 0 < size < 1 << 32)
        self._start = _HEADER.size + size
        self._check(_digest(file, content := self._bytes(_HEADER.size, self._start)) == digest)
        (table,) = from_streams(content)
        self._notes = {key.decode(): json.loads(v) for key, v in table.schema.metadata.items()}
        facts = (from_arrow(table[name]) for name in ("events", "changed", "incomplete"))
        lengths, changed, incomplete = facts
        users, profiles = contiguous(table[USER]), columns_under("profile", table)
        has_last = "last" in table.column_names
        last = from_arrow(table["last"]) if has_last else np.full(len(users), UNKNOWN)
        self.index = Index(users, lengths, changed, incomplete, profiles, last)

    @property
    def size(self) -> int:
        return len(self.index.users) + int(self.index.lengths.sum())

    def read(self, rows: Array | None = None) -> Histories:
        """Everyone, or these rising rows of the index, from the blocks that hold them alone."""
        if self._format_1 is not None:
            return self._format_1 if rows is None else self._format_1.select(rows)
        bounds = np.array([*self._notes["firsts"], len(self.index.users)])
        blocks = np.arange(len(bounds) - 1)
        if rows is not None:
            # With no rows, one block still says which columns there are.
            blocks = np.unique(bounds.searchsorted(rows, "right") - 1) if len(rows) else blocks[:1]
        offsets, tables = self._notes["offsets"], list[pa.Table]()
        for run in np.split(blocks, np.flatnonzero(np.diff(blocks) > 1) + 1):
            first = offsets[run[0]]
            content = self._bytes(self._start + first, self._start + offsets[run[-1] + 1])
            for number in run:
                block = content[offsets[number] - first : offsets[number + 1] - first]
                self._check(hashlib.sha256(block).hexdigest() == self._notes["checksums"][number])
                tables += from_streams(block)
        table, users, profiles = pa.concat_tables(tables), self.index.users, self.index.profiles
        if rows is not None:
            held, _ = ranges(bounds[blocks], bounds[blocks + 1])
            table = table.take(held.searchsorted(rows))
            users, profiles = users.take(rows), take(profiles, rows)
        return _histories(table, users, profiles)

    def _open_format_1(self) -> None:
        """One Arrow IPC file, with neither index nor checksums."""
        with decoding(self.file) as content:
            table = pa.ipc.open_file(pa.BufferReader(content)).read_all()
        users, profiles = contiguous(table[USER]), columns_under("profile", table)
        self._format_1 = _histories(table, users, profiles)
        events, none = self._format_1.events, np.zeros(len(users), np.int32)
        last = np.full(len(users), UNKNOWN)
        self.index = Index(users, events.lengths, none, none == 0, profiles, last)

    def _bytes(self, start: int, stop: int) -> memoryview:
        return self._fetch(start, stop) if self._content is None else self._content[start:stop]

    def _fetch(self, start: int | None = None, stop: int | None = None) -> memoryview:
        with needed(self.file):
            return memoryview(self.file.read_bytes(start, stop))

    def _check(self, sound: bool) -> None:
        if not sound:
            raise Damaged(
                f"{self.file} is damaged: its content does not match its checksums. "
                "Restore it, or prepare the logs again in a new workspace."
            )


def _histories(table: pa.Table, users: pa.Array, profiles: Columns) -> Histories:
    def packed(part: str) -> Packed:
        return Packed(columns_under(part, table), offsets_of(lengths_of(table[f"{part}/{ITEM}"])))

    rows = packed("rows") if f"rows/{ITEM}" in table.column_names else None
    return Histories(users, packed("events"), profiles, rows)


@dataclass(frozen=True)
class Segments:
    """One bucket's, oldest first."""

    all: Sequence[Segment]

    @cached_property
    def index(self) -> Index:
        return Index.merge([segment.index for segment in self.all])

    def read(self, users: pa.Array | None = None) -> Histories:
        """Everyone or only these users, in the order of `index`."""
        if users is None:
            return Histories.merge([segment.read() for segment in self.all])
        parts: list[Histories] = []
        for segment in self.all:
            wanted = pc.is_in(segment.index.users, users).to_numpy(zero_copy_only=False)
            if wanted.any() or not parts:
                parts.append(segment.read(np.flatnonzero(wanted)))
        return Histories.merge(parts)

    def kept_beside(self, size: int) -> int:
        """How many stay as they are when a segment of this size is added. It absorbs the rest.

        Each is then over twice as large as the next, so a bucket has few, and an event is
        rewritten a number of times that grows with the logarithm of the bucket's size.
        """
        kept = len(self.all)
        while kept and self.all[kept - 1].size <= 2 * size:
            kept -= 1
            size += self.all[kept].size
        return kept
