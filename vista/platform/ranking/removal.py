"""For `explain`: a user's row as if they had never interacted with an item. No history is read."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vista.data.columns import Array, Columns, run_starts, take
from vista.data.histories import Packed, elapsed
from vista.data.schema import ITEM, TIME, Schema
from vista.models.inputs import GAP
from vista.models.ranker.factors import WINDOWS, Factors
from vista.store.snapshots.lookup import Entry
from vista.store.snapshots.snapshot import dequantize


@dataclass(frozen=True)
class Removal:
    """One user's snapshot row without each of the `removed` items, one at a time."""

    entry: Entry
    schema: Schema
    removed: Array
    counted: Array
    """From `UserSums.without`, for each item: steps since its last event, events, label sums."""

    @cached_property
    def kept(self) -> Array:
        """`[removed, recent events]`: which of the recent events remain."""
        return np.asarray(self.entry.recent[ITEM] != self.removed[:, None])

    @cached_property
    def counts(self) -> Array:
        """How many events each removal takes away."""
        found = np.maximum(self.counted[:, 1].round(), (~self.kept).sum(1))
        return np.minimum(found, self.entry.events).astype(np.int64)

    @property
    def events(self) -> Array:
        return self.entry.events - self.counts

    @cached_property
    def recent(self) -> Packed:
        """The last events that are left, with the gaps that they then have."""
        events, (user, place) = self.entry.recent, np.nonzero(self.kept)
        left = take(events, place)
        if GAP in left and len(user):
            time, opens, first = left[TIME], run_starts(user), events[GAP][0]
            left[GAP] = elapsed(time, np.roll(time, 1), self.schema)
            later = elapsed(time[opens], events[TIME][0], self.schema)
            left[GAP][opens] = first + later * (first >= 0)  # A history's first event has no gap.
        return Packed(left, user.searchsorted(np.arange(len(self.removed) + 1)))

    @property
    def last_time(self) -> Array:
        lengths = self.recent.lengths
        found = self.recent.time_before(np.arange(len(lengths)), lengths)
        return np.where(lengths > 0, found, self.entry.last_time)

    def summaries(self, repool: Callable[[Columns], Array] | None, item_tokens: Array) -> Array:
        """`[removed, tokens, dim]`. Only the pooled tokens change: the seeds need the history."""
        entry = self.entry
        summary = dequantize(entry.values.reshape(len(entry.scale), -1), entry.scale)
        summaries = np.tile(summary, (len(self.removed), 1, 1))
        if repool is None or not entry.known or len(summary) <= Factors.tokens:
            return summaries
        # Each removed item's events that are older than the recent ones count as one kind of event.
        labels, gone = self.schema.strengths(entry.recent).astype(np.float32), ~self.kept
        older = self.counts - gone.sum(1)
        theirs = (self.counted[:, 2:] - gone @ labels) / np.maximum(older, 1)[:, None]
        spans = np.array([*WINDOWS, np.inf])[:, None, None]
        back, before = self.kept[:, ::-1].cumsum(1)[:, ::-1], np.arange(len(labels), 0, -1)
        of_recent = (self.kept & (back <= spans)) * 1.0 - (before <= spans)
        of_older = -np.diag(older) * (np.maximum(self.counted[:, :1], len(labels)) < spans)
        given = {
            "events": np.array([entry.events]),
            "pooled": summary[-Factors.tokens :],
            "items": item_tokens.take(np.append(entry.recent[ITEM], self.removed), 0),
            "labels": np.concatenate([labels, theirs.clip(0, 1)]),
            "changes": np.concatenate([of_recent, of_older], 2),
        }
        summaries[:, -Factors.tokens :] = repool(
            {n: v.astype(np.float32) for n, v in given.items()}
        )
        return summaries
