"""Cutting a log into units of work, and reading one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vista.config.data import DataConfig
from vista.data.logs import cells, formats, limits, names, numbers, rejects
from vista.data.logs.discover import LogFile, find_files, to_open
from vista.data.logs.formats.source import Part, Source
from vista.data.logs.layout import Layout
from vista.data.logs.rows import (
    Chunk,
    Field,
    Use,
    convert,
    feature_field,
    find_column,
    log_fields,
    spelled_as,
)
from vista.data.schema import ITEM, USER
from vista.errors import VistaError
from vista.models.inputs import VECTOR

TableOwner = Literal["item", "user"]
RANK = "rank"


@dataclass(frozen=True)
class Split:
    source: Source
    part: Part
    fields: list[Field]
    strict: bool = False
    """Whether a row that cannot be read is an error, and not a reject."""
    config: DataConfig | None = None
    """If given, reading stops once the file is sure to have too many malformed rows."""

    @property
    def url(self) -> str:
        return self.source.file.url


def open_log(
    file: LogFile, layout: Layout, config: DataConfig, *, users: bool = False
) -> Source | None:
    expected = [layout.user, layout.item, *layout.features.values()]
    source = formats.open_source(file, config, expected, one_column=users)
    if source and not users and layout.orders:
        source = replace(source, orders=layout.orders)
    if source and not users and layout.item_lists and source.find(layout.item_lists.column):
        return replace(source, item_lists=layout.item_lists)
    return source


def plan_splits(
    files: Sequence[LogFile], layout: Layout, config: DataConfig, use: Use = "log"
) -> list[Split]:
    """Units of work in file order, after checking that every file has the layout's columns.

    To "score", each row in gives one row out: ids may be null, and labels, the time and item
    features may be absent. Rows that ask for "lists" also have no item, and need no context. To
    "evaluate", files of a log without labels may have a `label`, and so hold negatives too.
    """
    splits = []
    for file in to_open(files):
        if source := open_log(file, layout, config, users=use == "lists"):
            fields, strict = log_fields(source, layout, config, use), use in ("score", "lists")
            splits += [
                Split(source, part, fields, strict, config) for part in formats.plan_parts(source)
            ]
    return splits


def read_split(split: Split) -> Iterator[Chunk]:
    """The split's rows in file order, a bounded number at a time."""
    columns = list(dict.fromkeys(field.column for field in split.fields))
    count = rejects.RowCount()
    for batch in formats.read_part(split.source, split.part, columns):
        count.add(*(chunk := convert(batch, split.fields, split.url)))
        if split.strict and chunk.rejects.num_rows:
            raise VistaError(rejects.describe(chunk.rejects.slice(0, 1).to_pylist()[0]))
        if split.config:
            rejects.check_so_far(count, split.source.file.size, split.config)
        if chunk.rows.num_rows or chunk.rejects.num_rows:
            yield chunk


def read_lists(
    files: Sequence[LogFile], layout: Layout, config: DataConfig, top: int
) -> Iterator[pa.Table]:
    """The user, item and `RANK` of each row of ranked lists, down to `top`."""
    config = config.model_copy(update={"columns": None})  # Those are the log's.
    for source in (formats.open_source(file, config, [USER, ITEM, RANK]) for file in files):
        if source is None:
            continue
        ids = spelled_as(layout, cells.ids)
        fields = [
            Field(name, find_column(source, name, own, "of lists"), ids, required=True)
            for name, own in ((USER, layout.user), (ITEM, layout.item))
        ]
        fields.append(Field(RANK, source.require(RANK, "of lists, from 1"), _ranks, required=True))
        for part in formats.plan_parts(source):
            for rows, _ in read_split(Split(source, part, fields, strict=True)):
                yield rows.filter(pc.field(RANK) <= top)


def _ranks(column: pa.Array) -> cells.Parsed:
    values, faults = numbers.numbers(column, ".")
    ranks = np.nan_to_num(numbers.floats(values), nan=1).clip(0, 1 << 30)
    wrong = (ranks < 1) | (ranks % 1 > 0), "a rank is a whole number, and the best is 1"
    missing = cells.mask(values.is_null())
    return cells.Parsed(pa.array(ranks.astype(np.int32), mask=missing), [*faults, wrong])


def first_chunk(source: Source, layout: Layout, config: DataConfig) -> Chunk | None:
    fields = log_fields(source, layout, config)
    return next(read_split(Split(source, Part(sample=True), fields)), None)


def first_events(files: Sequence[LogFile], layout: Layout, config: DataConfig) -> Chunk:
    """The start of the first file that has any rows."""
    for source in filter(None, (open_log(file, layout, config) for file in to_open(files))):
        if chunk := first_chunk(source, layout, config):
            return chunk
    raise VistaError(f"The log is empty: {files[0].url} has no rows.")


def table_ids(owner: TableOwner, log_column: str, config: DataConfig) -> pa.Array | None:
    """The ids in the item or user table. None if it is not set, or is too long to read here."""
    parts, parse = [], partial(cells.whole_decimals, cells.plain_ids)
    for source in open_table(owner, config, [log_column]):
        fields = [Field("id", id_column(owner, source, log_column), parse, True)]
        for chunk in read_split(Split(source, Part(), fields)):
            parts += chunk.rows["id"].chunks
            if sum(map(len, parts)) > limits.SPLIT_ROWS:
                return None
    return cells.concat(parts) if parts else None


def read_table(owner: TableOwner, layout: Layout, config: DataConfig) -> Iterator[Chunk]:
    """The id and the joined features of each row of the item or user table, if one is set."""
    features = [feature for feature in layout.events.features_of(owner) if feature.joined]
    key, log_column = (ITEM, layout.item) if owner == "item" else (USER, layout.user)
    columns = [layout.features[feature.name] for feature in features]
    for source in open_table(owner, config, [log_column, *columns]):
        fields = [
            Field(key, id_column(owner, source, log_column), spelled_as(layout, cells.ids), True)
        ]
        for feature, column in zip(features, columns, strict=True):
            name = source.require(column, f"data.{owner}_features")
            fields.append(feature_field(feature, name, source.decimal, layout))
        if owner == "item":
            fields += _vector_fields(source, layout.events.vector_source)
        yield from read_split(Split(source, Part(), fields))


def read_titles(layout: Layout, config: DataConfig) -> pa.Table | None:
    """`item_id` and `title`, from the item table. None if it has no column of titles."""
    parts = []
    for source in open_table("item", config, [layout.item]):
        if column := next(filter(None, map(source.find, [*names.TITLE, *config.item_text])), None):
            ids = spelled_as(layout, cells.ids)
            fields = [Field(ITEM, id_column("item", source, layout.item), ids, True)]
            fields.append(Field("title", column, _text))
            plain = pa.schema({ITEM: pa.large_string(), "title": pa.large_string()})
            parts += [each.rows.cast(plain) for each in read_split(Split(source, Part(), fields))]
    return pa.concat_tables(parts) if parts else None


def _vector_fields(source: Source, made_from: tuple[str, ...]) -> list[Field]:
    if made_from[:1] == ("column",):
        return [Field(VECTOR, source.require(made_from[1], "data.item_vector"), _vectors)]
    return [
        Field(f"{VECTOR}/{number}", source.require(name, "data.item_text"), _text)
        for number, name in enumerate(made_from[2:])
    ]


def _text(column: pa.Array) -> cells.Parsed:
    if cells.is_list(column):
        column = pc.binary_join(column.cast(pa.list_(pa.string())), ", ")
    return cells.Parsed(cells.as_text(column), [])


def _vectors(column: pa.Array) -> cells.Parsed:
    """From lists of numbers, or from their text, such as `[0.1, 0.2]` or `0.1 0.2`."""
    if not cells.is_list(column):
        text = pc.utf8_trim(cells.as_text(column), "[] \n")
        column = pc.split_pattern_regex(cells.without(text, cells.matches(text, "^$")), r"[\s,;|]+")
    try:
        return cells.Parsed(column.cast(pa.list_(pa.float32())), [])
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise VistaError(f"data.item_vector must hold lists of numbers: {error}") from None


def open_table(owner: TableOwner, config: DataConfig, expected: Sequence[str]) -> list[Source]:
    """The table's files; none if it is not set."""
    location = config.item_table if owner == "item" else config.user_table
    if location is None:
        return []
    # `data.columns` names the log's columns, not a table's.
    config = config.model_copy(update={"columns": None})
    sources = [formats.open_source(f, config, ["id", *expected]) for f in find_files([location])]
    if not any(sources):
        raise VistaError(f"{location} (data.{owner}_table) is empty.")
    return [source for source in sources if source]


def id_column(owner: TableOwner, source: Source, log_column: str) -> str:
    if not source.named:
        return source.stored[0]
    tiers = [*(names.ITEM if owner == "item" else names.USER), ["id"]]
    found = (
        source.find(log_column)
        or source.find(log_column.rpartition(".")[2])
        or source.usual(tiers, f'the name of one to "{log_column}"')
    )
    return found or source.require(log_column, f"the id that joins data.{owner}_table to the log")
