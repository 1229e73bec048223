"""The log's clock. It follows the bulk of the users, whatever a few devices say the time is."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pydantic import BaseModel

from vista.data.columns import Array

MINUTE, DAY = 60 * 10**6, 86_400 * 10**6
_TAIL, _QUORUM, _CROWD = 0.02, 3, 10
"""A time is borne out by this share of a batch's events and users, and by so many users.

With fewer users than a crowd, one person's late start cannot be told from a wrong clock.
"""
_LULLS, _THIN = 4, 30
"""Traffic has ended at a pause of so many lulls, or once it is so many times thinner."""
_AHEAD, _BEHIND = 7 * DAY, 365 * DAY
"""No event is a stray that is nearer than this to the log's end, or to its start."""
_EXTREMES = 32


@dataclass(frozen=True)
class Times:
    """A sample of some events, in order of time. Each stands for `weight` of them."""

    time: Array
    user: Array
    weight: Array

    @classmethod
    def of(cls, time: Array, user: Array, size: int) -> "Times":
        """With all of the first and the last few."""
        ends, last = np.arange(min(_EXTREMES, len(time))), len(time) - 1
        even = np.linspace(0, last, min(size, len(time))).astype(np.int64)
        ranks = np.unique(np.concatenate([ends, even, last - ends]))
        rows = np.argsort(time)[ranks]
        return cls(time[rows], user[rows], np.diff(ranks, prepend=-1))

    @classmethod
    def join(cls, parts: Sequence["Times"]) -> "Times":
        columns = [np.concatenate([vars(p)[name] for p in parts]) for name in cls.__annotations__]
        order = np.lexsort(columns[1::-1])
        return cls(*(each[order] for each in columns))

    @cached_property
    def users(self) -> int:
        return len(np.unique(self.user))

    def mirrored(self) -> "Times":
        return Times(-self.time[::-1], self.user[::-1], self.weight[::-1])

    def borne_out(self, *, by_users: bool) -> int:
        """The latest time that enough of the events have reached, and optionally of the users."""
        total = self.weight.cumsum()
        at = total.searchsorted((1 - _TAIL) * total[-1])
        if by_users:
            lasts = np.sort(np.unique(self.user[::-1], return_index=True)[1])
            needed = min(max(_QUORUM, int(_TAIL * len(lasts))), (len(lasts) + 1) // 2)
            at = min(at, len(self.time) - 1 - lasts[needed - 1])
        return int(self.time[at])

    def end(self, start: int, pause: int, thin: float = _THIN) -> int:
        """The last time of the traffic that goes on from `start`."""
        times = np.append(start, self.time[self.time > start])
        total = np.append(0, self.weight.cumsum())
        until, since = (total[self.time.searchsorted(times - t, "right")] for t in (0, pause))
        ended = (np.diff(times) > pause) | ((until - since)[1:] < (until - since)[0] / thin)
        return int(times[np.append(ended, True).argmax()])

    def lull(self, first: int, last: int) -> int:
        """The longest pause between these times, but for a few."""
        gaps = np.sort(np.diff(self.time[(self.time >= first) & (self.time <= last)]))
        return int(gaps[-1 - min(3, len(gaps) // 10)]) if len(gaps) else 0


class Clock(BaseModel, frozen=True):
    """As it stood after some batch."""

    now: int
    earliest: int
    latest: int
    """Events outside these two are strays."""
    lull: int
    first: int
    last: int
    """Where the bulk of that batch began and ended."""

    @property
    def pause(self) -> int:
        return max(_LULLS * self.lull, MINUTE)

    @classmethod
    def after(cls, batch: Times, past: Sequence[tuple["Clock", int]]) -> "Clock":
        """`past` has the clock after each earlier batch, and the number of that one's events."""
        old, crowd = past[-1][0] if past else None, batch.users >= _CROWD
        first = -batch.mirrored().borne_out(by_users=crowd)
        reached, last = (batch.borne_out(by_users=each) for each in (True, crowd))
        # Only unbroken traffic leads into the future, as that of a simulation does.
        today = int(time.time() * 1e6) + DAY
        present = batch.time[batch.time <= today]
        if old or 2 * len(np.unique(batch.user[: len(present)])) > batch.users:
            bound = int(present[-1]) if len(present) else old.now if old else reached
            first, reached, last = (t if t <= today else bound for t in (first, reached, last))
        lull = batch.lull(first, reached)
        if old and batch.users < _QUORUM:
            lull, ends = old.lull, [last, *(each.last for each, _ in past[1 - _QUORUM :])]
            reached = min(ends) if len(ends) == _QUORUM else min(old.now, reached)
        elif old:
            lull = max(lull, old.lull // 2)
        pause, behind = max(_LULLS * lull, MINUTE), max(last - first, _BEHIND)
        heard = last = batch.end(last, pause)
        earliest = -batch.mirrored().end(-first, behind, np.inf) - behind
        if old and _overtaken(past, last, int(batch.weight.sum()), pause):
            old = old.model_copy(update={"now": last, "latest": last})
        now = batch.end(max(reached, old.now if old else reached), pause)
        earliest = min(earliest, old.earliest) if old else earliest
        if not crowd:  # Their own histories may run ahead of the clock.
            own = batch.borne_out(by_users=False)
            heard = batch.end(own if own < today + _BEHIND else last, now - earliest, np.inf)
        latest = max(max(now, heard) + max(pause, _AHEAD), old.latest if old else now)
        return cls(now=now, earliest=earliest, latest=latest, lull=lull, first=first, last=last)


def _overtaken(past: Sequence[tuple[Clock, int]], last: int, events: int, pause: int) -> bool:
    """Whether the clock once jumped, and more events have since gone on from where it was.

    A backfill of older events does not set it back, since it ends before that.
    """
    now, behind = past[-1][0].now, 0
    for (before, _), (clock, count) in zip(past[-2::-1], past[:0:-1], strict=True):
        if clock.last + pause < now and clock.last <= last:
            events, behind = events + count, behind + 1
        else:
            events -= count
        if before.now + pause < clock.now and before.now < last < clock.first - pause:
            return behind > 0 and events > 0
    return False
