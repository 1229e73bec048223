"""What a batch of events is like. Workers count their buckets, and the driver adds those up."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from vista.data.columns import Array, Columns, run_starts, take
from vista.data.health.clock import Times
from vista.data.health.duplicates import repeat_gaps, replayed
from vista.data.histories import Histories
from vista.data.schema import APPEND, ITEM, TIME, Schema

RETRY_SECONDS = 30
KNOWN_ITEMS, KNOWN_USERS, RETRIES = "known items", "known users", "retries"
_OUT_OF = {KNOWN_ITEMS: "compared", KNOWN_USERS: "compared", RETRIES: "searched"}
_SEARCHED, _SAMPLED_TIMES, _NEWEST = 1 << 18, 1 << 14, 0.2
"""Duplicates are sought among so many events, the clock is set from so many, and a log with no
earlier batch has this share of its events compared with the rest."""


@dataclass(frozen=True)
class Tally:
    counts: Columns = field(default_factory=dict)
    """By name, a count for each of the batch's sources."""
    times: list[Times] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        histories: Histories,
        sources: range,
        schema: Schema,
        buckets: int,
        known: tuple[Array, Array] | None,
    ) -> "Tally":
        """Of one of so many `buckets`. `known` marks the users and item rows of earlier batches."""
        events, user = histories.targets.columns, histories.target_user
        if not (own := (events[APPEND] >= sources.start) & (events[APPEND] < sources.stop)).all():
            events, user = take(events, own), user[own]
        source, time, item = events[APPEND] - sources.start, events[TIME], events[ITEM]
        if len(time) == 0:
            return cls()
        times = Times.of(time, user, _SAMPLED_TIMES // buckets)
        times = replace(times, user=histories.keys[times.user])
        if known is None:
            new = time > np.quantile(times.time, 1 - _NEWEST)
            known = _among(user, ~new), _among(item, ~new)
        else:
            new = np.ones(len(time), bool)
        flags = {"compared": new, KNOWN_USERS: new & known[0].take(user)}
        flags |= {KNOWN_ITEMS: new & known[1].take(item), "events": np.ones(len(time), bool)}
        for name, kind in zip(schema.label_columns, schema.typed_tasks.kinds, strict=True):
            flags[name] = kind.positive(events[name])
            flags[f"huge {name}"] = kind.bounded(events[name]) != events[name]
        if not schema.own_history:
            # Users stand in order of their hash, so the first are a random sample.
            part = slice(max(_SEARCHED // buckets, 1 << 12))
            flags |= _duplicates(user[part], take(events, part), schema)
        counts = {name: _by_source(source, each, len(sources)) for name, each in flags.items()}
        # Rows stand by user, and a user's mostly by source, so their runs are few to sort.
        runs = np.flatnonzero(run_starts(user, source))
        pairs, pair = np.unique(user[runs] * len(sources) + source[runs], return_inverse=True)
        sizes = np.bincount(pair, np.diff(runs, append=len(user)))
        counts["squares"] = np.bincount(pairs % len(sources), sizes**2.0, len(sources))
        return cls(counts, [times])

    def __add__(self, other: "Tally") -> "Tally":
        names = self.counts.keys() | other.counts.keys()
        counts = {name: self[name] + other[name] for name in names}
        return Tally(counts, self.times + other.times)

    def __getitem__(self, name: str) -> Array:
        return self.counts.get(name, np.zeros((), np.int64))

    def total(self, name: str) -> int:
        return int(self[name].sum())

    def pooled(self) -> "Tally":
        """As if of one source."""
        return Tally({name: np.array([self.total(name)]) for name in self.counts}, self.times)

    @property
    def twins(self) -> float:
        return self.total("twins") / max(self.total("searched"), 1)

    def shares(self, name: str) -> tuple[Array, Array]:
        """For each source, and last for them all: a share, and how many users it rests on.

        Users who have far fewer events than others count for less.
        """
        found, among, events, squares = (
            np.append(self[each] + 0 * self["events"], self.total(each))
            for each in (name, _OUT_OF.get(name, "events"), "events", "squares")
        )
        return found / np.maximum(among, 1), among * events / np.maximum(squares, 1)


def _among(values: Array, chosen: Array) -> Array:
    """For each number up to the highest value, whether a chosen row has it."""
    found = np.zeros(values.max() + 1, bool)
    found[values[chosen]] = True
    return found


def _by_source(source: Array, flags: Array, sources: int) -> Array:
    if sources == 1:
        return np.array([np.count_nonzero(flags)])
    return np.bincount(source[: len(flags)][flags], minlength=sources)


def _duplicates(user: Array, events: Columns, schema: Schema) -> Columns:
    gaps, window = repeat_gaps(user, events, schema), RETRY_SECONDS * 10**6 * schema.clock
    retries, first = (gaps > 0) & (gaps <= window), np.zeros(len(gaps), bool)
    first[np.flatnonzero(retries)[run_starts(user[retries])]] = True
    return {
        "users with retries": first,
        "searched": np.ones(len(gaps), bool),
        "twins": gaps == 0,
        "replayed": replayed(user, events, gaps == 0),
        RETRIES: retries,
        "slower repeats": (gaps > window) & (gaps <= 4 * window),
    }


def share_names(schema: Schema) -> Sequence[str]:
    labels = [] if schema.positives_only else schema.label_columns
    return [KNOWN_ITEMS, *[KNOWN_USERS, RETRIES] * schema.clock, *labels]
