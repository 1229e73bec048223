"""What requests can ask about items: their features, the filter columns, and their age."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vista.data.catalog import Catalog, Listed, Vocabulary, blank, distinct, encode
from vista.data.columns import Array, contiguous, overwrite
from vista.data.logs import numbers
from vista.data.logs.layout import Layout
from vista.data.schema import ITEM, Feature
from vista.features.kernels import DAY
from vista.platform.ranking.search import Subset
from vista.store.item_filters import ItemFilters

AGE = "age_days"
_CACHED_FILTERS = 64
_COMPARED, _LETTERS = 200, 16
"""A mistyped value is compared with so many, which share most pairs of its first letters."""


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
    feature: Feature
    layout: Layout
    """It says how values are spelled."""
    column: Array
    """By item row."""
    vocabulary: Vocabulary | None
    listable: Array

    @property
    def ids(self) -> pa.Array:
        assert isinstance(self.vocabulary, Listed)
        return self.vocabulary.ids

    @cached_property
    def held(self) -> Array:
        """The encoded values that some listable item has, rising."""
        values = self.column[self.listable].ravel()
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
    def codes(self) -> tuple[Array, int]:
        """`[items, width]`: a number from 1 for each value, and 0 for none. Also the largest."""
        if self.vocabulary is None:
            codes = (self.held.searchsorted(self.column) + 1) * ~np.isnan(self.column)
            return codes.astype(np.int32)[:, None], len(self.held) + 1
        return self.column.reshape(len(self.column), -1), self.vocabulary.rows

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
        return (found.any(1) if found.ndim == 2 else found) != negated

    def nearest(self, value: str | float) -> str | None:
        """The value of some listable item that is most like this one."""
        if len(self.held) == 0:
            return None
        if not isinstance(value, str):
            return f"{self.held[np.abs(self.held.astype(float) - value).argmin()]:g}"
        wanted, places = value.lower(), np.arange(len(self.held))
        if len(places) > _COMPARED:
            pairs = {wanted[at : at + 2] for at in range(min(len(wanted), _LETTERS))}
            shared = sum(np.asarray(pc.match_substring(self._lowered, each)) for each in pairs)
            longer = np.abs(np.asarray(pc.utf8_length(self._lowered)) - len(wanted))
            places = np.argpartition(longer / 8 - shared, _COMPARED)[:_COMPARED]
        texts = self._lowered.take(places).to_pylist()
        (best,) = get_close_matches(wanted, texts, 1, 0)
        return str(self.ids[self.held[places[texts.index(best)]] - 1].as_py())

    @cached_property
    def _lowered(self) -> pa.Array:
        return pc.utf8_lower(self.ids.take(self.held - 1))


class Attributes:
    """By name. A filter that has once been asked for costs nothing again."""

    def __init__(
        self, catalog: Catalog, layout: Layout, newest: int, filters: ItemFilters | None = None
    ) -> None:
        """`newest` is the time that ages are counted to."""
        self.named: dict[str, Attribute] = {}
        rows, listable = len(catalog.popularity), catalog.listable
        if catalog.first_seen is not None and catalog.schema.clock:
            age = ((newest - catalog.first_seen.clip(max=newest)) / DAY).astype(np.float32)
            feature = Feature(name=AGE, kind="numeric", owner="item")
            self.named[AGE] = Attribute(feature, layout, age, None, listable)
        for feature in catalog.schema.features_of("item"):
            stored = catalog.items[feature.column], catalog.vocabularies.get(feature.column)
            self.named[feature.name] = Attribute(feature, layout, *stored, listable)
        if filters:
            layout, table = filters.notes.layout, filters.table
            row = catalog.vocabularies[ITEM].encode(contiguous(table[ITEM]))
            for feature in layout.events.features:
                cells, vocabulary, columns = table[feature.column], None, blank([feature], rows)
                if feature.kind != "numeric":
                    vocabulary = Listed(distinct(cells).cast(pa.large_string()))
                overwrite(columns, row, {feature.column: encode(cells, vocabulary)})
                stored = columns[feature.column], vocabulary
                self.named[feature.name] = Attribute(feature, layout, *stored, listable)
        self.subset: Callable[[Where], Subset] = lru_cache(_CACHED_FILTERS)(
            partial(_subset, self.named, listable)
        )
        self.nearest = lru_cache(1 << 10)(Attribute.nearest)


def _subset(named: dict[str, Attribute], listable: Array, where: Where) -> Subset:
    passes = listable.copy()
    for condition in where:
        passes &= named[condition.name].meets(condition)
    return Subset(passes)
