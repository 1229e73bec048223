"""Search a snapshot's catalogue: exactly if it is small, and else through its index."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from vista.data.catalog import Catalog
from vista.data.columns import Array, offsets_of
from vista.data.histories import Packed
from vista.data.schema import ITEM
from vista.features.candidates import highest
from vista.store.snapshots import index as indexes

_SHORTLIST, _LONGEST_SHORTLIST = 10, 1 << 15
"""The index is asked for so many times the items that are wanted, which are then scored exactly."""
_CACHED_FILTERS, _SCORES = 32, 1 << 21
_NONE = Packed({ITEM: np.zeros(0, np.int64)}, offsets_of([0]))

Where = tuple[tuple[str, tuple[float, ...], float, float], ...]
"""For each column, the encoded values that it may hold, and a closed range that it may lie in."""


@dataclass(frozen=True)
class Subset:
    """The item rows that pass a filter."""

    passes: Array

    @cached_property
    def rows(self) -> Array:
        return np.flatnonzero(self.passes)


class ItemSearch:
    def __init__(self, catalog: Catalog, vectors: Array, index: indexes.Index | None) -> None:
        self.catalog, self.vectors, self.index = catalog, vectors, index
        self.subset: Callable[[Where], Subset] = lru_cache(_CACHED_FILTERS)(self._subset)

    def nearest(self, queries: Array, count: int, excluded: Packed, subset: Subset) -> Array:
        """`[queries, count]`: the item rows by falling product, padded with 0."""
        rows, vectors, found = subset.rows, self.vectors, [np.empty((0, count), np.int64)]
        # Gathering a row costs several times as much as passing over it.
        if 4 * len(rows) < len(vectors) or (self.index and len(rows) > indexes.EXACT_UP_TO):
            for at, query in enumerate(queries):
                among = np.append(
                    0, self._among(query, count, excluded.columns_of(at)[ITEM], subset)
                )
                scores = (
                    vectors[among] @ query
                    if 4 * len(among) < len(vectors)
                    else (vectors @ query)[among]
                )
                found.append(among[highest(scores[None], count, _NONE, among > 0)])
            return np.concatenate(found)
        size = max(_SCORES // len(vectors), 1)
        for start in range(0, len(queries), size):
            own = Packed(excluded.columns, excluded.offsets[start : start + size + 1])
            found.append(
                highest(queries[start : start + size] @ vectors.T, count, own, subset.passes)
            )
        return np.concatenate(found)

    def _among(self, query: Array, count: int, excluded: Array, subset: Subset) -> Array:
        """The rows to score exactly."""
        rows = subset.rows
        if self.index and len(rows) > indexes.EXACT_UP_TO:
            wanted = (_SHORTLIST * count + len(excluded)) * len(self.vectors) // len(rows)
            if wanted <= _LONGEST_SHORTLIST:
                near = self.index.shortlist(query, wanted)
                near = near[subset.passes[near] & ~np.isin(near, excluded)]
                # Too few means that the filter goes against the user's taste.
                if len(near) >= _SHORTLIST * count // 2:
                    return near
        return np.delete(rows, rows.searchsorted(excluded[subset.passes[excluded]]))

    def _subset(self, where: Where) -> Subset:
        passes = self.catalog.listable.copy()
        for column, values, low, high in where:
            own = self.catalog.items[column]
            found = np.isin(own, values) | ((own >= low) & (own <= high))
            passes &= found.any(1) if found.ndim == 2 else found
        return Subset(passes)
