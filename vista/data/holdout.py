"""Which events are held out for validation: always the newest, and never part of a tie."""

import numpy as np
from pydantic import BaseModel, ConfigDict

from vista.data.columns import Array, sums
from vista.data.hashing import uniform
from vista.data.histories import Histories
from vista.data.schema import TIME


class Holdout(BaseModel):
    model_config = ConfigDict(frozen=True)

    share: float
    since: int | None = None
    """Events from this time on are held out. If unset, each user's last `share` are."""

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

    def first(self, histories: Histories) -> Array:
        """For each user, the index of the first held-out target; the end if there is none."""
        targets = histories.targets
        starts, stops, time = targets.offsets[:-1], targets.offsets[1:], targets.columns[TIME]
        if self.since is not None:
            return starts + sums(time < self.since, targets.offsets)
        if len(time) == 0:
            return stops
        # Capped own histories give a user many entries. Only the first, the latest, holds any out.
        firsts, rows = histories.firsts(), np.zeros(len(histories), np.int64)
        rows[firsts] = np.add.reduceat(targets.lengths, firsts)
        # Rounded at random, so that users with a handful of events hold out the same share.
        held = np.minimum(
            (rows * self.share + uniform(histories.keys)).astype(np.int64), targets.lengths
        )
        since = time[np.minimum(stops - held, len(time) - 1)]
        first = starts + sums(time < since[histories.target_user], targets.offsets)
        return np.where((held > 0) & (stops - first < rows), first, stops)
