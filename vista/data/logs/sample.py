"""The first rows of a few files, which inference goes by, and their columns' kinds."""

from collections.abc import Sequence
from typing import TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from vista.config.data import Column, DataConfig
from vista.data.logs import cells, formats, limits, names, numbers
from vista.data.logs.formats.source import Part, RawRows, Source
from vista.data.schema import Kind
from vista.errors import VistaError

T = TypeVar("T")
_AMOUNT = r"^-?\p{Sc}\s?-?\d[\d.,]*$|^-?\d[\d.,]*\s?(\p{Sc}|%)$|^-?\d+[.,]\d+ \pL{1,3}$"
_DECLARED: dict[str, Kind] = {"token": "categorical", "token_seq": "multi", "float": "numeric"}


def spread(files: Sequence[T]) -> list[T]:
    """A few of the files, from the first to the last."""
    last = min(len(files), limits.SAMPLE_FILES) - 1
    return [files[index * (len(files) - 1) // max(last, 1)] for index in range(last + 1)]


def first_batch(source: Source, columns: Sequence[str]) -> RawRows | None:
    for batch in formats.read_part(source, Part(sample=True), list(dict.fromkeys(columns))):
        if len(batch.lines) or any(batch.broken):
            return batch
    return None


class Sample:
    def __init__(self, sources: Sequence[Source]) -> None:
        self.source = sources[0]
        """The file whose names the columns go by."""
        self._batches = [(s, b) for s in sources if (b := first_batch(s, s.columns))]

    def __bool__(self) -> bool:
        return bool(self._batches)

    def _columns(self, name: str) -> list[pa.Array]:
        found = ((batch, source.find(name)) for source, batch in self._batches)
        return [batch.columns[column] for batch, column in found if column is not None]

    def is_list(self, name: str) -> bool:
        return any(map(cells.is_list, self._columns(name)))

    def decimal(self, name: str) -> str | None:
        """The decimal mark of the column's `text`."""
        return "." if any(map(cells.is_fractional, self._columns(name))) else self.source.decimal

    def text(self, name: str) -> pa.Array:
        """The column's values that are not missing, as text. Lists and the like have none."""
        parts = []
        for column in self._columns(name):
            try:
                parts.append(cells.by_distinct(column, _as_text).values.drop_null())
            except (VistaError, pa.ArrowInvalid, pa.ArrowNotImplementedError):
                # Reading the column says what is wrong with it, should it turn out to be used.
                continue
        return cells.concat(parts)


def _as_text(values: pa.Array) -> cells.Parsed:
    text = cells.as_text(values)
    if pa.types.is_floating(values.type):
        text = cells.without(text, cells.mask(values.is_nan()))
    return cells.Parsed(text, [])


def refers_to(setting: Column, name: str, column: str) -> bool:
    return names.key(str(setting)) in (names.key(name), names.key(column))


def stated_kind(name: str, column: str, config: DataConfig) -> Kind | None:
    return next((kind for key, kind in config.kinds.items() if refers_to(key, name, column)), None)


def infer_kind(sample: Sample, column: str) -> Kind:
    source, text, decimal = sample.source, sample.text(column), sample.decimal(column)
    if (declared := source.declared.get(column)) in _DECLARED:
        return _DECLARED[declared]
    if sample.is_list(column) or cells.matches(text, f"[|^]|{cells.PRINTED_LIST}").any():
        return "multi"
    amounts = text.filter(cells.matches(text, _AMOUNT))
    if 2 * len(amounts) > len(text):
        raise VistaError(
            f'{source.file.url}: column "{column}" holds numbers with a unit, such as '
            f'"{amounts[0]}". Remove the unit, or set data.kinds={{{column}: categorical}}.'
        )
    if decimal == "." and cells.matches(text, r"^\d+(,\d+)+$").any():
        raise VistaError(
            f'{source.file.url}: does column "{column}" hold lists, or numbers with commas? '
            f"Set data.kinds={{{column}: multi}} or data.kinds={{{column}: numeric}}."
        )
    values, faults = numbers.numbers(text, decimal or ",")
    read = numbers.floats(values.drop_null())
    unread = sum(int(rows.sum()) for rows, _ in faults)
    return "categorical" if unread > 0.1 * len(read) or (read % 1 == 0).all() else "numeric"


def infer_separator(sample: Sample, column: str, marks: str) -> str:
    """The first of `marks` that occurs in the column, or else the first of them."""
    if sample.source.declared.get(column) == "token_seq":
        return " "
    text = sample.text(column)
    return next((m for m in marks if pc.any(pc.match_substring(text, m)).as_py()), marks[0])
