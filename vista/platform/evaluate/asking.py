"""Which requests a stretch of the log stands for, and what each would have known of its user."""

from dataclasses import dataclass, replace

import numpy as np

from vista.data.catalog import blank
from vista.data.columns import Array, Columns, concatenate, owners, ranges, run_starts, take
from vista.data.hashing import uniform
from vista.data.histories import Histories, Packed, with_gaps
from vista.data.objective import Objective
from vista.data.schema import TIME, Schema
from vista.features.kernels import VISIT, day_of
from vista.platform.evaluate.replay import Replay

ROW, USER, CUT, SEEN, SNAPSHOT, LIMIT = "row", "user", "cut", "seen", "snapshot", "limit"
"""A request's columns: the packed target that it is asked at, whose history it reads, the events
in its summary and with its `recent`, its snapshot, and where the targets that judge it end."""

UNKNOWN = 0.04
"""The share of rows whose user is hidden, and whose item, so that a head learns cold starts."""
_VISIT_STARTS = 4
"""So many times as likely to be asked at as the middle of a visit."""
_WHILE_AWAY, _OUTDATED = 0.5, 0.15
"""Shares of lists whose snapshot is from any time since the user's last event, and of any age.

From these, the head learns how far to rely on an old snapshot.
"""
_WITH_RECENT, _VISITORS, _VISITOR_EVENTS = 0.15, 0.1, 8


@dataclass(frozen=True)
class Stretch:
    """Targets `first:stop` of each user."""

    replay: Replay
    histories: Histories
    first: Array
    stop: Array
    varied: bool
    """Whether to add what the schedule does not give: late refreshes, and visitors."""
    fitted: bool = False
    """Whether the embeddings learned from these, so that only the sums can be asked of them."""
    held_out: bool = False

    def rows(self) -> Columns:
        """Every target, scored from its user's row in a snapshot."""
        asked, histories = self._all(late=self.varied), self.histories
        live = self.varied & (self._draws(asked, 4) < _WITH_RECENT)
        asked[SEEN] = np.where(live, histories.visible[asked[ROW]], asked[CUT])
        unknown = self.varied & (self._draws(asked, 10) < UNKNOWN)
        asked[CUT], asked[SEEN] = asked[CUT] * ~unknown, asked[SEEN] * ~unknown
        since = self.replay.plan.labelled_since
        if self.varied and since is not None:
            return take(asked, histories.targets.columns[TIME][asked[ROW]] >= since)
        return asked

    def lists(self, count: int, objective: Objective) -> Columns:
        """At most `count` times at which a user took something, with their history up to then."""
        asked, histories, schema = self._all(late=False), self.histories, objective.schema
        asked[SEEN] = histories.visible[asked[ROW]]
        # A snapshot that is made after a request's date holds all that came before the request.
        asked[CUT] = np.where(self._scheduled(asked), asked[CUT], asked[SEEN]) * (not self.fitted)
        wanted = objective.positives(histories.targets.columns, asked[ROW])
        asked = take(asked, wanted & (self.varied | (asked[SEEN] > 0)))
        asked = take(asked, run_starts(histories.tie_ends[asked[ROW]]))

        time = histories.targets.columns[TIME][asked[ROW]]
        gap = time - histories.events.time_before(asked[USER], asked[SEEN])
        if self.varied and len(edges := self.replay.edges):
            draws, oldest = self._draws(asked, 11), time - edges[self._oldest]
            lag = np.maximum(gap * (draws < _WHILE_AWAY), self.replay.plan.holdout.refresh or 0)
            lag = np.where(draws < 1 - _OUTDATED, np.minimum(lag, oldest), oldest)
            asked[SNAPSHOT] = self._at(time - (lag * self._draws(asked, 12)).astype(np.int64))
        weight = np.where(gap > VISIT * day_of(schema), _VISIT_STARTS, 1.0)
        # Validation weighs users alike. Training also has use for the busy ones' many events.
        weight /= np.bincount(asked[USER], weight)[asked[USER]] ** (0.5 if self.varied else 1)
        order = np.argsort(-np.log1p(-self._draws(asked, 5)) / weight)
        return take(asked, np.sort(order[:count]))

    def with_visitors(self, asked: Columns, schema: Schema) -> tuple[Columns, Histories]:
        """Make some requests those of visitors, who have only a few untimed `recent` events.

        Returns the requests, and the histories with the visitors' after the users'.
        """
        histories, draws = self.histories, self._draws(asked, 6) / _VISITORS
        chosen, events = np.flatnonzero(draws < 1), histories.events
        asked = {name: values.copy() for name, values in asked.items()}
        wanted = (draws[chosen] * _VISITOR_EVENTS).astype(np.int64)
        count = np.minimum(wanted, asked[SEEN][chosen])
        stop = events.offsets[asked[USER][chosen]] + asked[SEEN][chosen]
        if schema.positives_only and histories.targets is events:
            # A visitor has the first items of a basket, and wants the rest.
            inside = np.minimum(wanted, histories.tie_ends[stop] - stop - 1)
            count, stop = np.where(inside > 0, inside, count), stop + inside
            asked[ROW][chosen] = stop
        own = events.spans(stop - count, stop)
        visitor, now = owners(own.offsets), histories.targets.columns[TIME][asked[ROW][chosen]]
        own.columns[TIME] = now[visitor] + np.arange(len(visitor)) - own.offsets[visitor + 1]
        asked[USER][chosen] = len(histories) + np.arange(len(chosen))
        asked[CUT][chosen], asked[SEEN][chosen] = 0, count
        profiles = concatenate([histories.profiles, blank(schema.features_of("user"), len(chosen))])
        events = Packed.join([events, with_gaps(own, schema)])
        return asked, replace(histories, events=events, profiles=profiles)

    def _all(self, *, late: bool) -> Columns:
        """With `late`, half the users' snapshots are refreshed less often, down to never."""
        histories, (row, offsets) = self.histories, ranges(self.first, self.stop)
        user, time = owners(offsets), histories.targets.columns[TIME][row]
        asked, made = {ROW: row, USER: user, LIMIT: self.stop[user]}, 0 * time
        snapshot = self.replay.arrival(histories, user, time) - 1
        if len(edges := self.replay.edges):
            keys, every = histories.keys[user], self.replay.plan.holdout.refresh or 1 << 62
            most = max(2 * (edges[-1] - edges[self._oldest]) / every, 1) if late else 1
            every = every * (most ** np.maximum(2 * uniform(keys, 7) - 1, 0) ** 1.5).astype(int)
            phase = (late * uniform(keys, 8) * every).astype(np.int64)
            made = (time - (time + phase) % every) * self._scheduled(asked)
            snapshot = self._at(made)
        own = histories.visible[row] * (histories.rows is not None)
        starts = run_starts(user, snapshot, made, own)
        cut = histories.visible[row[starts]][starts.cumsum() - 1]
        return asked | {SNAPSHOT: snapshot, CUT: cut}

    @property
    def _oldest(self) -> int:
        """The oldest snapshot that they may be asked of."""
        start = self.replay.plan.holdout.since if self.held_out else self.replay.tuned_since
        return 0 if self.fitted else int(self.replay.edges.searchsorted(start or 0))

    def _at(self, time: Array) -> Array:
        return np.maximum(self.replay.edges.searchsorted(time, "right") - 1, self._oldest)

    def _scheduled(self, asked: Columns) -> Array:
        time, edges = self.histories.targets.columns[TIME][asked[ROW]], self.replay.edges
        return time >= edges[self._oldest] if len(edges) else np.zeros(len(time), bool)

    def _draws(self, asked: Columns, key: int) -> Array:
        histories, user = self.histories, self.histories.target_user[asked[ROW]]
        return uniform(histories.keys[user], asked[ROW] - histories.targets.offsets[user], key)
