"""Why an item is listed: the user's own items without which its score would fall most."""

import numpy as np

from vista.data.columns import Array, Columns
from vista.data.objective import Objective
from vista.data.schema import ITEM
from vista.features.candidates import best_of_each
from vista.platform.scoring.lists import OUTPUTS
from vista.platform.scoring.scorer import Scorer
from vista.store.snapshots.lookup import Entry

MOST_REASONS = 3
_LEAST_FALL, _LEAST_SINKING = 0.05, 0.1
"""In log odds, how far removing a reason must lower the item's score, and its sort key."""
_NEWEST, _ALIKE = 1, 2
_ITEMS = 12
"""This many listed items are scored together."""


def reasons(
    scorer: Scorer, entry: Entry, request: Columns, listed: Columns, objective: Objective
) -> list[list[str]]:
    """The ids of each listed item's reasons, the strongest first.

    `request` is one row of time and context.
    """
    found = np.zeros((len(listed[ITEM]), MOST_REASONS), np.int64)
    for start in range(0, len(found) * bool(entry.events), _ITEMS):
        part = slice(start, start + _ITEMS)
        own = listed[ITEM][part], listed[OUTPUTS][part]
        best = _best(scorer, entry, request, *own, objective)
        found[part, : best.shape[1]] = best
    ids = iter(scorer.few_item_ids(found[found > 0]))
    return [[next(ids) for _ in range(count)] for count in (found > 0).sum(1).tolist()]


def _best(
    scorer: Scorer, entry: Entry, request: Columns, items: Array, now: Array, objective: Objective
) -> Array:
    """Rescore `items` without each likely reason. Returns `[items, reasons]`, padded with 0."""
    likely = np.hstack(
        [_of_late(scorer, entry, items, objective), scorer.likely_reasons(entry, items)]
    )
    removed = np.unique(likely[likely > 0])
    if len(removed) == 0:
        return likely[:, :0]
    without = scorer.outputs_without(entry, request, removed, items)
    falls, sinks = (
        objective.falls(now, without),
        objective.list_keys(now) - objective.list_keys(without),
    )
    # Each item keeps to its own likely reasons, or they would depend on the rest of its page.
    counts = (
        (likely[:, :, None] == removed).any(1)
        & (falls.T >= _LEAST_FALL)
        & (sinks.T >= _LEAST_SINKING)
    )
    return best_of_each(removed, falls.T * counts, MOST_REASONS)


def _of_late(scorer: Scorer, entry: Entry, items: Array, objective: Objective) -> Array:
    """`[items, any]`: of the user's last positives, the newest, and those most like each item."""
    own = entry.recent[ITEM][objective.positives(entry.recent, slice(None))][::-1]
    own = np.array([*dict.fromkeys(own[own > 0].tolist())], np.int64)
    theirs, mine = (scorer.item_tokens.take(each, 0) for each in (items, own))
    alike = theirs @ mine.T / (np.linalg.norm(mine, axis=1) + 1e-12)
    alike /= np.sqrt(np.arange(1, len(own) + 1))
    alike[:, :_NEWEST] = np.inf
    return best_of_each(own, alike, _NEWEST + _ALIKE)
