"""The first rows of a few files, which is all that inference looks at."""

from collections.abc import Sequence
from typing import TypeVar

import pyarrow as pa

from vista.data.logs import cells, formats, limits
from vista.data.logs.formats.source import Batch, Part, Source
from vista.errors import VistaError

T = TypeVar("T")


def spread(files: Sequence[T]) -> list[T]:
    """A few of the files, from the first to the last."""
    last = min(len(files), limits.SAMPLE_FILES) - 1
    return [files[index * (len(files) - 1) // max(last, 1)] for index in range(last + 1)]


def first_batch(source: Source, columns: Sequence[str]) -> Batch | None:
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
