"""pandas, Polars and Arrow tables, to and from Arrow. Neither library is imported for it."""

import sys
from collections.abc import Callable
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from vista.errors import VistaError


def is_frame(value: object) -> bool:
    library, kind = _library(value), type(value).__name__
    if library in ("pandas", "polars"):
        return kind in ("DataFrame", "LazyFrame")
    if library == "pyarrow":
        return isinstance(value, pa.Table | pa.RecordBatch | pa.RecordBatchReader)
    return hasattr(value, "__arrow_c_stream__") and hasattr(value, "columns")


def is_ray_dataset(value: object) -> bool:
    return "ray.data" in sys.modules and isinstance(value, sys.modules["ray.data"].Dataset)


def to_arrow(frame: Any) -> pa.Table:
    """A pandas index comes along if it has a name."""
    try:
        if hasattr(frame, "reset_index"):
            named = [name for name in frame.index.names if name and name not in frame.columns]
            frame = frame.reset_index(named) if named else frame
            return pa.Table.from_pandas(frame.rename(columns=str), preserve_index=False)
        if _library(frame) == "polars":
            return frame.lazy().collect().to_arrow()
        return pa.table(frame)
    except (ValueError, pa.ArrowException) as error:
        raise VistaError(f"Cannot read the DataFrame: {'. '.join(map(str, error.args))}") from error


def as_parquet(table: pa.Table) -> bytes:
    """The same bytes for the same values, so that a table which was read before is known."""
    out = pa.BufferOutputStream()
    try:
        pq.write_table(table.combine_chunks(), out, store_schema=False)
    except pa.ArrowException as error:
        raise VistaError(f"Cannot read the DataFrame: {error}") from error
    return bytes(out.getvalue())


def like(given: object) -> Callable[[pa.Table], Any]:
    """Turns an Arrow table into the kind of table that was given. For any other input, it stays."""
    if _library(given) == "polars":
        import polars

        return polars.from_arrow
    return pa.Table.to_pandas if hasattr(given, "reset_index") else lambda table: table


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]
