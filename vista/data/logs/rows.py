"""From a file's own columns to the canonical ones, with the rejects set apart."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vista.config.data import ROW_ORDER, DataConfig
from vista.data import schema
from vista.data.columns import lengths_of
from vista.data.logs import cells, names, numbers, rejects, times
from vista.data.logs.cells import Parsed, mask
from vista.data.logs.formats.source import RawRows, Source
from vista.data.logs.infer_tasks import check_positives_only
from vista.data.logs.layout import Label, Layout
from vista.data.schema import ITEM, TIME, USER, Feature
from vista.errors import VistaError

Use = Literal["log", "evaluate", "score", "lists"]
"""What a file's rows are read for."""

_ITEM_HISTORY = schema.history_column(ITEM)
_FILTER = "filter:"
"""Begins the name of a field that only says which rows to leave out."""


class Chunk(NamedTuple):
    rows: pa.Table
    rejects: pa.Table


@dataclass(frozen=True)
class Field:
    """One canonical column, and how it is made from one of the file's."""

    name: str
    column: str
    parse: Callable[[pa.Array], Parsed]
    required: bool = False


def log_fields(source: Source, layout: Layout, config: DataConfig, use: Use = "log") -> list[Field]:
    """Find the layout's columns in this file, or say which one it lacks."""
    labelled, scoring, users = use == "evaluate", use in ("score", "lists"), use == "lists"
    if users and not source.named and len(source.stored) == 1:
        return [Field(USER, source.stored[0], spelled_as(layout, cells.ids), False)]
    if not source.named and layout.width not in (None, len(source.stored)):
        raise VistaError(
            f"{source.file.url} has no header and {len(source.stored)} columns, where the log has "
            f"{layout.width}. Give it the same columns, or a header."
        )

    def renamed(key: str) -> str | None:
        """Rows to score may call a column something else than the log did."""
        name = getattr(config, key)
        differs = isinstance(name, str) and names.key(name) != names.key(getattr(layout, key) or "")
        return name if differs and name != layout.settings[key] else None

    def locate(key: str, column: str, canonical: str) -> str:
        if use != "log" and (name := renamed(key)):
            return source.require(name, f"data.{key}")
        return find_column(source, column, canonical, f"the log's {key}")

    fields = [
        Field(role, locate(what, column, role), spelled_as(layout, cells.ids), not scoring)
        for role, column, what in ((USER, layout.user, "user"), (ITEM, layout.item, "item"))
        if not (users and role == ITEM)
    ]
    if layout.time and (
        not scoring or renamed("time") or source.find(layout.time) or source.find("timestamp")
    ):
        # A later file may spell its dates in a way that the first did not have to settle.
        spelled = config.time_format if config.time_format not in ("position", ROW_ORDER) else None
        time_format = layout.time_format if layout.time_format != "auto" else spelled or "auto"
        parse = partial(times.times, time_format=time_format, decimal=source.decimal)
        column = locate("time", layout.time, "timestamp")
        fields.append(Field(TIME, column, parse, required=True))
    if labelled or not scoring:
        for column in (source.require(each, "data.above_zero") for each in layout.above_zero):
            fields.append(
                Field(_FILTER + column, column, partial(_above_zero, decimal=source.decimal))
            )
        fields += _label_fields(source, layout, labelled)
    for feature in layout.events.features:
        column = layout.features[feature.name]
        absent = not (source.find(column) or source.find(feature.name))
        looked_up = use != "log" and absent and feature.owner != "context"
        if not (feature.joined or looked_up or (users and (absent or feature.owner == "item"))):
            column = find_column(
                source, column, feature.name, f"one of data.{feature.owner}_features"
            )
            fields.append(feature_field(feature, column, source.decimal, layout))
    for name, column in () if users else layout.history.items():
        values = cells.plain_ids if name == ITEM else cells.categories
        parse = partial(cells.sequences, separator=layout.history_separator, parse=values)
        column = source.require(column, "data.history")
        fields.append(Field(schema.history_column(name), column, parse))
    said_positive = [] in (layout.settings["tasks"], config.tasks)
    if layout.events.positives_only and use == "log" and not said_positive:
        check_positives_only(source, {field.column for field in fields})
    return fields


def spelled_as(layout: Layout, parse: Callable[[pa.Array], Parsed]) -> Callable[[pa.Array], Parsed]:
    """A parser of ids that spells decimals as this layout's earlier files were."""
    return partial(cells.whole_decimals, parse) if layout.whole_decimals else parse


def find_column(source: Source, column: str, canonical: str, role: str) -> str:
    return source.find(column) or source.find(canonical) or source.require(column, role)


def _label_fields(source: Source, layout: Layout, labelled: bool) -> list[Field]:
    labels = layout.labels
    if layout.events.positives_only and labelled and source.find("label"):
        labels = (Label(task="label", column="label"),)
    fields = []
    for label in labels:
        if not source.find(label.column) and source.find(label.task):
            label = label.by_own_name()
        column = source.require(label.column, f"for the task {label.task}")
        parse = partial(numbers.labels, label=label, decimal=source.decimal)
        fields.append(Field(schema.label_column(label.task), column, parse, required=True))
    if layout.events.actions and (behaviours := layout.behaviours):
        if own := source.find(behaviours.column):
            fields.append(Field(schema.ACTION, own, partial(numbers.actions, label=behaviours)))
        else:
            # A file that has a column for each task has a row for each impression.
            fields.append(Field(schema.ACTION, fields[0].column, _zeros))
    return fields


def _above_zero(column: pa.Array, decimal: str | None) -> Parsed:
    return Parsed(pa.array(~(numbers.floats(numbers.numbers(column, decimal).values) <= 0)), [])


def _zeros(column: pa.Array) -> Parsed:
    return Parsed(pa.array(np.zeros(len(column), np.int8)), [])


def feature_field(feature: Feature, column: str, decimal: str | None, layout: Layout) -> Field:
    if feature.kind == "categorical":
        return Field(feature.column, column, spelled_as(layout, cells.categories))
    if feature.kind == "multi":
        separator = layout.separators[feature.name]
        return Field(feature.column, column, partial(cells.multi, separator=separator))
    return Field(feature.column, column, partial(_numeric, decimal=decimal))


def _numeric(column: pa.Array, decimal: str | None) -> Parsed:
    values, faults = numbers.numbers(column, decimal)
    return Parsed(values.cast(pa.float32()), faults)


def convert(batch: RawRows, fields: list[Field], url: str) -> Chunk:
    """Every row of the batch ends up in the rows or, once, in the rejects."""
    parsed = {field.name: _parse(batch, field, url) for field in fields}
    refused = list(batch.broken)
    keep = np.ones(len(batch.lines), bool)

    def reject(rows: np.ndarray, reason: str, column: str | None, malformed: bool = True) -> None:
        indices = np.flatnonzero(rows & keep)
        if not len(indices):
            return
        keep[indices] = False
        why = reason
        if column is not None:
            shown = cells.preview(batch.columns[column].take(indices))
            where = f'" in column "{column}": {reason}'
            why = pc.binary_join_element_wise('cannot read "', shown, where, "")
        lines, text = batch.lines[indices], batch.text(indices)
        refused.append(rejects.rejected(url, lines, why, text, malformed=malformed))

    for field in (each for each in fields if each.name.startswith(_FILTER)):
        reason = f'0 or less in column "{field.column}", which is in data.above_zero'
        reject(~mask(parsed.pop(field.name).values), reason, None, malformed=False)
    for field in (each for each in fields if each.name in parsed):
        values, faults = parsed[field.name]
        for rows, reason in faults:
            reject(rows, reason, field.column)
        if field.required and values.null_count:
            # An anonymous visit, or one with no item, is a sound row that is of no use.
            is_id = field.name in (USER, ITEM)
            what = field.name.removesuffix("_id").partition(":")[0]
            reason = f'no {what} in column "{field.column}"'
            reason += ". If it is no label, set data.tasks=[] or to others" * (what == "label")
            reject(mask(values.is_null()), reason, None, malformed=not is_id)
        if field.name.startswith(schema.history_column("")):
            items = parsed[_ITEM_HISTORY].values
            gaps = cells.rows_with(items, mask(items.values.is_null()))
            reject(gaps, "an item of the history is empty", field.column)
            uneven = lengths_of(values) != lengths_of(items)
            reject(uneven, "not as long as the history of items", field.column)

    columns = {name: values for name, (values, _) in parsed.items()}
    if not keep.all():
        columns = {name: values.filter(keep) for name, values in columns.items()}
        columns |= {name: cells.encode(columns[name]) for name in (USER, ITEM) if name in columns}
    table = pa.concat_tables([rejects.SCHEMA.empty_table(), *refused])
    return Chunk(pa.table(columns), table.sort_by("line"))


def _parse(batch: RawRows, field: Field, url: str) -> Parsed:
    column = batch.columns[field.column]
    try:
        values, faults = field.parse(column)
    except (VistaError, pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise VistaError(f'{url}: cannot read column "{field.column}": {error}.') from error
    if batch.undecodable:
        text = pc.binary_join(column, "") if cells.is_list(column) else column
        reason = "the file is not UTF-8; set data.encoding to its code page, such as cp1252"
        faults = [(mask(pc.match_substring(text, "\ufffd")), reason), *faults]
    return Parsed(values, faults)
