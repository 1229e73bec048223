"""Finding a delimited file's separator and header from its first lines."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import dropwhile
from typing import NamedTuple

from vista.config.data import DataConfig
from vista.data.logs import limits, names
from vista.data.logs.cells import SPACES
from vista.data.logs.discover import LogFile
from vista.data.logs.formats.delimited import split_fields
from vista.data.logs.formats.source import Source
from vista.data.logs.formats.text import Head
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
