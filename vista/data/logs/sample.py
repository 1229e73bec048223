"""The first rows of a few files, which inference goes by, and their columns' kinds."""

from collections.abc import Sequence
from contextlib import suppress
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vista.config.data import Column, DataConfig
from vista.data.columns import lengths_of
from vista.data.logs import cells, formats, limits, names, numbers
from vista.data.logs.formats.source import Part, RawRows, Source
from vista.data.schema import Kind
from vista.errors import VistaError

T = TypeVar("T")
ENOUGH_ROWS = 20
"""Fewer are no evidence against a reading."""
_NARROWEST = 8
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
        self._batches = [(s, b) for s in sources if (b := first_batch(s, [*s.columns, *s.nested]))]
        self.sources, self.rows = sources, sum(len(batch.lines) for _, batch in self._batches)
        self.doubts: list[str] = []
        """What inference has found doubtful so far."""
        self._aligned: dict[str, pa.Array] = {}

    @property
    def first_columns(self) -> dict[str, pa.Array]:
        """Those of the first file with any rows, by their names in `source`."""
        source, batch = self._batches[0]
        found = ((name, source.find(name)) for name in self.distinct_names(*self.source.nested))
        return {name: batch.columns[own] for name, own in found if own}

    def distinct_names(self, *others: str) -> list[str]:
        columns = self.source.columns
        return list(dict.fromkeys([*(c for c in columns if c and columns.count(c) == 1), *others]))

    def __bool__(self) -> bool:
        return bool(self._batches)

    def columns(self, name: str) -> list[pa.Array]:
        found = ((batch, source.find(name)) for source, batch in self._batches)
        return [batch.columns[column] for batch, column in found if column is not None]

    def is_list(self, name: str) -> bool:
        return any(map(cells.is_list, self.columns(name)))

    def decimal(self, name: str) -> str | None:
        """The decimal mark of the column's `text`."""
        return "." if any(map(cells.is_fractional, self.columns(name))) else self.source.decimal

    def text(self, name: str) -> pa.Array:
        """The column's values that are not missing, as text. Lists and the like have none."""
        return self.aligned(name).drop_null()

    def aligned(self, name: str) -> pa.Array:
        """The same, with a value or a null for every row."""
        if name not in self._aligned:
            parts = []
            for source, batch in self._batches:
                parts.append(pa.nulls(len(batch.lines), pa.string()))
                column = source.find(name)
                # Reading the column says what is wrong with it, should it turn out to be used.
                with suppress(VistaError, pa.ArrowInvalid, pa.ArrowNotImplementedError):
                    if column is not None:
                        parts[-1] = cells.by_distinct(batch.columns[column], _as_text).values
            self._aligned[name] = cells.concat(parts)
        return self._aligned[name]

    def codes(self, name: str) -> np.ndarray:
        """A number for each row, the same where its value is."""
        return np.asarray(self.aligned(name).dictionary_encode("encode").indices, np.int64)

    def numbers(self, name: str) -> np.ndarray:
        """The column's values that are numbers."""
        values = numbers.floats(numbers.numbers(self.text(name), self.decimal(name) or ",").values)
        return values[np.isfinite(values)]

    def follows(self, name: str, key: str) -> bool:
        """Whether the column has much the same value wherever `key` has."""
        values, order = self.codes(name), np.argsort(keys := self.codes(key), kind="stable")
        changes = (np.diff(values[order]) != 0)[np.diff(keys[order]) == 0]
        by_chance = 1 - np.square(np.bincount(values) / max(len(values), 1)).sum()
        return len(changes) >= ENOUGH_ROWS // 2 and bool(changes.mean() < 0.2 * by_chance)


def _as_text(values: pa.Array) -> cells.Parsed:
    if pa.types.is_duration(values.type):
        values = numbers.seconds(values)
    text = cells.whole_decimals(lambda each: cells.Parsed(cells.as_text(each), []), values).values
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


def is_measured(sample: Sample, column: str, owners: int) -> bool:
    """Whether whole numbers are quantities. `owners` is how many items or users they are of."""
    values = sample.numbers(column)
    if column in sample.source.declared or len(values) < 0.9 * len(sample.text(column)):
        return False
    distinct = len(np.unique(values))
    if names.is_measure(column) or names.is_id(column) or distinct < ENOUGH_ROWS:
        return names.is_measure(column) and distinct > 2
    # As categories, values that hardly any two share would say nothing. Codes may well be dense.
    measured = 2 * distinct > owners and np.ptp(values) > 2 * distinct
    if measured or np.ptp(values) <= 8 * distinct:
        read, other = ("numbers", "categorical") if measured else ("categories", "numeric")
        sample.doubts.append(
            f'The whole numbers in "{column}" were read as {read}. If that is wrong, set '
            f"data.kinds={{{column}: {other}}}."
        )
    return bool(measured)


def infer_separator(sample: Sample, column: str, marks: str) -> str:
    """The first of `marks` that occurs in the column, or else the first of them."""
    if sample.source.declared.get(column) == "token_seq":
        return " "
    text = sample.text(column)
    return next((m for m in marks if pc.any(pc.match_substring(text, m)).as_py()), marks[0])


def infer_width(sample: Sample, column: str, separator: str) -> int:
    """Room for twice the values that nearly all of its cells have."""
    lengths = [np.zeros(1, np.int64)]
    for values in sample.columns(column):
        # Reading the column says what is wrong with it.
        with suppress(VistaError, pa.ArrowInvalid, pa.ArrowNotImplementedError):
            lengths.append(lengths_of(cells.multi(values, separator).values))
    return max(2 * int(np.quantile(np.concatenate(lengths), 0.99, method="lower")), _NARROWEST)
