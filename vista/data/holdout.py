"""Which events are held out: the newest for validation, and those before them for the heads."""

import numpy as np
from pydantic import BaseModel

from vista.data.columns import Array, sums
from vista.data.hashing import uniform
from vista.data.histories import Histories, Packed
from vista.data.metrics import PERIODS
from vista.data.schema import APPEND, TIME
from vista.timetable import moment

_LONGEST_TAIL = 512


class Holdout(BaseModel, frozen=True):
    """Which events are held out for validation: always the newest, and never part of a tie."""

    share: float
    since: int | None = None
    """Events from this time on are held out. If unset, each user's last `share` are."""
    after: int | None = None
    """If set, only events of later appends are learned from or held out."""
    pending: int | None = None
    """With `after`, so are those from this time on, which the parent model held out."""
    refresh: int | None = None
    """If set, held-out rows see histories and trends that are brought up to date this often."""

    @classmethod
    def choose(cls, sample: Histories, share: float, by: str, clock: bool) -> "Holdout":
        if by == "user" or (by == "auto" and not clock):
            return cls(share=share)
        time = sample.targets.columns[TIME]
        since = np.quantile(time, 1 - share, method="higher")
        # Where nearly all events share one time, it says no more than a missing clock does.
        return cls(share=share, since=since if by == "time" or since > time.min() else None)

    def describe(self, newest: int, clock: bool) -> str:
        """The held-out events of a log that ends at `newest`."""
        if self.since is None:
            return f"each user's last {self.share:.0%} of {'new ' * (self.after is not None)}events"
        return f"the events from {moment(self.since, clock)} to {moment(newest, clock)}"

    def new(self, histories: Histories) -> Array | None:
        """For each target, whether it is new. None if all are."""
        if self.after is None:
            return None
        columns = histories.targets.columns
        new = columns[APPEND] > self.after
        return new if self.pending is None else new | (columns[TIME] >= self.pending)

    def periods(self, users: Array, times: Array, newest: int) -> Array:
        """Each held-out row's period: equal spans of time, or with a cut per user, random users."""
        if self.since is None:
            return (users % np.uint64(PERIODS)).astype(np.int64)
        share = (times - self.since) / max(newest + 1 - self.since, 1)
        return np.clip(share * PERIODS, 0, PERIODS - 1).astype(np.int64)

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


class Common(Holdout, frozen=True):
    """The events that a new model held out, and that an older one has not learned from."""

    new_model: Holdout
    old_model: Holdout
    append: int
    """The number of the older one's data."""

    @classmethod
    def of(cls, new: Holdout, old: Holdout, append: int) -> "Common":
        since = None if new.since is None or old.since is None else max(new.since, old.since)
        refresh = None if since is None else new.refresh
        return cls(
            share=new.share,
            since=since,
            refresh=refresh,
            new_model=new,
            old_model=old,
            append=append,
        )

    def first(self, histories: Histories) -> Array:
        targets, first = histories.targets, self.new_model.first(histories)
        if self.old_model.since is not None:
            return np.asarray(np.maximum(first, self.old_model.first(histories)))
        # A user's own cut has to be found among the events that the older model had.
        had = np.flatnonzero(targets.columns[APPEND] <= self.append)
        columns = {name: targets.columns[name][had] for name in (TIME, APPEND)}
        then = Histories(histories.users, Packed(columns, had.searchsorted(targets.offsets)), {})
        return np.asarray(np.maximum(first, np.append(0, had + 1)[self.old_model.first(then)]))


class Tuning(BaseModel, frozen=True):
    """The events just before the held-out ones, which stop training early and train the heads.

    They are all events from one time on, and the last few of each user who has none that late.
    Those teach the heads about requests that are dated before their snapshot.
    """

    share: float
    since: int | None = None

    @classmethod
    def before(cls, holdout: Holdout, sample: Histories, share: float) -> "Tuning":
        if holdout.since is None:
            return cls(share=share)
        time = sample.targets.columns[TIME]
        time = time[time < holdout.since]
        since = np.quantile(time, 1 - share, method="higher")
        return cls(share=share, since=since if since > time.min() else holdout.since)

    def first(self, histories: Histories, held_out: Array) -> Array:
        """For each user, the first such target. They end at `held_out`."""
        targets, ends = histories.targets, histories.tie_ends
        starts, time = targets.offsets[:-1], targets.columns[TIME]
        if len(time) == 0:
            return held_out
        # A tie is taken whole or not at all, so that on average each user gives their share.
        wanted = np.minimum((held_out - starts) * self.share, _LONGEST_TAIL)
        tie_end = ends[np.minimum((held_out - wanted).astype(np.int64), len(time) - 1)]
        tie_start = ends.searchsorted(tie_end)
        inside = (tie_end - held_out + wanted) / (tie_end - tie_start)
        taken = (uniform(histories.keys, 3) < inside) & (tie_start > starts)
        tails = np.minimum(np.where(taken, tie_start, tie_end), held_out)
        if self.since is None:
            return tails
        first = starts + sums(time < self.since, targets.offsets)
        return np.where(first < targets.offsets[1:], first, tails)
