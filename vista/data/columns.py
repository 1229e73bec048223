"""Encoded rows as NumPy columns, and the index arithmetic of packed sequences.

Ids are rows of their embedding table, where row 0 is "unknown". A multi-valued feature is
`[rows, width]`, padded with 0. A numeric feature is float32, NaN when missing.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Array = NDArray[Any]
Columns = dict[str, Array]

_LARGEST_TILE = 512


def take(columns: Columns, index: Array | slice) -> Columns:
    return {name: values[index] for name, values in columns.items()}


def widen(values: Array, width: int) -> Array:
    """Pad a multi-valued column to at least `width`."""
    missing = width - values.shape[-1]
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, missing)]) if missing > 0 else values


def concatenate(parts: Sequence[Columns]) -> Columns:
    if len(parts) == 1:
        return dict(parts[0])
    joined = {}
    for name, first in parts[0].items():
        arrays = [part[name] for part in parts]
        if first.ndim == 2:
            width = max(array.shape[1] for array in arrays)
            arrays = [widen(array, width) for array in arrays]
        joined[name] = np.concatenate(arrays)
    return joined


def overwrite(columns: Columns, index: Array, values: Columns) -> None:
    """`columns[name][index] = values[name]`, widening whichever side is narrower."""
    for name, new in values.items():
        if new.ndim == 2:
            columns[name] = widen(columns[name], new.shape[1])
            new = widen(new, columns[name].shape[1])
        columns[name][index] = new


def is_missing(values: Array) -> Array:
    if values.dtype.kind == "f":
        return np.isnan(values)
    return values == 0 if values.ndim == 1 else np.count_nonzero(values, axis=1) == 0


def offsets_of(lengths: Array | Sequence[int]) -> Array:
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.asarray(lengths).cumsum(out=offsets[1:])
    return offsets


def owners(offsets: Array) -> Array:
    """The sequence that each packed row belongs to."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def ranges(starts: Array, stops: Array) -> tuple[Array, Array]:
    """Every `arange(start, stop)`, packed: the indexes and their offsets."""
    lengths = stops - starts
    offsets = offsets_of(lengths)
    return np.arange(offsets[-1]) + (starts - offsets[:-1]).repeat(lengths), offsets


def sums(values: Array, offsets: Array) -> Array:
    """The sum of each packed sequence of integers or booleans."""
    return np.diff(offsets_of(values)[offsets])


def run_starts(*keys: Array) -> Array:
    """True for the first row, and wherever any key differs from the row before."""
    starts = np.zeros(len(keys[0]), bool)
    starts[:1] = True
    for key in keys:
        starts[1:] |= key[1:] != key[:-1]
    return starts


def repeats(user: Array, item: Array) -> Array:
    """Whether each of these events, in order of time, has an item that its user had before."""
    found = np.ones(len(item), bool)
    found[np.unique(user.astype(np.int64) << 32 | item, return_index=True)[1]] = False
    return found


def tiles_of(starts: Array, size: int | None = None) -> tuple[Array, Array]:
    """Rows in tiles that each lie within one run, given where the runs start.

    Returns the rows of each tile, `[tiles, size]`, whose last repeats as padding, and each row's
    place among those flattened. Without a `size`, it is that of the mean run.
    """
    rows, runs = np.arange(len(starts)), np.flatnonzero(starts)
    size = size or min(max(-(-len(rows) // max(len(runs), 1)), 1), _LARGEST_TILE)
    slot = (rows - runs[np.cumsum(starts) - 1]) % size
    first = np.flatnonzero(slot == 0)
    members = np.minimum(
        first[:, None] + np.arange(size), np.append(first, len(rows))[1:, None] - 1
    )
    return members, (np.cumsum(slot == 0) - 1) * size + slot


def last_rows(stops: Array, counts: Array, slots: int) -> Array:
    """`[ranges, slots]`: the `counts` rows before each stop, numbered from 1, after any zeros."""
    back = np.arange(slots)[::-1]
    return (stops[:, None] - back) * (back < counts[:, None])


def to_arrow(values: Array, offsets: Array | None = None) -> pa.Array:
    """A column as Arrow; with offsets, as one list per sequence."""
    array = pa.array(values.ravel())
    if values.ndim == 2:
        array = pa.FixedSizeListArray.from_arrays(array, values.shape[1])
    return array if offsets is None else pa.LargeListArray.from_arrays(offsets, array)


def from_arrow(array: pa.Array | pa.ChunkedArray) -> Array:
    """The inverse of `to_arrow`, with sequences packed."""
    array = contiguous(array)
    if pa.types.is_large_list(array.type):
        array = array.flatten()
    if pa.types.is_fixed_size_list(array.type):
        return from_arrow(array.flatten()).reshape(len(array), array.type.list_size)
    return array.to_numpy(zero_copy_only=False)


def columns_under(prefix: str, table: pa.Table | pa.RecordBatch) -> Columns:
    """The columns named `prefix/...`, by the rest of their names."""
    names = [name for name in table.column_names if name.startswith(f"{prefix}/")]
    return {name.removeprefix(f"{prefix}/"): from_arrow(table[name]) for name in names}


def lengths_of(lists: pa.Array | pa.ChunkedArray) -> Array:
    return pc.list_value_length(lists).fill_null(0).to_numpy()


def index_in(values: pa.Array, among: pa.Array) -> Array:
    """Where each value first stands `among` the others, or -1."""
    return pc.index_in(values, among).fill_null(-1).to_numpy()


def contiguous(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    if not isinstance(array, pa.ChunkedArray):
        return array
    return array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
