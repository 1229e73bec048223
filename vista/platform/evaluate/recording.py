"""Ask requests of the replayed snapshots, and keep what the model's heads would have been given.

The heads then train on those numbers, and validation needs only the heads to score them.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from vista.data.batches import with_negatives
from vista.data.columns import Array, Columns, overwrite, run_starts, take
from vista.data.hashing import combine, uniform
from vista.data.histories import Histories, Packed
from vista.data.schema import ITEM, TIME
from vista.features.candidates import CANDIDATES
from vista.features.statistics import ItemTables, SharedSums
from vista.platform.cluster.machine import return_freed_memory
from vista.platform.evaluate.asking import CUT, LIMIT, ROW, SEEN, SNAPSHOT, UNKNOWN, USER, Stretch
from vista.platform.evaluate.baselines import Baselines
from vista.platform.evaluate.lists import Wanted, among, relevant
from vista.platform.ranking.ranking import Ranking, Requests
from vista.platform.ranking.search import Quota, Subset
from vista.platform.ranking.users import Users
from vista.store.snapshots.archive import Archive

REQUESTS, FEATURES, LABELS = "requests", "features", "labels"
"""Each request's statistics, and its candidates' inputs to the heads and their labels."""
PRESENT, BASELINES = "present", "baselines/"
"""Of lists alone: which items are no padding or duplicate, and a prefix of `Baselines.read`'s."""

_MISSED, RANDOM = 8, 16
"""Besides its candidates, a list has so many of the positives that those missed, and so many
items at random. These teach the head to score any item."""
_HORIZONS, _FADING, _FADING_OF_VISITORS = 3, 1, 2
"""A list's labels reach so many horizons ahead. Each falls with this power of its item's place."""
_LISTS = 256


class Recording:
    """Some requests, and for each the arrays that `ask` fills in."""

    def __init__(self, stretch: Stretch, asked: Columns, ranking: Ranking) -> None:
        self.stretch, self.asked, self.ranking = stretch, asked, ranking
        self.plan, self.schema = stretch.replay.plan, ranking.catalog.schema
        self.histories: Histories = stretch.histories
        """Those that the requests' `USER` indexes."""
        self.arrays: Columns = {}
        self.listed = isinstance(self, Lists) or ranking.statistics.scores_as_lists

    def __len__(self) -> int:
        return len(self.asked[ROW])

    def read_users(self) -> Users:
        asked, ranking, plan = self.asked, self.ranking, self.plan
        moments = asked[USER], asked[CUT], asked[SEEN]
        upstream = plan.upstream and Archive.at(plan.upstream.snapshots)
        cached = upstream.for_targets(self.stretch.histories) if upstream else None
        entry = cached.entry[asked[ROW]] if cached else asked[USER]
        starts = run_starts(*moments, entry)
        self.user = starts.cumsum() - 1
        """Each request's among the users that come back."""
        user, cut, seen = (each[starts] for each in moments)
        own = ranking.inference, ranking.statistics, plan.train.max_history
        users = Users.at(self.histories, (user, cut, seen), *own)
        if cached is None:
            return users
        names = "values", "scale", "events", "last_time"
        return replace(users, **{name: getattr(cached, name)[entry[starts]] for name in names})

    def ask(self, users: Users, chosen: Array, sums: SharedSums, tables: ItemTables) -> None:
        """Record these requests, whose snapshot this is."""
        raise NotImplementedError

    def _keep(self, chosen: Array, arrays: Columns) -> None:
        for name, values in arrays.items():
            if name not in self.arrays:
                self.arrays[name] = np.empty((len(self), *values.shape[1:]), values.dtype)
            self.arrays[name][chosen] = values


class Rows(Recording):
    """Logged rows. Without labels, each comes with one negative, which is always the same."""

    def __init__(self, stretch: Stretch, asked: Columns, ranking: Ranking) -> None:
        copies = 1 + ranking.catalog.schema.positives_only
        super().__init__(stretch, {n: v.repeat(copies) for n, v in asked.items()}, ranking)
        self.copy = np.arange(len(self)) % copies

    def read_users(self) -> Users:
        users = super().read_users()
        self.events, self.last_time = users.events[self.user], users.last_time[self.user]
        return users

    def ask(self, users: Users, chosen: Array, sums: SharedSums, tables: ItemTables) -> None:
        rows, ranking, done = self.asked[ROW][chosen], self.ranking, 0
        columns = take(self.histories.targets.columns, rows)
        if self.schema.positives_only:
            columns |= with_negatives(self.histories, ranking.catalog, rows, self.copy[chosen], 0)
        if self.stretch.varied:
            hidden = np.flatnonzero(uniform(rows, 2) < UNKNOWN)
            overwrite(columns, hidden, ranking.catalog.describe(np.zeros(len(hidden), np.int32)))
        labels = np.stack(
            [columns[name] for name in self.schema.label_columns], 1, dtype=np.float32
        )
        self._keep(chosen, {LABELS: labels})
        for requests, items, places in ranking.tiled(users, self.user[chosen], columns):
            of_requests, features = ranking.features(tables, requests, items)
            tile, slot = np.divmod(places, features.shape[1])
            arrays = {REQUESTS: of_requests[tile], FEATURES: features[tile, slot][:, None]}
            self._keep(chosen[done : (done := done + len(places))], arrays)


class Lists(Recording):
    """Lists, each with the candidates that serving would choose, and then some more items."""

    def __init__(
        self, stretch: Stretch, asked: Columns, ranking: Ranking, baselines: Baselines | None = None
    ) -> None:
        super().__init__(stretch, asked, ranking)
        self.baselines = baselines
        if stretch.varied and not self.plan.upstream:
            self.asked, self.histories = stretch.with_visitors(asked, self.schema)

    def relevant(self, events: int, chosen: Array | slice = slice(None)) -> tuple[Array, Array]:
        """As `vista.platform.evaluate.lists.relevant`."""
        own = self.stretch.histories, self.asked[ROW][chosen], self.asked[LIMIT][chosen]
        return relevant(*own, events, self.ranking.statistics.objective)

    def wanted(self, pairs: Array) -> Wanted:
        """`pairs` are some that are `relevant`."""
        seen = self._seen(slice(None), self.ranking.statistics.seen_events)
        users = self.histories.keys[self.asked[USER]]
        return Wanted(users, self.asked[SEEN], pairs, among(pairs, seen))

    @property
    def of_baselines(self) -> Columns:
        names = (name for name in self.arrays if name.startswith(BASELINES))
        return {name.removeprefix(BASELINES): self.arrays[name] for name in names}

    def ask(self, users: Users, chosen: Array, sums: SharedSums, tables: ItemTables) -> None:
        assert self.plan.lists
        ranking = self.ranking
        reach = 0 if self.plan.lists.repeats else ranking.statistics.seen_events
        catalogue = Subset(self.stretch.replay.catalogue(sums))
        names = [TIME, *(feature.column for feature in self.schema.features_of("context"))]
        for part in np.array_split(chosen, -(-len(chosen) // _LISTS)):
            rows, excluded = self.asked[ROW][part], self._seen(part, reach)
            columns = {name: self.stretch.histories.targets.columns[name][rows] for name in names}
            requests = Requests(
                users.select(self.user[part]),
                np.arange(len(part)),
                columns,
                learned=not self.stretch.fitted,
            )
            found = ranking.candidates(tables, requests, excluded, [Quota(CANDIDATES, catalogue)])
            arrays = self._completed(part, found, catalogue)
            of_requests, features = ranking.features(
                tables, requests, ranking.catalog.describe(arrays[ITEM])
            )
            arrays |= {REQUESTS: of_requests, FEATURES: features.astype(np.float16)}
            if self.baselines:
                state = users.states, users.state[self.user[part]]
                read = self.baselines.read(tables, *state, excluded)
                arrays |= {BASELINES + name: values for name, values in read.items()}
            self._keep(part, arrays)

    def _seen(self, chosen: Array | slice, reach: int) -> Packed:
        """The items of so many events before each request."""
        events, seen = self.histories.events, self.asked[SEEN][chosen]
        stop = events.offsets[self.asked[USER][chosen]] + seen
        items_only = Packed({ITEM: events.columns[ITEM]}, events.offsets)
        return items_only.spans(stop - np.minimum(seen, reach), stop)

    def _completed(self, chosen: Array, candidates: Array, catalogue: Subset) -> Columns:
        """All items, which of them are present, and their labels.

        The next event or basket counts most, and later items ever less, so that one list serves
        both it and the visits to come. Positives that are left out pass their labels to the
        `_MISSED` kept.
        """
        pairs, before = self.relevant(_HORIZONS * self.plan.train.horizon, chosen)
        request, rows, count = pairs >> 32, self.asked[ROW][chosen], len(chosen)
        known = self.asked[USER][chosen] < len(self.stretch.histories)
        shares = (1.0 + before) ** -np.where(known, _FADING, _FADING_OF_VISITORS)[request]
        shares /= np.sqrt(np.bincount(request, shares))[request]
        numbered = np.arange(count)[:, None] << 32

        lost = ~np.isin(pairs, numbered | candidates) & catalogue.passes[pairs & 0xFFFFFFFF]
        lost = np.flatnonzero(lost)
        draws = uniform(rows[request[lost]], pairs[lost] & 0xFFFFFFFF) / shares[lost]
        lost = lost[np.lexsort((draws, request[lost]))]
        place = np.arange(len(lost)) - request[lost].searchsorted(request[lost])
        kept, missed = lost[place < _MISSED], np.zeros((count, _MISSED), np.int32)
        missed[request[kept], place[place < _MISSED]] = pairs[kept] & 0xFFFFFFFF
        totals = [np.bincount(request[each], shares[each], count) for each in (lost, kept)]
        shares[lost] *= np.where(
            place < _MISSED, totals[0][request[lost]] / totals[1][request[lost]], 0
        )

        pool = np.append(0, catalogue.rows)
        random = pool[combine(rows[:, None], np.arange(RANDOM), 1) % np.uint64(len(pool))]
        items = np.concatenate([candidates, missed, random], 1)
        keys, first = (numbered | items).ravel(), np.zeros(items.size, bool)
        first[np.unique(keys, return_index=True)[1]] = True
        present = first.reshape(items.shape) & (items > 0)
        at = pairs.searchsorted(keys).clip(max=len(pairs) - 1)
        labels = (shares[at] * (pairs[at] == keys)).reshape(items.shape) * present
        present[:, -RANDOM:] = True  # A random item may happen to be a candidate too.
        return {ITEM: items, LABELS: labels.astype(np.float32), PRESENT: present}


def record(recordings: Sequence[Recording], advance: Callable[[float], object]) -> None:
    """Fill them all in, with one replay."""
    asking = [
        (each, each.read_users(), dict(_by_snapshot(each))) for each in recordings if len(each)
    ]
    numbers = {number for *_, chosen in asking for number in chosen}
    total, done = sum(map(len, recordings)), 0
    for number, sums in recordings[0].stretch.replay.snapshots(numbers):
        if not done:
            return_freed_memory()  # Of reading the users and the log.
        tables = sums.tables()
        for recording, users, chosen in asking:
            if number in chosen:
                recording.ask(users, chosen[number], sums, tables)
                done += len(chosen[number])
        advance(done / total)


def _by_snapshot(recording: Recording) -> Iterator[tuple[int, Array]]:
    snapshot = recording.asked[SNAPSHOT]
    order = np.argsort(snapshot, kind="stable")
    for chosen in np.split(order, np.flatnonzero(run_starts(snapshot[order]))[1:]):
        yield int(snapshot[chosen[0]]), chosen
