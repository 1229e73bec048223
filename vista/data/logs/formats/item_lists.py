"""Rows that each list several items, turned into a row for each item."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vista.data.columns import index_in, lengths_of, offsets_of
from vista.data.logs import cells, limits
from vista.data.logs.formats.source import RawRows, Source
from vista.data.logs.layout import MARKS
from vista.data.logs.rejects import rejected

_PRINTED = r"^(\[.*\]|\{[^:]*\})$"
MARKED = "-[01]$"


def are_printed(text: pa.Array) -> bool:
    """Whether most values are printed lists. A GUID in braces is not one."""
    printed = text.filter(cells.matches(text, f"(?s){_PRINTED}"))
    return 2 * len(printed) > len(text) and bool(cells.matches(printed, r"^\[|[,\s]").any())


def as_lists(column: pa.Array, separator: str | None) -> pa.Array:
    """From lists, printed lists or joined text. A single value is a list of one."""
    if cells.is_list(column):
        return column
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if column.type not in (pa.string(), pa.large_string()):
        return pa.ListArray.from_arrays(np.arange(len(column) + 1, dtype=np.int32), column)
    text = cells.as_text(column)
    # NumPy prints no commas.
    inside = pc.utf8_trim(text, "[]{} \n")
    bare = ~cells.matches(inside, """[,'"]""")
    inside = pc.if_else(bare, pc.replace_substring_regex(inside, r"\s+", ","), inside)
    between = r"""['"]?\s*,\s*['"]?|['"]\s+['"]"""
    inside = pc.replace_substring_regex(pc.utf8_trim(inside, "'\""), between, "\0")
    joined = pc.replace_substring(text, separator, "\0") if separator else text
    text = pc.if_else(cells.matches(text, f"(?s){_PRINTED}"), inside, joined)
    return pc.split_pattern_regex(cells.without(text, cells.matches(text, "^$")), "\0+")


def among(rows: np.ndarray, items: pa.Array, lists: pa.Array) -> np.ndarray:
    """Whether each item is in its row's list."""
    items, listed = (cells.plain_ids(each).values for each in (items, lists.flatten()))
    known = listed.drop_null().unique()

    def pairs(owners: np.ndarray, ids: pa.Array) -> np.ndarray:
        return owners << 32 | (index_in(ids, known) + 1)

    owners = np.repeat(np.arange(len(lists)), lengths_of(lists))
    return np.isin(pairs(rows, items), pairs(owners, listed)[cells.mask(listed.is_valid())])


def spread_out(batch: RawRows, source: Source, *, sample: bool) -> RawRows:
    """An empty list leaves one row with no item. A `sample` stops at a bounded size."""
    form = source.item_lists
    assert form
    own = {source.find(name) for name in form.parallel} & batch.columns.keys()
    subsets = {source.find(name) for name in form.subsets} & batch.columns.keys()
    item = source.require(form.column, "the log's item")
    items = as_lists(batch.columns[item], form.separator)
    lengths = lengths_of(items)
    parallel = {n: as_lists(batch.columns[n], form.separator) for n in own if n and n != item}
    sound, broken = np.ones(len(lengths), bool), list(batch.broken)

    def reject(rows: np.ndarray, reason: str) -> None:
        if len(at := np.flatnonzero(rows & sound)):
            broken.append(rejected(source.file.url, batch.lines[at], reason, batch.text(at)))
            sound[at] = False

    for name, lists in parallel.items():
        uneven = ~np.isin(lengths_of(lists) - lengths * (lengths_of(lists) > 0), 0)
        reject(uneven, f'the lists in "{name}" and "{item}" are not equally long')
    if not cells.is_list(batch.columns[item]):
        cut = cells.matches(cells.as_text(batch.columns[item]), r"\s\.\.\.[,\s]")
        reject(cut, f'the list in "{item}" was cut short when it was printed')
    counts = np.maximum(lengths, 1) * sound
    if sample:
        counts *= np.cumsum(counts) - counts < limits.SAMPLE_CELLS
    rows = np.repeat(np.arange(len(counts)), counts)
    place = np.arange(len(rows)) - offsets_of(counts)[rows]

    def elements(lists: pa.Array) -> pa.Array:
        sizes = lengths_of(lists)
        index = offsets_of(sizes)[rows] + place
        return lists.flatten().take(pa.array(index, mask=sizes[rows] == 0))

    columns = {item: elements(items)} | {name: elements(each) for name, each in parallel.items()}
    if form.marked:
        text = cells.as_text(columns[item])
        marks = pc.utf8_slice_codeunits(text, -1)
        columns[MARKS] = cells.without(marks, ~cells.matches(text, MARKED))
        columns[item] = pc.replace_substring_regex(text, MARKED, "")
    for name, column in batch.columns.items():
        if name in subsets:
            found = among(rows, columns[item], as_lists(column, form.separator))
            columns[name] = pa.array(found.view(np.int8))
        elif name not in columns:
            columns[name] = column.take(rows)
    return RawRows(
        columns, batch.lines[rows], lambda at: batch.text(rows[at]), broken, batch.undecodable
    )
