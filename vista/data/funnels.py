"""Credit an action to the impression that led to it, where a log has a row for each.

Only the rows that are learned from get the credit. A history keeps every row as it was logged, at
its own time, so it never tells of an action that has yet to happen.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pydantic import BaseModel

from vista.data.columns import Array, Columns, run_starts, take
from vista.data.schema import ACTION, ITEM, TIME

_SETTLED = 0.97
"""An impression is learned from once this share of actions would have come."""
_MOST_UNSETTLED = 0.3
"""But no more than this share of impressions waits."""


class Funnel(BaseModel, frozen=True):
    """How a log's actions are credited."""

    window: int
    settled: int | None = None
    """Impressions after this time may yet get an action, so they are not learned from."""


def impressions_of(user: Array, events: Columns, window: int) -> Array:
    """For each row, the one that it is credited to: itself, or the last impression of its item.

    An action with no impression in the `window` before it stands for one.
    """
    order = np.lexsort((events[ACTION], events[TIME], events[ITEM], user))
    time = events[TIME][order]
    starts = run_starts(user[order], events[ITEM][order]) | (events[ACTION][order] == 0)
    while True:
        head = np.maximum.accumulate(np.arange(len(order)) * starts)
        late = time - time[head] > window
        if not late.any():
            break
        starts |= late & ~np.roll(late, 1)
    impression = np.empty_like(order)
    impression[order] = order[head]
    return impression


def credited(
    user: Array, events: Columns, labels: Sequence[str], funnel: Funnel
) -> tuple[Array, Columns]:
    """Which rows are settled impressions, and those rows with their actions' highest labels."""
    impression = impressions_of(user, events, funnel.window)
    own = impression == np.arange(len(impression))
    rows = np.flatnonzero(own if funnel.settled is None else own & (events[TIME] <= funnel.settled))
    columns = take(events, rows)
    for name in labels:
        highest = events[name].copy()
        np.maximum.at(highest, impression[~own], events[name][~own])
        columns[name] = highest[rows]
    return rows, columns


@dataclass(frozen=True)
class Evidence:
    """What some users' rows say of whether actions have rows of their own."""

    counts: Array
    """Impressions and actions, and how many of each closely follow a row of their user and item."""
    delay: int
    """Within which nearly all actions came."""
    cutoff: int
    """The time before which impressions count as settled, whatever the delay."""

    @classmethod
    def of(cls, user: Array, events: Columns, window: int) -> "Evidence":
        time, action = events[TIME], events[ACTION] > 0
        order = np.lexsort((action, time, events[ITEM], user))
        follows = ~run_starts(user[order], events[ITEM][order])
        follows[1:] &= np.diff(time[order]) <= window
        counts = [np.bincount(each, minlength=2) for each in (action, action[order][follows])]
        impression = impressions_of(user, events, window)
        delays = (time - time[impression])[impression != np.arange(len(time))]
        delay, cutoff = (
            int(np.quantile(values, share, method="lower")) if len(values) else 0
            for values, share in ((delays, _SETTLED), (time[~action], 1 - _MOST_UNSETTLED))
        )
        return cls(np.stack(counts), delay, cutoff)


def find_funnel(
    parts: Sequence[Evidence], window: int, *, stated: bool, newest: int | None
) -> Funnel | None:
    """None if each row is an impression of its own. `newest` is None to wait for no action."""
    totals, following = sum((part.counts for part in parts), np.zeros((2, 2)))
    impressions_alone, actions_alone = 1 - following / np.maximum(totals, 1)
    # Users also come back to an item, but then an impression follows as often as an action does.
    if not following[1] or not (stated or actions_alone < 0.8 * impressions_alone):
        return None
    if newest is None:
        return Funnel(window=window)
    delay, cutoff = np.median([(p.delay, p.cutoff) for p in parts if p.counts[1, 1]], 0)
    return Funnel(window=window, settled=int(max(newest - delay, cutoff)))
