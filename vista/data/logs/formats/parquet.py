"""Parquet: read by row groups, or through its table's library if it is part of one."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from vista.config.data import DataConfig
from vista.data.logs import limits
from vista.data.logs.cells import LIST_TYPES, is_list, preview
from vista.data.logs.discover import LogFile
from vista.data.logs.formats import nested
from vista.data.logs.formats.source import Part, RawRows, Source
from vista.errors import VistaError
from vista.files import Location, cloud_errors


@contextmanager
def _open(url: str) -> Iterator[pq.ParquetFile]:
    try:
        with cloud_errors(), Location(url).open(seeks=True) as stream:
            found = pq.ParquetFile(stream)
            yield pq.ParquetFile(
                stream,
                metadata=found.metadata,
                read_dictionary=_encoded_strings(found.metadata),
                buffer_size=limits.READ_BYTES,
                pre_buffer=False,
                coerce_int96_timestamp_unit="us",
                page_checksum_verification=True,
            )
    except (OSError, pa.ArrowException, UnicodeDecodeError) as error:
        raise VistaError(f"{url}: cannot read it as Parquet: {str(error).strip()}") from error


def _encoded_strings(metadata: pq.FileMetaData) -> list[str]:
    """The columns to keep encoded: that is faster, and a small file cannot fill the memory."""
    groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    return [
        leaf.path
        for index, leaf in enumerate(metadata.schema)
        if leaf.physical_type == "BYTE_ARRAY"
        # Arrow cannot read the delta encodings into a dictionary.
        and not any("DELTA" in "".join(group.column(index).encodings) for group in groups)
    ]


def open_source(file: LogFile, config: DataConfig) -> Source:
    if file.table:
        schema = file.table.schema()
    else:
        with _open(file.url) as parquet:
            schema = parquet.schema_arrow
    paths = (steps for field in schema for steps in nested.paths((field.name,), field.type))
    inside = {name: steps for steps in paths if (name := nested.dotted(steps)) not in schema.names}
    objects, decimal = frozenset(str(steps[0]) for steps in inside.values()), config.decimal or "."
    columns = tuple(schema.names)
    return Source(file, "parquet", columns, decimal=decimal, nested=inside, objects=objects)


def plan_parts(source: Source) -> list[Part]:
    if source.file.table:
        return [Part()]
    with _open(source.file.url) as parquet:
        counts = [parquet.metadata.row_group(i).num_rows for i in range(parquet.num_row_groups)]
    parts, start, line, rows = [], 0, 1, 0
    for index, count in enumerate(counts):
        rows += count
        if index + 1 == len(counts) or rows + counts[index + 1] > limits.SPLIT_ROWS:
            parts.append(Part(start, index + 1, line))
            start, line, rows = index + 1, line + rows, 0
    return parts


def read(source: Source, part: Part, columns: Sequence[str]) -> Generator[RawRows, None, None]:
    line, paths = part.line, {name: source.nested.get(name, (name,)) for name in columns}
    outer = list(dict.fromkeys(str(steps[0]) for steps in paths.values()))
    most = limits.SAMPLE_ROWS if part.sample else limits.CHUNK_ROWS
    with closing(_batches(source, part, outer, most)) as batches:
        for batch in _merge_small(batches, most):
            values = {name: _plain(nested.field_of(batch, steps)) for name, steps in paths.items()}
            yield RawRows(values, np.arange(line, line + len(batch)), partial(_row_text, values))
            line += len(batch)


def _batches(
    source: Source, part: Part, columns: Sequence[str], most: int
) -> Generator[pa.RecordBatch, None, None]:
    if table := source.file.table:
        for batch in () if source.file.is_no_rows else table.batches(source.file.url, columns):
            fields = [field.with_type(_without_views(field.type)) for field in batch.schema]
            yield from _in_pieces(batch.cast(pa.schema(fields)), most)
        return
    with _open(source.file.url) as parquet:
        for group in range(part.start, parquet.num_row_groups if part.stop is None else part.stop):
            rows = min(most, _batch_rows(source, parquet.metadata.row_group(group), set(columns)))
            for batch in parquet.iter_batches(rows, [group], columns, use_threads=False):
                yield from _in_pieces(batch, most)


def _in_pieces(batch: pa.RecordBatch, most: int) -> Iterator[pa.RecordBatch]:
    pieces = 1 + sum(map(_decoded_bytes, batch.columns)) // limits.CHUNK_BYTES
    step = min(max(1, -(-len(batch) // pieces)), most)
    yield from (batch.slice(start, step) for start in range(0, len(batch), step))


def _without_views(kind: pa.DataType) -> pa.DataType:
    """Arrow can neither filter nor take from those."""
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_without_views(field.type)) for field in kind])
    if isinstance(kind, LIST_TYPES):
        return pa.list_(_without_views(kind.value_type))
    return {pa.string_view(): pa.string(), pa.binary_view(): pa.binary()}.get(kind, kind)


def _merge_small(batches: Iterator[pa.RecordBatch], most: int) -> Iterator[pa.RecordBatch]:
    """Each chunk has a cost of its own, and some writers make row groups of a few rows."""
    held: list[pa.RecordBatch] = []
    rows = size = 0
    for batch in batches:
        more = batch.nbytes + sum(map(_decoded_bytes, batch.columns))
        if held and (rows + len(batch) > most or size + more > limits.CHUNK_BYTES):
            yield pa.concat_batches(held) if len(held) > 1 else held[0]
            held, rows, size = [], 0, 0
        held.append(batch)
        rows, size = rows + len(batch), size + more
    if held:
        yield pa.concat_batches(held) if len(held) > 1 else held[0]


def _batch_rows(source: Source, group: pq.RowGroupMetaData, columns: set[str]) -> int:
    """How many rows fit in a chunk, judged before anything is decompressed."""
    size = 0
    for leaf in map(group.column, range(group.num_columns)):
        path = leaf.path_in_schema
        if path in columns or path.partition(".")[0] in columns:
            size += max(leaf.total_uncompressed_size, 4 * leaf.num_values)
    row_bytes = max(1, size // max(group.num_rows, 1))
    if row_bytes > limits.MAX_LINE_BYTES:
        raise VistaError(
            f"{source.file.url}: its rows are longer than the limit of "
            f"{limits.MAX_LINE_BYTES:,} bytes."
        )
    return limits.CHUNK_BYTES // row_bytes


def _decoded_bytes(column: pa.Array) -> int:
    if is_list(column):
        return _decoded_bytes(column.flatten())
    if pa.types.is_struct(column.type):
        return sum(map(_decoded_bytes, column.flatten()))
    if pa.types.is_dictionary(column.type) and column.type.value_type in (pa.string(), pa.binary()):
        return int(pc.sum(pc.binary_length(column.dictionary).take(column.indices)).as_py() or 0)
    return 0


def _plain(column: pa.Array) -> pa.Array:
    """Spell UUIDs as text files and requests do."""
    if not isinstance(column.type, pa.UuidType):
        return column
    filled = column.storage.fill_null(bytes(16))
    raw = filled.buffers()[1].to_pybytes()[16 * filled.offset :][: 16 * len(filled)]
    digits = np.frombuffer(raw.hex().encode(), np.uint8).reshape(-1, 32)
    spelled = np.insert(digits, [8, 12, 16, 20], ord("-"), axis=1).ravel().view("S36")
    return pc.if_else(column.storage.is_valid(), pa.array(spelled).cast(pa.string()), None)


def _row_text(columns: dict[str, pa.Array], indices: np.ndarray) -> pa.Array:
    cells = [preview(column.take(indices)) for column in columns.values()]
    return pc.binary_join_element_wise(*cells, ",")
