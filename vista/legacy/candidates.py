"""Which items a list's ranker is given. Validation and serving choose them alike."""

from collections.abc import Callable

import numpy as np

from vista.data.columns import Array, Columns, offsets_of, owners
from vista.data.histories import Packed
from vista.data.schema import ITEM

RETRIEVED = 50
"""At least so many come from the retriever, and as many from the user's own repeats."""
WEIGHT, HALF_LIFE = "weight", 256
"""A seen item's count, in which an event halves in weight for every so many after it."""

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


def seen_items(items: Array, offsets: Array) -> Packed:
    """From each user's packed events, their distinct known items, rising, with a `WEIGHT`."""
    user, known = owners(offsets), items > 0
    faded = np.exp2((np.arange(len(items)) - offsets[user + 1]) / HALF_LIFE)
    pairs, pair = np.unique((user << 32 | items)[known], return_inverse=True)
    weights = np.bincount(pair, faded[known]).astype(np.float32)
    lengths = np.bincount(pairs >> 32, minlength=len(offsets) - 1)
    return Packed({ITEM: pairs.astype(np.int32), WEIGHT: weights}, offsets_of(lengths))


def choose_candidates(
    search: Search,
    wanted: int,
    seen: Columns,
    *,
    allow_seen: bool,
    excluded: Array | None = None,
    allowed: Array | None = None,
) -> Array:
    """Rising item rows, at least `wanted` if so many may be shown.

    `allowed` marks the rows that pass a filter, which `search` already keeps to.
    """
    items, count = seen[ITEM], max(RETRIEVED, 2 * wanted)
    excluded = items[:0] if excluded is None else excluded
    if not allow_seen:
        return np.sort(search(count, np.concatenate([excluded, items])))
    faded = np.where(np.isin(items, excluded), -np.inf, seen[WEIGHT])
    if allowed is not None:
        faded[~allowed[items]] = -np.inf
    return np.union1d(search(count, excluded), items[best_of(faded, RETRIEVED)])
