"""File formats. Each turns a file into columns as they were written, and gives them no meaning."""

import re
from collections.abc import Iterator, Sequence
from contextlib import closing

import pyarrow as pa

from vista.config.data import DataConfig
from vista.data.logs.discover import LogFile
from vista.data.logs.formats import delimited, item_lists, jsonlines, orders, parquet, text
from vista.data.logs.formats.source import Part, RawRows, Source
from vista.errors import VistaError

_JSON_DOCUMENT = re.compile(rb"\s*(\[\s*[\[{]|\{\s*[\r\n])")
_JSON_LINE = re.compile(r"""\s*\{\s*["']""")
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"ARROW1": "an Arrow file",
    b"Obj\x01": "an Avro file",
    b"SQLite format": "an SQLite database",
}


def open_source(
    file: LogFile, config: DataConfig, expected: Sequence[str] = (), *, one_column: bool = False
) -> Source | None:
    """Tell the format from the content. None for a file with nothing in it.

    `expected` are column names that help to find a header. `one_column` allows a lone column.
    """
    if file.table:
        return parquet.open_source(file, config)
    with text.open_bytes(file.url) as stream:
        start = stream.read(4096)
    if start.startswith(b"PAR1"):
        if text.is_decompressed(stream):
            raise VistaError(f"{file.url} is Parquet inside a compressed file. Unpack it first.")
        return parquet.open_source(file, config)
    for magic, what in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise VistaError(f"{file.url} is {what}. Save it as Parquet, CSV or JSON lines.")
    if _JSON_DOCUMENT.match(start.removeprefix(b"\xef\xbb\xbf")):
        raise VistaError(
            f"{file.url} is one JSON document, not JSON lines with one object on each. "
            "For an array, `jq -c '.[]'` converts it."
        )
    head = text.head(file.url, config.encoding)
    if not head:
        return None
    if any(_JSON_LINE.match(line) for _, line in head[:5]):
        return jsonlines.open_source(file, head, config)
    lone = delimited.open_column(file, head, config, expected) if one_column else None
    return lone or delimited.open_source(file, head, config, expected)


def plan_parts(source: Source) -> list[Part]:
    if source.orders:  # An order must not be cut from its first line.
        return [Part()]
    if source.format == "parquet":
        return parquet.plan_parts(source)
    return text.plan_parts(source.file, quoted=source.format == "delimited")


def read_part(source: Source, part: Part, columns: Sequence[str]) -> Iterator[RawRows]:
    """The named columns of one part, in file order."""
    if source.item_lists:
        columns = list(dict.fromkeys([*columns, source.require(source.item_lists.column, "item")]))
    key = source.orders and source.find(source.orders.key)
    filled = (
        [n for n in map(source.find, source.orders.columns) if n and n in columns]
        if source.orders and key
        else []
    )
    columns = list(dict.fromkeys([*columns, key])) if key and filled else columns
    stored = [name for name in columns if name in source.stored or name in source.nested]
    reader = {"parquet": parquet, "delimited": delimited, "json": jsonlines}[source.format]
    partitions = source.file.partitions
    with closing(reader.read(source, part, stored)) as batches:
        for batch in orders.filled_down(batches, key, filled) if key and filled else batches:
            for name in (set(columns) - set(stored)) & partitions.keys():
                value = pa.scalar(partitions[name], pa.string())
                batch.columns[name] = pa.repeat(value, len(batch.lines))
            if source.item_lists:
                batch = item_lists.spread_out(batch, source, sample=part.sample)
            yield batch
