"""Rows on their way from the log to their buckets, in files that are ordered by user hash.

A task reads its range of the hash from each run with one request. Where that would be more than
`FAN_IN` requests, passes of `Regroup` first make runs that each cover a narrower range.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from vista.data.columns import Array, contiguous, offsets_of
from vista.data.hashing import bucket_of, hash_ids, overlapping
from vista.data.logs import limits
from vista.data.schema import USER
from vista.files import Location
from vista.store.prepared.streams import from_streams, to_stream
from vista.store.versioning.formats import Damaged

RUN_BYTES = 128 << 20
"""A task holds about this much before it writes a run."""
SLICES = 256
"""The most that a run is cut into."""
FAN_IN = 32
_FEW_VALUES = 127
_USERS = pa.dictionary(pa.int32(), pa.large_string())


@dataclass(frozen=True)
class Run:
    """A file with the rows of one of `parts` ranges of the hash, cut into equal slices of it."""

    file: Location
    part: int
    parts: int
    offsets: Array
    """Where each slice starts in the file, and where the last one ends."""

    @property
    def resolution(self) -> int:
        """How many such slices the whole hash has."""
        return self.parts * (len(self.offsets) - 1)

    def bytes_of(self, share: int, shares: int) -> tuple[int, int]:
        """Where it has the rows of one of `shares` ranges of the hash."""
        assert shares <= self.resolution
        slices, wanted = len(self.offsets) - 1, overlapping(share, shares, self.resolution)
        start, stop = (
            int(self.offsets[min(max(edge - self.part * slices, 0), slices)])
            for edge in (wanted.start, wanted.stop)
        )
        return start, stop


def write_runs(
    tables: Iterable[pa.Table], folder: Location, slices: int, part: int = 0, parts: int = 1
) -> list[Run]:
    """Each user's rows keep their order, within a run and from one run to the next."""
    runs: list[Run] = []
    held: list[list[bytes]] = [[] for _ in range(slices)]
    sizes = np.zeros(slices, np.int64)

    def flush() -> None:
        runs.append(Run(folder / f"{len(runs)}.rows", part, parts, offsets_of(sizes)))
        with runs[-1].file.create(durable=False) as out:
            for streams in held:
                out.write(b"".join(streams))
                streams.clear()
        sizes[:] = 0

    for table in _in_chunks(tables):
        # Narrow types save as much of other columns as compression would, in far less time.
        lists = any(map(pa.types.is_nested, table.schema.types))
        for number, rows in _by_slice(table, slices, parts):
            held[number].append(stream := to_stream(rows, compressed=lists))
            sizes[number] += len(stream)
        if sizes.sum() >= RUN_BYTES:
            flush()
    if sizes.any():
        flush()
    return runs


def light(table: pa.Table) -> pa.Table:
    """Ids travel as their hashes, which are cheaper to move and to look up than strings.

    Users stay strings, in a dictionary. So do the hashes of a column that has few.
    """
    columns = {}
    for name in table.column_names:
        array = contiguous(table[name])
        if array.type in (pa.string(), pa.large_string()):
            array = array.dictionary_encode()
        if name == USER:
            array = array.cast(_USERS)
        elif pa.types.is_dictionary(array.type):
            hashes = pa.array(hash_ids(array.dictionary))
            few = len(hashes) <= _FEW_VALUES
            array = _coded(array.indices, hashes) if few else hashes.take(array.indices)
        columns[name] = array
    return pa.table(columns)


def constant(value: int, rows: int) -> pa.Array:
    """An int32 column that takes a byte a row."""
    return _coded(pa.array(np.zeros(rows, np.int8)), pa.array([value], pa.int32()))


def _coded(codes: pa.Array, values: pa.Array) -> pa.DictionaryArray:
    """With the narrowest codes that will do."""
    kind = pa.from_numpy_dtype(np.min_scalar_type(-len(values) - 1))
    return pa.DictionaryArray.from_arrays(codes.cast(kind, safe=False), values, safe=False)


def _joined(tables: Sequence[pa.Table]) -> pa.Table:
    """Several tables' codes have nothing in common, so only their users stay in a dictionary."""

    def plain(name: str, column: pa.ChunkedArray) -> pa.Array:
        if name == USER:
            return column.cast(_USERS)
        coded = pa.types.is_dictionary(column.type)
        return column.cast(column.type.value_type) if coded else column

    tables = [
        pa.table({name: plain(name, each[name]) for name in each.column_names}) for each in tables
    ]
    table = pa.concat_tables(tables, promote_options="permissive")
    return table.unify_dictionaries().combine_chunks()


def _in_chunks(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Each slice of a table has a cost of its own, so small tables are joined."""
    held, rows, size = [], 0, 0
    for table in filter(len, tables):
        held.append(table)
        rows, size = rows + len(table), size + table.nbytes
        if 2 * rows > limits.CHUNK_ROWS or 2 * size > limits.CHUNK_BYTES:
            yield _joined(held) if len(held) > 1 else table.combine_chunks()
            held, rows, size = [], 0, 0
    if held:
        yield _joined(held)


def _by_slice(table: pa.Table, slices: int, parts: int) -> Iterator[tuple[int, pa.RecordBatch]]:
    """The slices that have rows, each with a dictionary of its own users alone."""
    users, (rest,) = contiguous(table[USER]), table.drop_columns(USER).to_batches()
    slice_of = (bucket_of(hash_ids(users.dictionary), slices * parts) % slices).astype(np.uint16)
    by_slice, firsts = _grouped(slice_of, slices)
    place = np.empty(len(slice_of), np.int32)
    place[by_slice] = np.arange(len(slice_of)) - firsts[slice_of[by_slice]]
    user = users.indices.to_numpy()
    order, bounds = _grouped(slice_of.take(user), slices)
    rest, codes = rest.take(order), pa.array(place.take(user)).take(order)
    for number in np.flatnonzero(np.diff(bounds)).tolist():
        rows = slice(bounds[number], bounds[number + 1])
        names = users.dictionary.take(by_slice[firsts[number] : firsts[number + 1]])
        own = pa.concat_batches([rest[rows]])  # A copy, as `to_stream` needs.
        yield number, own.append_column(USER, _coded(codes[rows], names))


def _grouped(keys: Array, count: int) -> tuple[Array, Array]:
    return np.argsort(keys, kind="stable"), offsets_of(np.bincount(keys, minlength=count))


class Fetched:
    """What the runs hold of one of `shares` ranges of the hash, in memory and still compressed."""

    def __init__(self, runs: Iterable[Run], share: int, shares: int) -> None:
        self.held: list[tuple[Run, memoryview]] = []
        for run in runs:
            start, stop = run.bytes_of(share, shares)
            if start < stop:
                content = run.file.read_bytes(start, stop)
                if len(content) != stop - start:
                    raise Damaged(f"{run.file} is damaged: it is shorter than it was written.")
                self.held.append((replace(run, offsets=run.offsets - start), memoryview(content)))

    def tables(self, share: int, shares: int) -> Iterator[pa.Table]:
        """The rows of that range, or of one within it."""
        for run, content in self.held:
            yield from from_streams(content[slice(*run.bytes_of(share, shares))])

    def table(self, share: int, shares: int) -> pa.Table | None:
        tables = list(self.tables(share, shares))
        return _joined(tables) if tables else None


@dataclass(frozen=True)
class Regroup:
    """One pass. It turns each group of `fan` runs into as many, of a `fan`th of their range."""

    groups: list[list[Run]]
    fan: int
    folder: Location

    @classmethod
    def plan(cls, runs: Sequence[Run], buckets: int, folder: Location) -> "Regroup | None":
        """None if the runs are few enough, and cut finely enough, to make buckets from."""
        if not runs:
            return None
        parts, resolution = runs[0].parts, runs[0].resolution
        if len(runs) <= FAN_IN * parts and resolution >= buckets:
            return None
        fan, most = 2, min(FAN_IN, resolution // parts)
        while fan < most and (len(runs) > FAN_IN * parts * fan or parts * fan * SLICES < buckets):
            fan *= 2
        by_part: dict[int, list[Run]] = {}
        for run in runs:
            by_part.setdefault(run.part, []).append(run)
        groups = [own[at : at + fan] for own in by_part.values() for at in range(0, len(own), fan)]
        return cls(groups, fan, folder / f"parts-{parts * fan}")

    @property
    def tasks(self) -> int:
        return len(self.groups) * self.fan

    def __call__(self, number: int) -> list[Run]:
        group = self.groups[number // self.fan]
        part, parts = group[0].part * self.fan + number % self.fan, group[0].parts * self.fan
        tables = Fetched(group, part, parts).tables(part, parts)
        return write_runs(tables, self.folder / str(number), SLICES, part, parts)
