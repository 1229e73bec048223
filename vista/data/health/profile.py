"""The profile of a workspace's log: its last few batches, against which a new one is judged."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pydantic import BaseModel

from vista.data.columns import Array
from vista.data.health.clock import MINUTE, Clock, Times
from vista.data.health.tally import (
    KNOWN_ITEMS,
    KNOWN_USERS,
    RETRIES,
    RETRY_SECONDS,
    Tally,
    share_names,
)
from vista.data.logs.names import is_placeholder
from vista.data.schema import Schema
from vista.timetable import moment

MANY, FEW = "many", "few"
_KEPT = 24
_FEWEST_USERS = 10
"""A share that rests on fewer says nothing of what is usual."""
_ERRORS, _ODDS, _RARER = 5, 3, 20
"""A share has jumped by so many standard errors and this ratio of odds. One of known ids has to be
so many times smaller, since new items and users come in waves."""
_SIZE, _STEADY, _FEW_EVENTS = 10, 3, 200
"""Volume is off by this factor, times the spread of the last batches if there are so many."""
_OUTSIZED, _OUTSIZED_SHARE = 10, 0.01
"""No person has so many times the events of the tenth busiest, and this share of all."""
_MOST_OUTSIZED = round(1 / _OUTSIZED_SHARE)


class Batch(BaseModel, frozen=True):
    """What one `prepare` added."""

    append: int
    events: int
    twins: float
    """The share of rows that are identical to another, as those of two units in one order are."""
    shares: dict[str, tuple[float, float]]
    """The lowest and the highest among its sources."""
    clock: Clock | None = None
    rate: float = 0
    """Its events in a microsecond, without the first and the last tenth."""


class Doubt(NamedTuple):
    sources: Array
    """Their places in the batch."""
    about: str
    evidence: str


class Profile(BaseModel, frozen=True):
    batches: tuple[Batch, ...] = ()

    @property
    def append(self) -> int:
        """It covers the events up to this one's."""
        return self.batches[-1].append if self.batches else -1

    @property
    def clock(self) -> Clock | None:
        return self.batches[-1].clock if self.batches else None

    def before(self, append: int) -> "Profile":
        return Profile(batches=tuple(each for each in self.batches if each.append < append))

    def usual(self, name: str) -> tuple[float, float] | None:
        found = [each.shares[name] for each in self.batches if name in each.shares]
        return (min(low for low, _ in found), max(high for _, high in found)) if found else None

    def after(self, tally: Tally, append: int, schema: Schema) -> "Profile":
        if not tally.total("events"):
            return self
        shares, events = {}, tally.total("events")
        for name in share_names(schema):
            values, users = tally.shares(name)
            if len(values := values[users >= _FEWEST_USERS]):
                shares[name] = values.min(), values.max()
        batch = Batch(append=append, events=events, twins=tally.twins, shares=shares)
        if schema.clock:
            past = [(each.clock, each.events) for each in self.batches if each.clock]
            times = Times.join(tally.times)
            middle = sum(each.reached(events / 10, 1) for each in (times, times.mirrored()))
            rate = 0.8 * events / max(middle, MINUTE)
            batch = batch.model_copy(update={"clock": Clock.after(times, past), "rate": rate})
        return Profile(batches=(*self.batches, batch)[-_KEPT:])

    def doubts(self, tally: Tally, batch: Batch, schema: Schema) -> Iterator[Doubt]:
        """How a new `batch` is unlike the earlier ones."""
        everyone = np.flatnonzero(tally["events"])
        old, new = self.clock, batch.clock
        if old and new and 2 * sum(each.until(new.latest) for each in tally.times) < batch.events:
            evidence = f"most of its events are dated after {moment(new.latest, True)}"
            yield Doubt(everyone, "time", f"{evidence}, and the log is at {moment(new.now, True)}")
            return
        # One of earlier events may well be of other users, and of any size.
        later = bool(old and new and new.first + new.last > 2 * old.now)
        for name in share_names(schema):
            if (usual := self.usual(name)) and (later or name != KNOWN_USERS):
                values, users = tally.shares(name)
                jumped = np.flatnonzero(_jumped(name, values, users, *usual))
                for at in jumped[: max(len(jumped) - 1, 1)] if len(jumped) else ():
                    sources = everyone if at == len(values) - 1 else np.array([at])
                    yield Doubt(sources, name, _described(name, values[at], usual, schema))
        if later:
            largest = np.flatnonzero(2 * tally["events"] >= tally["events"].max())
            yield from (Doubt(largest, *each) for each in self._volume(batch))

    def _volume(self, batch: Batch) -> Iterator[tuple[str, str]]:
        """Both the size and the pace must be off for too many, or it is only catching up."""
        sizes, rates = [b.events for b in self.batches], [b.rate for b in self.batches]
        steady = len(sizes) > _STEADY
        sizes = sizes[steady:]  # The first may be the whole history.
        factor = _SIZE * (max(sizes) / min(sizes) if steady else 1)
        many = batch.events > max(_FEW_EVENTS, factor * max(sizes) if steady else sum(sizes) / 2)
        few = min(sizes) > max(_FEW_EVENTS // 4, factor * batch.events)
        if many and batch.rate > _SIZE * max(rates):
            faster = f"{batch.rate / max(rates):,.0f} times as fast as those of any earlier batch"
            yield MANY, f"it brings a batch of {batch.events:,} events, which came {faster}"
        if few and (steady or 2 * factor * batch.rate < min(rates)):
            yield FEW, f"it has {batch.events:,} events, and earlier ones at least {min(sizes):,}"


def _jumped(name: str, values: Array, users: Array, low: float, high: float) -> Array:
    nearest = values.clip(low, high)
    middle = (values + nearest) / 2
    clear = (values - nearest) ** 2 * users > _ERRORS**2 * middle * (1 - middle)
    clear &= users >= _FEWEST_USERS
    if name in (KNOWN_ITEMS, KNOWN_USERS):
        return clear & (_RARER * values < low)
    rose, fell = values * (1 - nearest), nearest * (1 - values)
    return clear & ((rose > _ODDS * fell) | ((fell > _ODDS * rose) & (name != RETRIES)))


def _described(name: str, value: float, usual: tuple[float, float], schema: Schema) -> str:
    task = name.partition(":")[2]
    numeric = (
        name in schema.label_columns and schema.scales and schema.scales[schema.tasks.index(task)]
    )
    what = {
        KNOWN_ITEMS: "are of a known item",
        KNOWN_USERS: "are of a known user",
        RETRIES: f"repeat the same event within {RETRY_SECONDS} seconds",
    }.get(name, f"have a {task} above the usual mean" if numeric else f"are positives of {task}")
    earlier = " to ".join(dict.fromkeys(f"{each:.1%}" for each in usual))
    share = f"{value:.1%}" if value else "none"
    return f"{share} of its events {what}, against {earlier} in earlier batches"


def busiest(users: pa.Array, lengths: Array) -> dict[str, int]:
    """The few of a bucket's users who have most events."""
    top = np.argsort(-lengths, kind="stable")[:_MOST_OUTSIZED]
    return dict(zip(users.take(top).to_pylist(), lengths[top].tolist(), strict=True))


def busy_user(counts: Mapping[str, int], users: int, events: int) -> int:
    """The events of the tenth of these busiest users. 0 if the log has too few to tell.

    A minority of the events before a cliff does not count, or ten bots would hide each other.
    """
    top = np.sort(list(counts.values()))[::-1][: min(users // 2, _MOST_OUTSIZED)]
    if len(top) < _FEWEST_USERS:
        return 0
    tenths = top[_FEWEST_USERS - 1 :]
    above = top > _OUTSIZED * tenths[:, None]
    cliffs = above.diagonal() & (2 * above @ top < events)
    return int(tenths[np.flatnonzero(cliffs).max(initial=0)])


def outsized(counts: Mapping[str, int], busy: int, events: int) -> dict[str, int]:
    """Those of these users who have too many of the log's events to be one person."""

    def most(user: str) -> float:
        # A number may be anyone's id.
        times = 2 if is_placeholder(user) and not user.isdecimal() else _OUTSIZED
        return max(times * busy, _OUTSIZED_SHARE * events, _FEW_EVENTS // 2)

    return {user: count for user, count in counts.items() if busy and count > most(user)}


def describe_outsized(user: str, count: int, events: int, column: str, among: str) -> str:
    return (
        f'The user "{user[:80]}" in column "{column}" has {count:,} events, {count / events:.0%} '
        f"of {among}, and seems to be a bot or many people. Nothing is learned from such a user, "
        "and `vista forget` removes them. If it is one person, set data.keep_outliers=[users]."
    )
