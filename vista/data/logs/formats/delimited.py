"""Delimited text: finding a file's separator and header from its first lines, and reading it."""

import re
from collections import Counter
from collections.abc import Generator, Sequence
from contextlib import closing
from functools import cache
from itertools import dropwhile
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as csv

from vista.config.data import DataConfig
from vista.data.logs import limits, names
from vista.data.logs.cells import SPACES, concat, mask
from vista.data.logs.discover import LogFile
from vista.data.logs.formats.source import Part, RawRows, Source
from vista.data.logs.formats.text import Head, Lines, joined, read_lines
from vista.data.logs.rejects import rejected
from vista.errors import VistaError

_DELIMITERS = ("::", "\t", "\x01", ";", ",", "|")
_HEAD_LINES = 200
_TITLE_LINES = 50
_NUMERIC = re.compile(r"[-+]?\d[\d.,:/ TZ+-]*")
_SEPARATOR_LINE = re.compile(r'"?sep=."?')
_USUAL = {name for tiers in (names.USER, names.ITEM, names.TIME) for t in tiers for name in t}

Row = tuple[int, list[str]]


class _Reading(NamedTuple):
    """The head of a file as one delimiter would have it."""

    delimiter: str
    rows: list[Row]
    width: int
    """The most common number of fields."""
    header: int
    """The index of the row with the most known names."""
    known_names: int

    @property
    def merit(self) -> tuple[int, int, int]:
        regular = sum(len(fields) == self.width > 1 for _, fields in self.rows)
        return self.known_names, regular, self.width


def open_source(file: LogFile, head: Head, config: DataConfig, expected: Sequence[str]) -> Source:
    reading = _best_reading(file, head, config, _USUAL | set(map(names.key, expected)))
    rows, width = reading.rows, reading.width
    header = reading.header if reading.known_names else _unknown_header(rows, width)
    declared = {}
    if header is None:
        skip = head[0][0] if _SEPARATOR_LINE.fullmatch(head[0][1]) else 0
        given = _fit(config.columns, rows) if config.columns else []
        named = len(given) == width
        stored = given if named else list(map(str, range(width)))
    else:
        _refuse_rows_above(file, rows, header)
        skip, fields = rows[header]
        typed = [names.split_type(name) for name in _fit(fields, rows[header + 1 :])]
        named, stored = True, [name for name, _ in typed]
        declared = {name: kind for name, kind in typed if kind}
    return Source(
        file,
        "delimited",
        tuple(stored),
        named=named,
        encoding=config.encoding,
        delimiter=reading.delimiter,
        skip=skip,
        # Where fields are separated by semicolons, 1.234 is often a thousand and more.
        decimal=config.decimal or (None if reading.delimiter == ";" else "."),
        declared=declared,
    )


def open_column(
    file: LogFile, head: Head, config: DataConfig, expected: Sequence[str]
) -> Source | None:
    """The file as one column, if its first line is one field. That may be the column's name."""
    number, line = head[0]
    if any(mark in line for mark in (*_DELIMITERS, config.delimiter or ",")):
        return None
    name = line.strip(SPACES + '"')
    named = names.key(name) in _USUAL | set(map(names.key, expected))
    if " " in name and not named:
        return None
    return Source(
        file,
        "delimited",
        (name if named else "0",),
        named=named,
        encoding=config.encoding,
        delimiter=",",
        skip=number * named,
    )


def _best_reading(file: LogFile, head: Head, config: DataConfig, known: set[str]) -> _Reading:
    head = head[:_HEAD_LINES]
    if "\0\0" in head[0][1].strip("\0") or re.search("[\x02-\x08]", head[0][1]):
        raise VistaError(f"{file.url} is not Parquet, CSV or JSON lines: it holds binary data.")
    # The setting does not bind files without that delimiter, such as an item table.
    for candidates in (filter(None, [config.delimiter]), _DELIMITERS, [" "]):
        present = [d for d in candidates if 2 * sum(d in line for _, line in head) >= len(head)]
        readings = [r for d in present if (r := _read(file, head, d, known))]
        if readings:
            return max(readings, key=lambda reading: reading.merit)
    number, line = head[0]
    raise VistaError(
        f'{file.url}, line {number}: cannot find the columns of "{line[:60]}". '
        "If it is a delimited file, set data.delimiter."
    )


def _read(file: LogFile, head: Head, delimiter: str, known: set[str]) -> _Reading | None:
    rows = []
    for number, line in head:
        if line.count(delimiter) >= limits.MAX_COLUMNS:
            continue
        fields = [field.strip(SPACES) for field in split_fields(line, delimiter) or []]
        if any(fields):
            rows.append((number, fields))
    widths = Counter(len(fields) for _, fields in rows if len(fields) > 1)
    if not widths:
        if head[0][1].count(delimiter) >= limits.MAX_COLUMNS:
            raise VistaError(f"{file.url}: more than the limit of {limits.MAX_COLUMNS:,} columns.")
        return None
    counts = [_count_names(fields, known) for _, fields in rows[:_TITLE_LINES]]
    width = widths.most_common(1)[0][0]
    # One known word alone also occurs in titles, and in the rows of a file with no header.
    first = next(index for index, (_, fields) in enumerate(rows) if len(fields) == width)
    counts = [count if count > 1 or index == first else 0 for index, count in enumerate(counts)]
    return _Reading(delimiter, rows, width, counts.index(max(counts)), max(counts))


def _count_names(fields: list[str], known: set[str]) -> int:
    words = {names.key(names.split_type(f)[0]) for f in fields if not _NUMERIC.fullmatch(f)}
    count = len((words - {""}) & known)
    return count if count > 1 or not any(map(_NUMERIC.fullmatch, fields)) else 0


def _unknown_header(rows: list[Row], width: int) -> int | None:
    """A header of unfamiliar names shows as a row of words above a column of numbers."""
    full = [index for index, (_, fields) in enumerate(rows) if len(fields) == width]
    # A spreadsheet pads its title with separators.
    first, *below = list(dropwhile(lambda index: not any(rows[index][1][1:]), full)) or full
    if any(map(_NUMERIC.fullmatch, rows[first][1])):
        return None
    for column, name in enumerate(rows[first][1]):
        numbers = sum(bool(_NUMERIC.fullmatch(rows[index][1][column])) for index in below)
        if name and numbers > 0.9 * len(below):
            return first
    return None


def _refuse_rows_above(file: LogFile, rows: list[Row], header: int) -> None:
    """A title is skipped, but never something that could be an event."""
    line, columns = rows[header]
    for number, fields in rows[:header]:
        full = len(fields) == len(columns) and sum(map(bool, fields)) > max(2, len(fields) // 2)
        if full and any(map(_NUMERIC.fullmatch, fields)):
            raise VistaError(
                f"{file.url}, line {number}: this looks like a row, but the header is on line "
                f"{line}. Move the header to the top."
            )


def _fit(header: list[str], below: list[Row]) -> list[str]:
    """Allow for a separator at the end of only the header, or of only the rows."""
    if not below:
        return header
    width = Counter(len(fields) for _, fields in below).most_common(1)[0][0]
    if width == len(header) + 1 and not any(f[-1] for _, f in below if len(f) == width):
        return [*header, ""]
    return header[:width] if not any(header[width:]) else header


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


def read(source: Source, part: Part, columns: Sequence[str]) -> Generator[RawRows, None, None]:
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


def _parse(lines: Lines, source: Source, columns: Sequence[str]) -> RawRows:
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
    return RawRows(values, lines.numbers, lines.text.take, broken, lines.undecodable)
