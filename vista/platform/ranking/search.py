"""Search a snapshot's catalogue: exactly if it is small, and else through its index."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vista.data.columns import Array, offsets_of, run_starts
from vista.data.histories import Packed
from vista.data.schema import ITEM
from vista.features.candidates import highest, take_turns
from vista.store.snapshots import index as indexes

_LONGEST_SHORTLIST = 1 << 15
_SCORES = 1 << 21
_FEW_QUERIES = 10
"""Up to this many queries are multiplied one by one: a matrix product first repacks the vectors."""
_NO_ROWS = np.zeros(0, np.int64)
_NONE = Packed({ITEM: _NO_ROWS}, offsets_of([0]))


@dataclass(frozen=True, eq=False)
class Subset:
    """The item rows that pass a filter."""

    passes: Array
    thinned: Callable[[Array, int], Array] | None = None
    """Applies caps: given all the rows, best first, and a count, it chooses that many."""
    few: Array | None = None
    """The rows themselves, if they are known. It spares passes over a large catalogue."""

    @cached_property
    def size(self) -> int:
        return int(np.count_nonzero(self.passes)) if self.few is None else len(self.few)

    @cached_property
    def rows(self) -> Array:
        return np.flatnonzero(self.passes) if self.few is None else self.few

    def among(self, rows: Array) -> "Subset":
        passes, rows = np.zeros(len(self.passes), bool), np.sort(rows[self.passes[rows]])
        passes[rows] = True
        return Subset(passes, few=rows[run_starts(rows)].astype(np.int64))

    def within(self, other: "Subset") -> "Subset":
        return Subset(self.passes & other.passes) if self.few is None else other.among(self.few)


class Quota(NamedTuple):
    """A request for `count` candidates from a subset."""

    count: int  # type: ignore[assignment]
    subset: Subset
    depth: int = 10
    """The index is asked for this many times `count`, which are then scored exactly."""


class ItemSearch:
    """Maximum inner product search over the items' vectors, with filters and exclusions."""

    def __init__(self, vectors: Array, index: indexes.Index | None) -> None:
        self.vectors, self.index = vectors, index

    def several(self, queries: Array, excluded: Packed, wanted: Sequence[Quota]) -> list[Array]:
        """For each quota, `[queries, count]` item rows by falling product, padded with 0.

        One scan of the index serves them all.
        """
        lengths = np.array([self._shortlist_lengths(excluded, each) for each in wanted])
        shortlists = [
            self.index.shortlist(query, int(most)) if self.index and most else _NO_ROWS
            for query, most in zip(queries, lengths.max(0), strict=True)
        ]
        return [self._nearest(queries, excluded, shortlists, each) for each in wanted]

    def nearest(self, queries: Array, count: int, excluded: Packed, subset: Subset) -> Array:
        return self.several(queries, excluded, [Quota(count, subset)])[0]

    def _nearest(
        self, queries: Array, excluded: Packed, shortlists: list[Array], quota: Quota
    ) -> Array:
        count, subset, depth = quota
        vectors, found = self.vectors, [np.empty((0, count), np.int64)]
        # Gathering a row costs several times as much as passing over it.
        if subset.thinned or 4 * subset.size < len(vectors) or self._is_indexed(subset):
            for at, query in enumerate(queries):
                own = Packed(excluded.columns, excluded.offsets[at : at + 2])
                among = self._among(shortlists[at], depth * count, own, subset)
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
            found.append(highest(self._scores(queries[start:][:size]), count, own, subset.passes))
        return np.concatenate(found)

    def _scores(self, queries: Array) -> Array:
        if len(queries) <= _FEW_QUERIES:
            return np.asarray((self.vectors @ queries[..., None])[..., 0])
        return np.asarray(queries @ self.vectors.T)

    def _is_indexed(self, subset: Subset) -> bool:
        return bool(self.index and subset.size > indexes.EXACT_UP_TO and not subset.thinned)

    def _shortlist_lengths(self, excluded: Packed, quota: Quota) -> Array:
        """How many rows to ask the index for, for each query. 0 if exact search is better."""
        count, subset, depth = quota
        lengths = (depth * count + excluded.lengths) * len(self.vectors) // max(subset.size, 1)
        return lengths * (lengths <= _LONGEST_SHORTLIST) * self._is_indexed(subset)

    def _among(self, shortlist: Array, count: int, excluded: Packed, subset: Subset) -> Array:
        """The rows to score exactly."""
        if self._is_indexed(subset):
            (near,) = take_turns((shortlist[None],), count, excluded, subset.passes)
            # If too few pass, the filter excludes the query's neighbours, so search exactly.
            if near[len(near) // 2]:
                return near[near > 0]
        rows, barred = subset.rows, excluded.columns_of(0)[ITEM]
        return np.delete(rows, rows.searchsorted(barred[subset.passes[barred]]))
