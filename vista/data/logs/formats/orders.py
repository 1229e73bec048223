"""Exports of orders that give the buyer, the time or the status on each order's first line only."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vista.data.logs.cells import Parsed, as_text, by_distinct, mask
from vista.data.logs.formats.source import RawRows


def later_lines(keys: pa.Array) -> np.ndarray:
    """Which rows go on with the order before them: they have its key, as text, or none."""
    filled = pc.fill_null_forward(keys)
    return np.append(False, mask(pc.equal(filled[1:], filled[:-1])))[: len(keys)]


def filled_down(batches: Iterable[RawRows], key: str, columns: list[str]) -> Iterator[RawRows]:
    """An empty cell of these columns takes the value from its order's first line."""
    last: dict[str, pa.Array] = {}
    for batch in batches:
        if len(batch.lines):
            own = {name: _after(last.get(name), batch.columns[name]) for name in (key, *columns)}
            places = np.arange(len(batch.lines) + 1)
            first = np.maximum.accumulate(places * ~later_lines(_text(own[key])))
            for name, cells in own.items():
                own[name] = cells.take(np.where(mask(_text(cells).is_null()), first, places))
            last = {name: cells[-1:] for name, cells in own.items()}
            batch.columns |= {name: own[name][1:] for name in columns}
        yield batch


def _after(last: pa.Array | None, cells: pa.Array) -> pa.Array:
    parts = [pa.nulls(1, cells.type) if last is None else last, cells]
    # Each batch of JSON lines has types of its own.
    return pa.concat_arrays(parts if parts[0].type == cells.type else list(map(_text, parts)))


def _text(column: pa.Array) -> pa.Array:
    return by_distinct(column, lambda distinct: Parsed(as_text(distinct), [])).values
