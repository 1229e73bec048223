"""Which events are held out for validation: always the newest, and never part of a tie."""

import numpy as np
from pydantic import BaseModel, ConfigDict

from vista.data.columns import Array, sums
from vista.data.hashing import uniform
from vista.data.histories import Histories
from vista.data.schema import APPEND, TIME


class Holdout(BaseModel):
    model_config = ConfigDict(frozen=True)

    share: float
    since: int | None = None
    """Events from this time on are held out. If unset, each user's last `share` are."""
    after: int | None = None
    """If set, only events of later appends are learned from or held out."""
    pending: int | None = None
    """With `after`, so are those from this time on, which the parent model held out."""

    @classmethod
    def choose(cls, sample: Histories, share: float, by: str, clock: bool) -> "Holdout":
        if by == "user" or (by == "auto" and not clock):
            return cls(share=share)
        time = sample.targets.columns[TIME]
        by_time = cls(share=share, since=np.quantile(time, 1 - share, method="higher"))
        first = by_time.first(sample)
        held = sample.targets.offsets[1:] - first
        with_history = held[first > sample.targets.offsets[:-1]].sum()
        # Where users come and go, the newest events say little of how well histories are used.
        return by_time if by == "time" or 2 * with_history > held.sum() else cls(share=share)

    def new(self, histories: Histories) -> Array | None:
        """For each target, whether it is new. None if all are."""
        if self.after is None:
            return None
        columns = histories.targets.columns
        new = columns[APPEND] > self.after
        return new if self.pending is None else new | (columns[TIME] >= self.pending)

    def first(self, histories: Histories) -> Array:
        """For each user, the index of the first held-out target; the end if there is none."""
        new, offsets = self.new(histories), histories.targets.offsets
        if new is None:
            return self._first(histories, histories.targets.lengths)
        past_old = np.maximum.accumulate(np.append(0, np.arange(1, len(new) + 1) * ~new))
        return np.maximum(self._first(histories, sums(new, offsets)), past_old[offsets[1:]])

    def _first(self, histories: Histories, counted: Array) -> Array:
        """`counted` is how many of each user's targets the share is taken of."""
        targets = histories.targets
        starts, stops, time = targets.offsets[:-1], targets.offsets[1:], targets.columns[TIME]
        if self.since is not None:
            return starts + sums(time < self.since, targets.offsets)
        if len(time) == 0:
            return stops
        # Capped own histories give a user many entries. Only the first, the latest, holds any out.
        firsts, (rows, pool) = histories.firsts(), np.zeros((2, len(histories)), np.int64)
        rows[firsts] = np.add.reduceat(targets.lengths, firsts)
        pool[firsts] = np.add.reduceat(counted, firsts)
        # Rounded at random, so that users with a handful of events hold out the same share.
        held = np.minimum(
            (pool * self.share + uniform(histories.keys)).astype(np.int64), targets.lengths
        )
        since = time[np.minimum(stops - held, len(time) - 1)]
        first = starts + sums(time < since[histories.target_user], targets.offsets)
        return np.where((held > 0) & (stops - first < rows), first, stops)
