"""CSV, TSV and their relatives.

Arrow parses the rows, but it cannot say which line a row came from, and after a stray quote it
swallows lines without a word. So the rows are told apart here, and Arrow sees only sound ones.
"""

import re
from collections.abc import Generator, Sequence
from contextlib import closing
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as csv

from vista.data.logs import limits
from vista.data.logs.cells import concat, mask
from vista.data.logs.formats.source import Batch, Part, Source
from vista.data.logs.formats.text import Lines, joined, read_lines
from vista.data.logs.rejects import rejected

_QUOTED = r'"(?:[^"]|"")*"'
_UNIT_SEPARATOR = "\x1f"


def _has_quoting(delimiter: str) -> bool:
    """Arrow takes one byte as a delimiter. Longer ones, such as `::`, come without quotes."""
    return len(delimiter.encode()) == 1


@cache
def _loose_field(delimiter: str) -> re.Pattern[str]:
    d, space = re.escape(delimiter), "" if delimiter == " " else " *+"
    return re.compile(rf'{space}"((?:[^"]|"")*+)"{space}(?={d}|\Z)|[^{d}]*+')


def split_fields(row: str, delimiter: str) -> list[str] | None:
    """One row's fields, allowing spaces around quotes. None if a quote is never closed."""
    if '"' not in row or not _has_quoting(delimiter):
        return row.split(delimiter)
    fields, position = [], 0
    while position <= len(row) and (match := _loose_field(delimiter).match(row, position)):
        unclosed = match[0].lstrip(" ").startswith('"') and match[0].count('"') % 2
        if match[1] is None and (unclosed or "\n" in match[0]):
            return None
        fields.append(match[0] if match[1] is None else match[1].replace('""', '"'))
        position = match.end() + 1
    return fields


def read(source: Source, part: Part, columns: Sequence[str]) -> Generator[Batch, None, None]:
    held: Lines | None = None
    with closing(read_lines(source.file.url, part, source.encoding)) as pieces:
        for piece in pieces:
            lines = piece.where(piece.numbers > source.skip)
            if held:
                lines = Lines(
                    concat([held.text, lines.text]),
                    np.concatenate([held.numbers, lines.numbers]),
                    held.undecodable or lines.undecodable,
                )
            rows, held = _join_rows(lines, source)
            yield _parse(rows, source, columns)
    if held:
        yield _parse(held, source, columns)


def _strict_field(delimiter: str) -> str:
    """A field that Arrow reads as it was meant."""
    d = f"\\x{ord(delimiter):02x}"
    space = "" if delimiter == " " else " *"
    return f'(?:{_QUOTED}|{space}(?:[^" {d}][^{d}]*)?)'


def _join_rows(lines: Lines, source: Source) -> tuple[Lines, Lines | None]:
    """Put together the rows that have line ends inside quotes.

    Also returns the lines from a quote that the next block may yet close.
    """
    if not _has_quoting(source.delimiter):
        return lines, None
    odd = np.flatnonzero(pc.count_substring(lines.text, '"').to_numpy() % 2)
    if not len(odd):
        return lines, None
    d = f"\\x{ord(source.delimiter):02x}"
    opening = f'^(?:(?: *{_QUOTED} *|{_strict_field(source.delimiter)}){d})* *"(?:[^"]|"")*$'
    opens = mask(pc.match_substring_regex(lines.text.take(odd), opening))
    ends = np.cumsum(pc.binary_length(lines.text).to_numpy() + 1)
    starts_row = np.ones(len(lines.text), bool)
    count = len(lines.text)
    for index in np.flatnonzero(opens):
        first = odd[index]
        last = odd[index + 1] if index + 1 < len(odd) else len(ends) - 1
        size = ends[last] - (ends[first - 1] if first else 0) - 1
        if not starts_row[first] or size > limits.MAX_LINE_BYTES:
            continue
        if index + 1 == len(odd):
            count = first
            break
        row = "\n".join(lines.text[first : last + 1].to_pylist())
        if len(split_fields(row, source.delimiter) or ()) == len(source.stored):
            starts_row[first + 1 : last + 1] = False
    offsets = np.append(np.flatnonzero(starts_row[:count]), count)
    text = pc.binary_join(pa.ListArray.from_arrays(offsets.astype(np.int32), lines.text), "\n")
    held = Lines(lines.text[count:], lines.numbers[count:], lines.undecodable)
    return Lines(text, lines.numbers[offsets[:-1]], lines.undecodable), held if held.text else None


def _tidy(rows: pa.Array, delimiter: str) -> tuple[pa.Array, np.ndarray]:
    """The rows in strict CSV, and the number of fields in each: 0 if a quote is never closed."""
    widths = pc.count_substring(rows, delimiter).to_numpy() + 1
    quoted = np.flatnonzero(mask(pc.match_substring(rows, '"')))
    if not len(quoted):
        return rows, widths
    d, field, some = f"\\x{ord(delimiter):02x}", _strict_field(delimiter), rows.take(quoted)
    bare = pc.replace_substring_regex(some, f"(^|{d}){_QUOTED}", r"\1")
    widths[quoted] = pc.count_substring(bare, delimiter).to_numpy() + 1
    loose = np.zeros(len(rows), bool)
    loose[quoted] = ~mask(pc.match_substring_regex(some, f"^{field}(?:{d}{field})*$"))
    mended = []
    for index, row in zip(np.flatnonzero(loose), rows.filter(loose).to_pylist(), strict=True):
        fields = split_fields(row, delimiter) or []
        widths[index] = len(fields)
        mended.append(delimiter.join('"' + f.replace('"', '""') + '"' for f in fields))
    return pc.replace_with_mask(rows, loose, pa.array(mended, pa.string())), widths


def _parse(lines: Lines, source: Source, columns: Sequence[str]) -> Batch:
    delimiter, width = source.delimiter, len(source.stored)
    lines = lines.filled(delimiter + '"')
    if quoting := _has_quoting(delimiter):
        rows, widths = _tidy(lines.text, delimiter)
    else:
        rows = pc.replace_substring(lines.text, delimiter, _UNIT_SEPARATOR)
        delimiter = _UNIT_SEPARATOR
        widths = pc.count_substring(rows, delimiter).to_numpy() + 1

    broken = []
    if not (sound := widths == width).all():
        found = pa.array(widths[~sound])
        expected = f"expected {width} fields, found "
        reasons = pc.binary_join_element_wise(expected, found.cast(pa.string()), "")
        reasons = pc.if_else(pc.equal(found, 0), "a quote is never closed", reasons)
        bad = lines.where(~sound)
        broken.append(rejected(source.file.url, bad.numbers, reasons, bad.text))
        lines, rows = lines.where(sound), rows.filter(sound)

    wanted = {name: str(source.stored.index(name)) for name in columns}
    values = {name: pa.array([], pa.string()) for name in columns}
    if len(rows) and columns:
        file = joined(rows)
        table = csv.read_csv(
            file,
            csv.ReadOptions(
                column_names=list(map(str, range(width))), use_threads=False, block_size=file.size()
            ),
            csv.ParseOptions(
                delimiter=delimiter, quote_char=quoting and '"', newlines_in_values=True
            ),
            csv.ConvertOptions(
                include_columns=list(wanted.values()),
                column_types=dict.fromkeys(wanted.values(), pa.string()),
                check_utf8=False,
            ),
        )
        assert table.num_rows == len(rows)
        values = {name: table[position].combine_chunks() for name, position in wanted.items()}
    return Batch(values, lines.numbers, lines.text.take, broken, lines.undecodable)
