"""Which items a list's ranker is given. Validation and serving choose them alike."""

from collections.abc import Callable

import numpy as np

from vista.data.columns import Array

RETRIEVED = 50
"""At least so many come from the retriever, and as many from the user's own repeats."""
_REPEATS_HALF_LIFE = 256

Search = Callable[[int, Array], Array]
"""The best so many item rows that may be shown, but for some to leave out."""


def best_of(scores: Array, count: int) -> Array:
    """Where the highest scores are, in no order, without any that are minus infinity."""
    best = (
        np.argpartition(scores, -count)[-count:] if count < len(scores) else np.arange(len(scores))
    )
    return best[scores[best] > -np.inf]


def exact_search(scores: Array) -> Search:
    """Over a score for every item row, which it overwrites. Row 0 is no item."""

    def search(count: int, excluded: Array) -> Array:
        scores[0] = scores[excluded] = -np.inf
        return best_of(scores, count)

    return search


def choose_candidates(
    search: Search,
    wanted: int,
    seen: Array,
    *,
    allow_seen: bool,
    excluded: Array | None = None,
    allowed: Array | None = None,
) -> Array:
    """Rising item rows, at least `wanted` if so many may be shown. `seen` is oldest first.

    `allowed` marks the rows that pass a filter, which `search` already keeps to.
    """
    excluded = seen[:0] if excluded is None else excluded
    count = max(RETRIEVED, 2 * wanted)
    if not allow_seen:
        return np.sort(search(count, np.concatenate([excluded, seen])))
    items, item = np.unique(seen, return_inverse=True)
    faded = np.bincount(item, np.exp2((np.arange(len(seen)) - len(seen)) / _REPEATS_HALF_LIFE))
    faded = faded.astype(np.float64)
    faded[(items == 0) | np.isin(items, excluded)] = -np.inf
    if allowed is not None:
        faded[~allowed[items]] = -np.inf
    return np.union1d(search(count, excluded), items[best_of(faded, RETRIEVED)])
