"""Fields inside structs and lists of structs, as columns with dotted names."""

from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from vista.data.logs.cells import LIST_TYPES, lists_like

Steps = tuple[str | None, ...]
"""The keys that lead to a field. None steps into a list, so the column then holds lists."""


def dotted(steps: Steps) -> str:
    return ".".join(step for step in steps if step is not None)


def paths(steps: Steps, kind: pa.DataType) -> Iterator[Steps]:
    """The fields at any depth inside a column, through one list at most."""
    if isinstance(kind, LIST_TYPES) and pa.types.is_struct(kind.value_type):
        if None not in steps:
            yield from paths((*steps, None), kind.value_type)
    elif pa.types.is_struct(kind):
        for field in kind:
            yield from paths((*steps, field.name), field.type)
    elif len(steps) > 1:
        yield steps


def field_of(batch: pa.RecordBatch | pa.Table, steps: Steps) -> pa.Array:
    column = batch.column(batch.schema.names.index(steps[0]))
    return _inside(column.combine_chunks() if isinstance(batch, pa.Table) else column, steps[1:])


def _inside(column: pa.Array, steps: Steps) -> pa.Array:
    if not steps:
        return column
    if steps[0] is None:
        return lists_like(column, _inside(column.flatten(), steps[1:]))
    return _inside(pc.struct_field(column, [steps[0]]), steps[1:])


def holding(leaves: dict[Steps, pa.DataType]) -> pa.DataType:
    """The type that has just these fields."""
    if () in leaves:
        return leaves[()]
    inner = {
        key: holding({steps[1:]: kind for steps, kind in leaves.items() if steps[0] == key})
        for key, *_ in leaves
    }
    return pa.list_(inner[None]) if None in inner else pa.struct(inner)
