"""What requests can ask about items: their features, the filter columns, and their age."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vista.data.catalog import Catalog, Listed, Vocabulary, distinct, encode
from vista.data.columns import Array, contiguous, lengths_of, offsets_of, sums
from vista.data.logs import numbers
from vista.data.logs.layout import Layout
from vista.data.schema import ITEM, Feature
from vista.features.kernels import DAY
from vista.platform.ranking.search import Subset
from vista.store.item_filters import ItemFilters

AGE = "age_days"
_CACHED_FILTERS = 64
_COMPARED, _LETTERS = 200, 16
"""A mistyped value is compared with this many values, chosen by its first letters' bigrams."""
_SCANNED = 1 << 14
"""Those are chosen among this many, which share the longest prefix with it."""


class Condition(NamedTuple):
    """An item meets it if it has one of the encoded `values`, or a number in the closed range."""

    name: str
    values: tuple[float, ...] = ()
    low: float = np.inf
    high: float = -np.inf
    negated: bool = False


Where = tuple[Condition, ...]


@dataclass(frozen=True, eq=False)
class Attribute:
    """One column that lists can be filtered or capped by, with every item's values."""

    feature: Feature
    layout: Layout
    """It says how values are spelled."""
    column: Array
    """By item row, or packed if there are `offsets`."""
    vocabulary: Vocabulary | None
    listable: Array
    offsets: Array | None = None

    @property
    def ids(self) -> pa.Array:
        assert isinstance(self.vocabulary, Listed)
        return self.vocabulary.ids

    @cached_property
    def held(self) -> Array:
        """The sorted encoded values that some listable item has."""
        many = self.offsets is not None
        values = self.column[
            self.listable.repeat(np.diff(self.codes[1])) if many else self.listable
        ]
        if self.vocabulary is None:
            return np.unique(values[~np.isnan(values)])
        return np.flatnonzero(np.bincount(values, minlength=1)[1:]) + 1

    def is_held(self, value: float) -> bool:
        at = bisect_left(self.held.data, value)
        return at < len(self.held) and self.held.data[at] == value

    @cached_property
    def numbers(self) -> Array:
        """By encoded value: the number that a category spells, or NaN."""
        return np.append(np.nan, numbers.floats(numbers.numbers(self.ids, ".").values))

    @cached_property
    def codes(self) -> tuple[Array, Array, int]:
        """Packed codes of the items' values (0 if missing), their offsets, and the largest."""
        offsets = np.arange(len(self.listable) + 1) if self.offsets is None else self.offsets
        if self.vocabulary is None:
            codes = (self.held.searchsorted(self.column) + 1) * ~np.isnan(self.column)
            return codes.astype(np.int32), offsets, len(self.held) + 1
        return self.column.astype(np.int32, copy=False), offsets, self.vocabulary.rows

    def meets(self, condition: Condition) -> Array:
        _, values, low, high, negated = condition
        if self.vocabulary is None:
            found = np.isin(self.column, values) | ((self.column >= low) & (self.column <= high))
            return found != negated
        wanted = np.zeros(self.vocabulary.rows, bool)
        if low <= high:
            wanted |= (self.numbers >= low) & (self.numbers <= high)
        wanted[np.array(values, int)] = True
        found = wanted.take(self.column)
        return (found if self.offsets is None else sums(found, self.offsets) > 0) != negated

    def nearest(self, value: str | float) -> str | None:
        """The value of some listable item that is most like this one."""
        if len(self.held) == 0:
            return None
        if not isinstance(value, str):
            return f"{self.held[np.abs(self.held.astype(float) - value).argmin()]:g}"
        wanted, places, texts = value.lower(), np.arange(len(self.held)), self._lowered
        for length in range(1, _LETTERS):
            if len(places) <= _SCANNED:
                break
            if not (alike := np.asarray(pc.starts_with(texts, wanted[:length]))).any():
                break
            places, texts = places[alike], texts.filter(alike)
        if len(texts := texts[:_SCANNED]) > _COMPARED:
            pairs = {wanted[at : at + 2] for at in range(min(len(wanted), _LETTERS))}
            shared = sum(np.asarray(pc.match_substring(texts, each)) for each in pairs)
            longer = np.abs(np.asarray(pc.utf8_length(texts)) - len(wanted))
            places = places[np.argpartition(longer / 8 - shared, _COMPARED)[:_COMPARED]]
        texts = self._lowered.take(places).to_pylist()
        (best,) = get_close_matches(wanted, texts, 1, 0)
        return str(self.ids[self.held[places[texts.index(best)]] - 1].as_py())

    @cached_property
    def _lowered(self) -> pa.Array:
        return pc.utf8_lower(self.ids.take(self.held - 1))


class Attributes:
    """A catalogue's attributes by name, with a cache of the items that pass each filter."""

    def __init__(
        self, catalog: Catalog, layout: Layout, newest: int, filters: ItemFilters | None = None
    ) -> None:
        """`newest` is the time that ages are counted to."""
        self.named: dict[str, Attribute] = {}
        listable = catalog.listable
        if catalog.first_seen is not None and catalog.schema.clock:
            age = ((newest - catalog.first_seen.clip(max=newest)) / DAY).astype(np.float32)
            feature = Feature(name=AGE, kind="numeric", owner="item")
            self.named[AGE] = Attribute(feature, layout, age, None, listable)
        for feature in catalog.schema.features_of("item"):
            column, offsets = catalog.items[feature.column], None
            if column.ndim == 2:
                column, offsets = column[column > 0], offsets_of(np.count_nonzero(column, 1))
            stored = column, catalog.vocabularies.get(feature.column), listable, offsets
            self.named[feature.name] = Attribute(feature, layout, *stored)
        if filters:
            self.named |= {each.feature.name: each for each in _of_filters(filters, catalog)}
        self.problem: str | None = None
        """Why the newest filters could not be read."""
        self.subset: Callable[[Where], Subset] = lru_cache(_CACHED_FILTERS)(
            partial(_subset, self.named, listable)
        )
        self.nearest = lru_cache(1 << 10)(Attribute.nearest)


def _of_filters(filters: ItemFilters, catalog: Catalog) -> Iterator[Attribute]:
    layout, table, listable = filters.notes.layout, filters.table, catalog.listable
    last = np.full(len(listable), -1)
    np.maximum.at(
        last, catalog.vocabularies[ITEM].encode(contiguous(table[ITEM])), np.arange(len(table))
    )
    by_row = table.drop_columns(ITEM).take(pa.array(last, mask=last < 0))
    for feature in layout.events.features:
        cells, vocabulary, offsets = contiguous(by_row[feature.column]), None, None
        if feature.kind == "multi":
            cells, offsets = cells.flatten().dictionary_encode(), offsets_of(lengths_of(cells))
        if feature.kind != "numeric":
            vocabulary = Listed(distinct(cells).cast(pa.large_string()))
        found = Attribute(feature, layout, encode(cells, vocabulary), vocabulary, listable, offsets)
        found.held  # noqa: B018  # So that no request waits for it.
        yield found


def _subset(named: dict[str, Attribute], listable: Array, where: Where) -> Subset:
    passes = listable.copy()
    for condition in where:
        passes &= named[condition.name].meets(condition)
    return Subset(passes)
