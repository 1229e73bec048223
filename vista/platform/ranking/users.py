"""What stage 2 knows of some users: from a snapshot's rows, or from histories at earlier times."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vista.data.columns import Array, Columns, concatenate, offsets_of, run_starts, take
from vista.data.histories import Histories, Packed
from vista.data.schema import TIME
from vista.features.statistics import Statistics
from vista.features.user import States
from vista.platform.inference import Inference
from vista.platform.ranking.removal import Removal
from vista.store.snapshots.lookup import Entry
from vista.store.snapshots.snapshot import SUMS, quantize, with_float_tokens


@dataclass(frozen=True)
class Users:
    """A batch of users as stage 2 reads them: summaries, recent events and decayed sums."""

    values: Array
    scale: Array
    """With `values`: the quantized summaries, as a snapshot stores them."""
    past: Columns
    stop: Array
    """The end of each user's events in the packed `past`."""
    recent: Array
    """How many of each user's last events the model reads."""
    events: Array
    last_time: Array
    profiles: Columns
    states: States
    state: Array
    """Each user's index in `states`."""

    @classmethod
    def of(cls, entries: Sequence[Entry], statistics: Statistics) -> "Users":
        recent = np.array([len(entry.recent[TIME]) for entry in entries])
        sums = [entry.state.get(SUMS, statistics.users.empty.columns) for entry in entries]
        scale = np.array([entry.scale for entry in entries])
        return cls(
            np.array([entry.values for entry in entries]).reshape(*scale.shape, -1),
            scale,
            with_float_tokens(concatenate([entry.recent for entry in entries])),
            recent.cumsum(),
            recent,
            np.array([entry.events for entry in entries]),
            np.array([entry.last_time for entry in entries]),
            concatenate([entry.profile for entry in entries]),
            States.of(Packed(concatenate(sums), offsets_of([len(each[TIME]) for each in sums]))),
            np.arange(len(entries)),
        )

    @classmethod
    def at(
        cls,
        histories: Histories,
        moments: tuple[Array, Array, Array],
        inference: Inference,
        statistics: Statistics,
        longest: int,
    ) -> "Users":
        """Users as they were at earlier points of their histories.

        Args:
            moments: Three arrays: the user's index, the number of events in their snapshot, and
                that number with a request's `recent` events.
            longest: As in `Inference.summaries_at`.
        """
        (user, cut, seen), events = moments, histories.events
        first, summary = _distinct(user, cut)
        parts = map(quantize, inference.summaries_at(events, user[first], cut[first], longest))
        values, scale = (np.concatenate(each)[summary] for each in zip(*parts, strict=True))
        start, (first, state) = events.offsets[user], _distinct(user, seen)
        return cls(
            values,
            scale,
            events.columns,
            start + seen,
            np.minimum(seen, statistics.config.recent),
            seen,
            events.time_before(user, seen),
            take(histories.profiles, user),
            States.of(statistics.states(events.columns, start[first], (start + seen)[first])),
            state,
        )

    @classmethod
    def without(cls, removal: Removal, summaries: Array, states: Packed) -> "Users":
        """One user, once for each item that is removed."""
        recent, each = removal.recent, np.arange(len(summaries))
        return cls(
            summaries,
            np.ones(summaries.shape[:2], np.float32),
            with_float_tokens(recent.columns),
            recent.offsets[1:],
            recent.lengths,
            removal.events,
            removal.last_time,
            take(removal.entry.profile, 0 * each),
            States.of(states),
            each,
        )

    def select(self, users: Array) -> "Users":
        names = "values", "scale", "stop", "recent", "events", "last_time", "state"
        own = {name: getattr(self, name)[users] for name in names}
        return replace(self, **own, profiles=take(self.profiles, users))


def _distinct(user: Array, count: Array) -> tuple[Array, Array]:
    """Deduplicate pairs. Returns an index of each distinct pair, sorted, and the inverse."""
    order, which = np.lexsort((count, user)), np.empty(len(user), np.int64)
    starts = run_starts(user[order], count[order])
    which[order] = np.cumsum(starts) - 1
    return order[starts], which
