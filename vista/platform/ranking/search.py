"""Search a snapshot's catalogue: exactly if it is small, and else through its index."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vista.data.columns import Array, offsets_of
from vista.data.histories import Packed
from vista.data.schema import ITEM
from vista.features.candidates import highest
from vista.store.snapshots import index as indexes

_SHORTLIST, _LONGEST_SHORTLIST = 10, 1 << 15
"""The index is asked for so many times the items that are wanted, which are then scored exactly."""
_SCORES = 1 << 21
_NONE = Packed({ITEM: np.zeros(0, np.int64)}, offsets_of([0]))


@dataclass(frozen=True, eq=False)
class Subset:
    """The item rows that pass a filter."""

    passes: Array
    thinned: Callable[[Array, int], Array] | None = None
    """If set, a search gives it all the rows, best first, and it chooses so many of them."""

    @cached_property
    def size(self) -> int:
        return int(np.count_nonzero(self.passes))

    @cached_property
    def rows(self) -> Array:
        return np.flatnonzero(self.passes)

    def among(self, rows: Array | Sequence[int]) -> "Subset":
        passes, rows = np.zeros(len(self.passes), bool), np.asarray(rows, np.int64)
        passes[rows] = self.passes[rows]
        return Subset(passes)


class Quota(NamedTuple):
    """So many candidates from a subset."""

    count: int  # type: ignore[assignment]
    subset: Subset


class ItemSearch:
    def __init__(self, vectors: Array, index: indexes.Index | None) -> None:
        self.vectors, self.index = vectors, index

    def several(self, queries: Array, excluded: Packed, wanted: Sequence[Quota]) -> list[Array]:
        return [self.nearest(queries, count, excluded, subset) for count, subset in wanted]

    def nearest(self, queries: Array, count: int, excluded: Packed, subset: Subset) -> Array:
        """`[queries, count]`: the item rows by falling product, padded with 0."""
        vectors, found = self.vectors, [np.empty((0, count), np.int64)]
        # Gathering a row costs several times as much as passing over it.
        if subset.thinned or 4 * subset.size < len(vectors) or self._is_indexed(subset):
            for at, query in enumerate(queries):
                among = self._among(query, count, excluded.columns_of(at)[ITEM], subset)
                among = np.append(0, among)
                scores = (
                    vectors.take(among, 0) @ query
                    if 4 * len(among) < len(vectors)
                    else (vectors @ query)[among]
                )
                if subset.thinned:
                    rows = subset.thinned(among[1:][np.argsort(-scores[1:])], count)
                    found.append(np.pad(rows, (0, count - len(rows)))[None])
                else:
                    found.append(among[highest(scores[None], count, _NONE, among > 0)])
            return np.concatenate(found)
        size = max(_SCORES // len(vectors), 1)
        for start in range(0, len(queries), size):
            own = Packed(excluded.columns, excluded.offsets[start : start + size + 1])
            found.append(
                highest(queries[start : start + size] @ vectors.T, count, own, subset.passes)
            )
        return np.concatenate(found)

    def _is_indexed(self, subset: Subset) -> bool:
        return bool(self.index and subset.size > indexes.EXACT_UP_TO and not subset.thinned)

    def _among(self, query: Array, count: int, excluded: Array, subset: Subset) -> Array:
        """The rows to score exactly."""
        if self.index and self._is_indexed(subset):
            wanted = (_SHORTLIST * count + len(excluded)) * len(self.vectors) // subset.size
            if wanted <= _LONGEST_SHORTLIST:
                near = self.index.shortlist(query, wanted)
                near = near[subset.passes[near] & ~np.isin(near, excluded)]
                # Too few means that the filter goes against the user's taste.
                if len(near) >= _SHORTLIST * count // 2:
                    return near
        rows = subset.rows
        return np.delete(rows, rows.searchsorted(excluded[subset.passes[excluded]]))
