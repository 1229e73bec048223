"""Search a snapshot's catalogue: exactly if it is small, and else through its index."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from vista.data.candidates import Search, best_of
from vista.data.catalog import Catalog
from vista.data.columns import Array
from vista.store.snapshots import index as indexes

_SHORTLIST, _LONGEST_SHORTLIST = 10, 1 << 15
"""The index is asked for so many times the items that are wanted, which are then scored exactly."""
_CACHED_FILTERS = 32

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
    def __init__(
        self, catalog: Catalog, vectors: Array, popularity: Array, index: indexes.Index | None
    ) -> None:
        """`vectors` hold each item row's unit vector, and then its bias."""
        self.catalog, self.vectors, self.popularity, self.index = (
            catalog,
            vectors,
            popularity,
            index,
        )
        self._by_popularity = np.argsort(-popularity, kind="stable")
        self.subset: Callable[[Where], Subset] = lru_cache(_CACHED_FILTERS)(self._subset)

    def nearest(self, query: Array, subset: Subset, *, bias: bool = True) -> Search:
        query = np.append(query, np.float32(bias))

        def search(count: int, excluded: Array) -> Array:
            rows = subset.rows
            if self.index and len(rows) > indexes.EXACT_UP_TO:
                wanted = (_SHORTLIST * count + len(excluded)) * len(self.vectors) // len(rows)
                if wanted <= _LONGEST_SHORTLIST:
                    near = self.index.shortlist(query, wanted)
                    near = near[subset.passes[near] & ~np.isin(near, excluded)]
                    # Too few means that the filter goes against the user's taste.
                    if len(near) >= _SHORTLIST * count // 2:
                        return near[best_of(self.vectors[near] @ query, count)]
            # Gathering a row costs several times as much as passing over it.
            few = 4 * len(rows) < len(self.vectors)
            scores = self.vectors[rows] @ query if few else (self.vectors @ query)[rows]
            scores[rows.searchsorted(excluded[subset.passes[excluded]])] = -np.inf
            return rows[best_of(scores, count)]

        return search

    def popular(self, subset: Subset) -> Search:
        def search(count: int, excluded: Array) -> Array:
            rows = self._by_popularity[: count + len(excluded) + 1]
            if len(subset.rows) < len(self.vectors) - 1:
                rows = subset.rows[best_of(self.popularity[subset.rows], count + len(excluded))]
                rows = rows[np.argsort(-self.popularity[rows], kind="stable")]
            return rows[(rows > 0) & ~np.isin(rows, excluded)][:count]

        return search

    def _subset(self, where: Where) -> Subset:
        passes = np.arange(len(self.vectors)) > 0
        for column, values, low, high in where:
            own = self.catalog.items[column]
            found = np.isin(own, values) | ((own >= low) & (own <= high))
            passes &= found.any(1) if found.ndim == 2 else found
        return Subset(passes)
