"""The first half of the shuffle: read a split, and store its rows grouped by user hash."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vista.data.columns import contiguous, offsets_of
from vista.data.hashing import bucket_of, hash_ids
from vista.data.logs import Chunk, RowCount
from vista.data.schema import USER, history_column
from vista.data.vocabulary import Vocabulary, distinct
from vista.files import Location


@dataclass
class Scattered:
    """What the driver needs to know of one split."""

    files: list[Location] = field(default_factory=list)
    count: RowCount = field(default_factory=RowCount)
    size: int = 0
    """Rows, plus the events of their own histories."""
    ids: dict[str, list[pa.Array]] = field(default_factory=dict)
    rejects: list[Location] = field(default_factory=list)

    def note_ids(self, table: pa.Table, vocabularies: dict[str, Vocabulary]) -> None:
        for name, vocabulary in vocabularies.items():
            for column in {name, history_column(name)} & set(table.column_names):
                kept = vocabulary.worth_keeping(distinct(table[column]))
                self.ids.setdefault(name, []).append(kept)

    def note_chunk(self, chunk: Chunk, rejects_file: Location) -> None:
        self.count.add(*chunk)
        if len(chunk.rejects):
            _write(chunk.rejects.to_batches(), chunk.rejects.schema, rejects_file)
            self.rejects.append(rejects_file)


def scatter(
    chunks: Iterable[Chunk], vocabularies: dict[str, Vocabulary], slices: int, folder: Location
) -> Scattered:
    """Write each chunk as a file of `slices` record batches, one per range of the user hash."""
    result = Scattered()
    for number, chunk in enumerate(chunks):
        result.note_chunk(chunk, folder / f"{number}.rejects")
        table = chunk.rows
        if len(table) == 0:
            continue
        table = table.unify_dictionaries().combine_chunks()
        result.note_ids(table, vocabularies)
        result.size += len(table)
        if (listed := history_column("item_id")) in table.column_names:
            result.size += len(pc.list_flatten(table[listed]))
        result.files.append(folder / f"{number}.rows")
        batches = _by_slice(table, slices)
        _write(batches, batches[0].schema, result.files[-1])
    return result


def read_slices(file: Location, slices: Iterable[int] | None = None) -> Iterator[pa.RecordBatch]:
    with file.open(seeks=True) as source:
        reader = pa.ipc.open_file(source)
        for number in range(reader.num_record_batches) if slices is None else slices:
            yield reader.get_batch(number)


def _by_slice(table: pa.Table, slices: int) -> list[pa.RecordBatch]:
    users = contiguous(table[USER]).dictionary_encode()
    slice_of = bucket_of(hash_ids(users.dictionary), slices).astype(np.uint16)
    slice_of = slice_of[users.indices.to_numpy()]
    order = pa.array(np.argsort(slice_of, kind="stable"))
    columns = [
        users.take(order).dictionary_decode() if name == USER else _light(table[name]).take(order)
        for name in table.column_names
    ]
    batch = pa.record_batch(columns, names=table.column_names)
    bounds = offsets_of(np.bincount(slice_of, minlength=slices))
    return [batch.slice(bounds[at], bounds[at + 1] - bounds[at]) for at in range(slices)]


def _light(column: pa.ChunkedArray) -> pa.Array:
    """Ids travel as their hashes, which are cheaper to move and to look up than strings."""
    array = contiguous(column)
    if array.type in (pa.string(), pa.large_string()):
        array = array.dictionary_encode()
    if not pa.types.is_dictionary(array.type):
        return array
    return pa.array(hash_ids(array.dictionary)).take(array.indices)


def _write(batches: Iterable[pa.RecordBatch], schema: pa.Schema, file: Location) -> None:
    with file.create(durable=False) as out, pa.ipc.new_file(out, schema) as writer:
        for batch in batches:
            writer.write_batch(batch)
