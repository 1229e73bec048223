"""The log's clock. It follows the bulk of the users, whatever a few devices say the time is."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from vista.data.columns import Array, concatenate, take

MINUTE, HOUR, DAY = 60 * 10**6, 3600 * 10**6, 86_400 * 10**6
_TAIL, _QUORUM, _CROWD = 0.02, 3, 10
"""A time is borne out by this share of a log's events, and by a quorum of users or a crowd.

With fewer users than a crowd, one person's late start cannot be told from a wrong clock.
"""
_LULLS, _THIN, _TRICKLE = 4, 10, 30
"""A pause is so many lulls. Traffic goes on if it gets no thinner than this, or with no pause."""
_RECENT, _FEW_EVENTS = 0.05, 30
"""The pace of traffic is taken from this share of the events, and no fewer than so many."""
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
        rows = _ranked(time, ranks)
        return cls(time[rows], user[rows], np.diff(ranks, prepend=-1))

    @classmethod
    def join(cls, parts: Sequence["Times"]) -> "Times":
        columns = concatenate([{"time": p.time, "user": p.user, "weight": p.weight} for p in parts])
        return cls(**take(columns, np.lexsort((columns["user"], columns["time"]))))

    @cached_property
    def lasts(self) -> Array:
        """The place of each user's last event, latest first."""
        return len(self.time) - 1 - np.sort(np.unique(self.user[::-1], return_index=True)[1])

    @cached_property
    def _totals(self) -> Array:
        return np.append(0, self.weight.cumsum())

    @property
    def events(self) -> int:
        return int(self._totals[-1])

    def until(self, times: Array | int) -> Array:
        """How many events there are up to each of these times."""
        return self._totals[self.time.searchsorted(times, "right")]

    def mirrored(self) -> "Times":
        return Times(-self.time[::-1], self.user[::-1], self.weight[::-1])

    def reached(self, events: float, users: int) -> int:
        """The latest time that so many events have reached, and so many users or half of them."""
        at = self._totals[1:].searchsorted(self.events - min(events, self.events / 2))
        return int(self.time[min(at, self.lasts[min(users - 1, (len(self.lasts) - 1) // 2)])])

    def end(self, start: int, pause: int, thin: float = _TRICKLE) -> int:
        """The last time of the unbroken traffic that goes on from `start`."""
        times = np.append(start, self.time[self.time > start])
        pace = self.until(times) - self.until(times - pause)
        ended = (np.diff(times) > pause) | (pace[1:] < pace[0] / thin)
        return int(times[np.append(ended, True).argmax()])

    def followed(self, tail: int, limit: int, pause: int) -> int:
        """Where the traffic ends that has at least reached `tail`, unless by one wide gap.

        From there on it may have outages, up to `limit`. Its end is a CUSUM change point.
        """
        now = min(self.reached(self.events, len(self.lasts)), tail)
        now = min(self.end(now, max((tail - now) // _LULLS, pause), np.inf), tail)
        limit = self.end(limit, pause, np.inf)
        while True:
            before = int(self.until(now))
            recent = np.minimum([max(_RECENT * self.events, _FEW_EVENTS), before], before / 2)
            spans = (now - self.time[self._totals[1:].searchsorted(before - recent)]).clip(pause)
            pace = np.min((before - self.until(now - spans - 1)) / spans) / _THIN
            times = np.append(now, self.between(now, limit))
            if not (best := np.argmax(self.until(times) - pace * (times - now))):
                return self.end(now, min(pause, HOUR))
            now = int(times[best])

    def between(self, first: int, last: int) -> Array:
        return self.time[(self.time >= first) & (self.time <= last)]

    def lull(self, first: int, last: int) -> int:
        """The longest pause between these times, but for a few."""
        gaps = np.sort(np.diff(self.between(first, last)))
        return int(gaps[-1 - min(3, len(gaps) // 10)]) if len(gaps) else 0


def _ranked(time: Array, ranks: Array) -> Array:
    """As `np.argsort(time)[ranks]`, but it sorts only the bins of a histogram that hold those."""
    shift = max((int(time.max()) - int(time.min())).bit_length() - 16, 0)
    bins = (time >> shift) - (time.min() >> shift)
    counts = np.bincount(bins)
    wanted = np.zeros(len(counts), bool)
    wanted[own := counts.cumsum().searchsorted(ranks, "right")] = True
    rows = np.flatnonzero(wanted.take(bins))
    return rows[np.argsort(time[rows])[ranks - (counts * ~wanted).cumsum()[own]]]


class Jump(NamedTuple):
    """A stretch with no events that the clock has passed over."""

    start: int
    end: int
    events: int
    """Those of its batch that lie beyond it."""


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
    users: int
    jump: Jump | None
    """The longest that it made in that batch."""
    waiting: dict[int, int]
    """The last times of the few users who have gone ahead since it moved, by part of their hash."""

    @property
    def pause(self) -> int:
        return _pause(self.lull)

    @classmethod
    def after(cls, batch: Times, past: Sequence[tuple["Clock", int]]) -> "Clock":
        """`past` has the clock after each earlier batch, and the number of that one's events."""
        old, users = past[-1][0] if past else None, len(batch.lasts)
        tail = _TAIL * (batch.events + sum(events for _, events in past))
        crowd = min(_CROWD, (max([users, *(each.users for each, _ in past)]) + 1) // 2)
        today = int(time.time() * 1e6) + DAY
        first, last, lull = _span(batch, tail, today, old)
        lull = max(lull, old.lull // 2) if old else lull
        lull = old.lull if old and users < min(crowd, _QUORUM) else lull
        pause, behind = _pause(lull), max(last - first, _BEHIND)
        start = -batch.mirrored().reached(_TAIL * batch.events, 1) if users < _CROWD else first
        earliest = -batch.mirrored().end(-min(first, start), behind, np.inf) - behind
        now, waiting, latest = last, dict[int, int](), last
        if old:
            earliest = min(earliest, old.earliest)
            if not (crowd == _CROWD and _overtaken(past, first, last, batch.events, pause)):
                now, waiting = _moved(old, batch, last, crowd, pause)
                latest = old.latest
        heard = batch.end(now, pause)
        if users < _CROWD:  # Their own histories may run ahead of the clock.
            own = batch.reached(_TAIL * batch.events, 1)
            heard = batch.end(own if own < today + _BEHIND else last, now - earliest, np.inf)
        since = min(old.now, now) if old else first
        times = np.concatenate([[since], batch.between(since, now), [now]])
        start, end = times[np.diff(times).argmax() :][:2].tolist()
        jump = Jump(start, end, batch.events - int(batch.until(start)))
        return cls(
            now=now,
            earliest=earliest,
            latest=max(latest, max(now, heard) + max(pause, _AHEAD)),
            lull=lull,
            first=first,
            last=last,
            users=users,
            jump=jump if end - start > pause else None,
            waiting=waiting,
        )


def _pause(lull: int) -> int:
    return max(_LULLS * lull, MINUTE)


def _span(batch: Times, tail: float, today: int, old: Clock | None) -> tuple[int, int, int]:
    """Where the batch's own traffic begins and ends, and its lull."""
    mirrored, present = batch.mirrored(), batch.time[batch.time <= today]
    quorum = max(_QUORUM, int(_TAIL * len(batch.lasts)))
    times = -mirrored.reached(tail, quorum), batch.reached(tail, quorum), batch.reached(1, quorum)
    first, last, limit = times
    # Only unbroken traffic leads into the future, as that of a simulation does.
    if old or 2 * len(np.unique(batch.user[: len(present)])) > len(batch.lasts):
        bound = int(present[-1]) if len(present) else old.now if old else last
        first, last, limit = (each if each <= today else bound for each in times)
    pause = _pause(max(batch.lull(first, last), old.lull if old else 0))
    last = batch.followed(last, limit, pause)
    first = min(-mirrored.followed(-first, mirrored.reached(1, quorum), pause), last)
    return first, last, batch.lull(first, last)


def _moved(
    old: Clock, batch: Times, last: int, crowd: int, pause: int
) -> tuple[int, dict[int, int]]:
    """The time after a batch that ends at `last`, and who is then waiting.

    A few users move the clock a little. To move it far takes a crowd, if only over some batches.
    """
    needed = crowd if last > old.now + max(pause, _AHEAD) else min(crowd, _QUORUM)
    if len(batch.lasts) >= needed:
        return batch.end(max(old.now, last), min(pause, HOUR)), {}
    now = batch.end(old.now, pause)
    own = zip(batch.user[batch.lasts].tolist(), batch.time[batch.lasts].tolist(), strict=True)
    waiting = old.waiting | {user & 0xFFFF: min(at, last) for user, at in own}
    waiting = {user: at for user, at in waiting.items() if at > now == old.now}
    if len(waiting) < crowd:
        return now, waiting
    return sorted(waiting.values())[len(waiting) // 2], {}


def _overtaken(
    past: Sequence[tuple[Clock, int]], first: int, last: int, events: int, pause: int
) -> bool:
    """Whether the clock once jumped, and more events have since gone on from where it was.

    A backfill of older events does not set it back, since it ends before that.
    """
    batches = [*((clock.first, clock.last, count) for clock, count in past), (first, last, events)]
    for at, (clock, _) in enumerate(past):
        if (jump := clock.jump) and jump.start < last < min(jump.end, past[-1][0].now) - pause:
            later = batches[at + 1 :]
            inside = [n for begin, end, n in later if jump.start - pause < begin <= end < jump.end]
            beyond = jump.events + sum(n for _, end, n in later if end >= jump.end)
            if len(inside) > 1 and sum(inside) > beyond:
                return True
    return False
