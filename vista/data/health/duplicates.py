"""Events that were logged twice: in two sources, within one, or again after a few seconds.

All of these take packed events in order of user and time.
"""

from dataclasses import dataclass

import numpy as np

from vista.data.columns import Array, Columns, run_starts
from vista.data.hashing import combine
from vista.data.histories import row_digests
from vista.data.schema import ACTION, APPEND, ITEM, TIME, Schema

_COVERED = 0.3, 0.9
"""A source overlaps another if they share at least this much of what both cover."""
_RUN = 16
"""Two units of an item are no duplicate, but so many moments in a row with nothing else are."""


def _identity(user: Array, events: Columns, schema: Schema, rows: Array | slice) -> Array:
    """All but the time. Items' features are left out, since each export has today's."""
    names = [ITEM, *schema.label_columns, *[ACTION] * schema.actions]
    names += [feature.column for feature in schema.features_of("context")]
    return combine(user[rows], row_digests({name: events[name][rows] for name in names}))


@dataclass(frozen=True)
class Overlap:
    """What a new source has in common with those before it."""

    matched: int = 0
    """Its events that they have too."""
    moments: int = 0
    """The distinct users and times of those."""
    covered: int = 0
    """Its events that lie within what they have of the same user."""
    sources: frozenset[int] = frozenset()

    def __add__(self, other: "Overlap") -> "Overlap":
        return Overlap(
            self.matched + other.matched,
            self.moments + other.moments,
            self.covered + other.covered,
            self.sources | other.sources,
        )

    def is_certain(self, twins: float, first: int) -> bool:
        """False if they may be further units of orders that were divided among files.

        `twins` is the share of such rows within the log's files, and `first` the batch's number.
        """
        if not twins and max(self.sources) < first:
            return True
        least = 0 if max(self.sources) < first and self.moments >= _RUN else _COVERED[0]
        most = self.matched > np.clip(2 * twins, least, _COVERED[1]) * self.covered
        return bool(most and (self.moments > 1 or self.matched == self.covered > bool(twins)))


def overlaps(
    user: Array, events: Columns, schema: Schema, first: int
) -> tuple[Array, dict[int, Overlap]]:
    """Which events of the sources from number `first` on an earlier source has too.

    Identical rows are matched one for one, so a source with two units keeps one if another had one.
    """
    source, starts = events[APPEND], run_starts(user, events[TIME])
    tie, mixed, found = np.cumsum(starts) - 1, *np.zeros((2, len(user)), bool)
    mixed[tie[run_starts(source) & ~starts]] = True
    rows = np.flatnonzero(mixed[tie])
    key, holder = _identity(tie, events, schema, rows), np.maximum(source[rows], first - 1)
    order, place = np.lexsort((holder, key)), np.arange(len(rows))
    rows, key, holder = rows[order], key[order], holder[order]
    unit = place - np.maximum.accumulate(place * run_starts(key, holder))
    _, original, which = np.unique(combine(key, unit), return_index=True, return_inverse=True)
    copies, originals = (rows[each][original[which] != place] for each in (place, original[which]))
    found[copies] = True
    # Tied events stand in order of their sources, so the first of a tie has its lowest.
    apart, heads = user.astype(np.int64) << 32, np.flatnonzero(starts)[tie]
    earlier = np.minimum.accumulate(source - apart) + apart
    later = np.minimum.accumulate((source + apart)[::-1])[::-1][heads] - apart
    covered = np.bincount(source[(earlier < source) & (later < source)])
    result = {int(number): Overlap(covered=int(covered[number])) for number in covered.nonzero()[0]}
    for number in np.unique(source[copies]).tolist():
        own = source[copies] == number
        holders = frozenset(np.unique(source[originals[own]]).tolist())
        shared = Overlap(int(own.sum()), len(np.unique(tie[copies[own]])), 0, holders)
        result[number] = result.get(number, Overlap()) + shared
    return found, result


def repeat_gaps(user: Array, events: Columns, schema: Schema) -> Array:
    """For each event, the time since the last that differs from it in nothing else; or -1."""
    key = _identity(user, events, schema, slice(None))
    order, gaps = np.argsort(key, kind="stable"), np.full(len(key), -1)
    again = np.flatnonzero(~run_starts(key[order]))
    gaps[order[again]] = events[TIME][order[again]] - events[TIME][order[again - 1]]
    return gaps


def replayed(user: Array, events: Columns, twins: Array) -> Array:
    """Which `twins`, the events with a gap of 0, lie in a period in which all events are double."""
    order = np.lexsort((user, events[TIME]))
    moment = np.cumsum(run_starts(events[TIME][order], user[order])) - 1
    doubled = 2 * np.bincount(moment, twins[order]) >= np.bincount(moment)
    run = np.cumsum(run_starts(doubled)) - 1
    found = np.zeros(len(user), bool)
    found[order] = (doubled & (np.bincount(run)[run] >= _RUN))[moment]
    return found & twins
