"""Deciding whether a log's rows each list several items, and which columns go with those."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vista.config.data import DataConfig
from vista.data.columns import lengths_of
from vista.data.logs import cells
from vista.data.logs.formats.item_lists import MARKED, among, are_printed, as_lists
from vista.data.logs.layout import MARKS, ItemLists
from vista.data.logs.sample import Sample
from vista.errors import VistaError

_SEPARATORS = "|^ ,;"


def infer_item_lists(sample: Sample, item: str, config: DataConfig) -> ItemLists | None:
    separator, text = config.item_separator, sample.text(item)
    if separator == "none":
        return None
    if not (separator or sample.is_list(item) or are_printed(text)):
        separator = next((mark for mark in _SEPARATORS if _are_joined(text, mark)), None)
        if separator is None:
            return None
        sample.doubts.append(
            f'Each value of "{item}" was read as several items joined by "{separator}". If it is '
            "one id, set data.item_separator=none."
        )
    columns = sample.first_columns
    items = as_lists(columns[item], separator)
    values, lengths = items.flatten(), lengths_of(items)
    if pa.types.is_nested(values.type):
        raise VistaError(f'{sample.source.file.url}: column "{item}" holds lists of lists.')
    spelled = cells.as_text(values).drop_null()
    marked = len(spelled) > 1 and bool(cells.matches(spelled, MARKED).mean() > 0.95)
    marked &= sample.source.find(MARKS) is None

    parallel, subsets = [], []
    for name, column in columns.items():
        if name == item or not name:
            continue
        if _in_one_list(sample, name, item):
            parallel.append(name)
        elif not pa.types.is_nested((lists := as_lists(column, separator)).type.value_type):
            sizes = lengths_of(lists)
            listed = cells.is_list(column) or sizes.max(initial=0) > 1
            if listed and np.mean(sizes == lengths) > 0.9:
                parallel.append(name)
            elif lengths.max(initial=0) > 1 and _is_subset(lists, items):
                subsets.append(name)
    return ItemLists(
        column=item,
        separator=separator,
        marked=marked,
        parallel=tuple(parallel),
        subsets=tuple(subsets),
    )


def _are_joined(text: pa.Array, mark: str) -> bool:
    """The parts of a title or of a compound id keep their places. Items turn up at any."""
    if 4 * cells.mask(pc.match_substring(text, mark)).sum() < max(len(text), 20):
        return False
    lists = pc.split_pattern(pc.replace_substring_regex(text, rf"-[01](\{mark}|$)", r"\1"), mark)
    several = lists.filter(lengths_of(lists) > 1)
    parts, sizes = lists.flatten(), lengths_of(lists)
    first, second = (pc.list_element(several, at).unique() for at in (0, 1))
    return bool(
        cells.matches(parts, r"\d").mean() > 0.9
        and (sizes.min() < sizes.max() or sizes.max() > 2)
        and 2 * len(text.unique()) > len(several)
        and cells.mask(pc.is_in(first, second)).mean() > 0.2
    )


def _in_one_list(sample: Sample, *columns: str) -> bool:
    steps = [sample.source.nested.get(column, ()) for column in columns]
    return all(None in each for each in steps) and len({s[: s.index(None)] for s in steps}) == 1


def _is_subset(lists: pa.Array, items: pa.Array) -> bool:
    rows, values = np.repeat(np.arange(len(lists)), lengths_of(lists)), lists.flatten()
    given = cells.mask(values.is_valid())
    try:
        return bool(given.any() and among(rows, values, items)[given].mean() > 0.95)
    except (VistaError, pa.ArrowException):
        return False  # Its values cannot be ids.
