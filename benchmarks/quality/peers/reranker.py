"""A boosted-tree reranker, as a competition's winner would build one for a log in a day.

Its candidates are the user's own items, co-visited items, those of a low-rank factorization, and
popular ones. LambdaRank learns to order them on the log's last three steps. Nothing is tuned.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy import sparse  # type: ignore[import-untyped]
from sklearn.utils.extmath import randomized_svd  # type: ignore[import-untyped]

from benchmarks.figures import Result
from benchmarks.quality.metrics import list_metrics
from benchmarks.quality.peers.log import CATEGORY, ITEM, STEP, TIME, USER, Log, day_of, later_events
from benchmarks.quality.runs import REPEATS, Benchmark
from vista.data.columns import Array, Columns, run_starts, take
from vista.platform.evaluate.lists import TOP

_STEPS, _USERS_OF_A_STEP, _CHUNK, _RANK, _TREES = 3, 12_000, 300, 96, 200
_POPULAR, _FROM_EACH_SOURCE = 60, 25
_LAMBDARANK = {
    "objective": "lambdarank",
    "learning_rate": 0.04,
    "num_leaves": 24,
    "min_data_in_leaf": 200,
    "feature_fraction": 0.6,
    "lambda_l2": 10,
    "num_threads": 1,
    "verbose": -1,
}


@dataclass(frozen=True)
class Protocol:
    """What the peer is told of the test."""

    shape: tuple[int, int]
    """Users and items."""
    repeats: bool
    one_cut: bool
    """Whether all users' histories end at one time. Otherwise each has a present of their own."""
    unit: float
    """The time in which half-lives are counted: a day, or less if the test lasts only hours."""

    @classmethod
    def of(cls, log: Log, repeats: bool) -> "Protocol":
        end, day = log.events[TIME].max(), day_of(log.events)
        one_cut = bool(log.test[TIME].min() >= end)
        unit = min(day, (log.test[TIME].max() - end) / 4) if one_cut else day
        return cls(log.shape, repeats, one_cut, unit)


class Candidates:
    """Users' candidates and their features, from these events alone."""

    def __init__(self, events: Columns, protocol: Protocol) -> None:
        self.events, self.protocol, (users, items) = events, protocol, protocol.shape
        user, time, later = events[USER], events[TIME], later_events(events[USER])
        present = time.max() if protocol.one_cut else time[np.arange(len(time)) + later]
        age = (present - time) / protocol.unit
        self.lengths, self.idle = np.bincount(user, minlength=users), np.zeros(users)
        self.idle[user[later == 0]] = age[later == 0]

        self.by_events = {n: self._faded(later / n) for n in (1, 4, 20, 200, np.inf)}
        self.counts = self.by_events[np.inf]
        order = np.argsort(user * items + events[ITEM], kind="stable")
        starts = run_starts(user[order], events[ITEM][order])
        self.since_first, self.since_last = (
            self._by_user(1 + age, order[ends]) for ends in (starts, np.roll(starts, -1))
        )
        self.own = [*self.by_events.values(), *(self._faded(age / n) for n in (7, 30, 120))]

        takers = self.counts.sign().sum(0)
        self.of_items, popularity = [takers, (self.counts > 1).sum(0) / (takers + 3)], takers
        if protocol.one_cut:
            faded = [np.bincount(events[ITEM], 0.5 ** (age / n), items) for n in (2, 14, 60)]
            youngest, oldest = np.full((2, items), np.nan)
            np.fmin.at(youngest, events[ITEM], age)
            np.fmax.at(oldest, events[ITEM], age)
            self.of_items, popularity = [*self.of_items, *faded, youngest, oldest], faded[1]
        self.popular = np.argsort(-popularity, kind="stable")[:_POPULAR]

        damped = sparse.diags_array((takers + 5) ** -0.5)
        self.next, near = (damped @ self._followed_within(n) @ damped for n in (1, 8))
        self.near = near + near.T
        seen = sparse.diags_array((self.lengths + 5) ** -0.5) @ self.counts.sign() @ damped.sqrt()
        self.factors = randomized_svd(seen.astype(np.float32), _RANK, random_state=0)[2]

        self.category = np.zeros(items, np.int64)
        self.category[events[ITEM]] = events.get(CATEGORY, 0)
        self.members = sparse.csr_array((np.ones(items), (np.arange(items), self.category)))

    def __call__(self, users: Array) -> tuple[Array, Array, Array]:
        """Each candidate's user, item and features, in the order of the users."""
        parts = map(self._chunk, np.split(users, range(_CHUNK, len(users), _CHUNK)))
        user, item, features = map(np.concatenate, zip(*parts, strict=True))
        return user, item, features

    def _chunk(self, users: Array) -> tuple[Array, Array, Array]:
        faded = {n: each[users] for n, each in self.by_events.items()}
        sources = [(faded[1] @ self.next).toarray()]
        sources += [(faded[n] @ self.near).toarray() for n in (1, 4, 200)]
        sources += [faded[n].sqrt() @ self.factors.T @ self.factors for n in (1, 4, 200)]
        habits, counts = faded[200].toarray(), faded[np.inf].toarray()
        quotas = [(each, _FROM_EACH_SOURCE) for each in sources]
        quotas += [(habits, 100), (faded[20].toarray(), 30)] if self.protocol.repeats else []

        allowed, chosen = (counts == 0) | self.protocol.repeats, np.zeros(counts.shape, bool)
        chosen[:, self.popular] = True
        for scores, quota in quotas:
            best = np.argpartition(-scores * allowed, min(quota, scores.shape[1] - 1))[:, :quota]
            chosen[np.arange(len(users))[:, None], best] = True
        row, item = np.nonzero(chosen & allowed)

        user, count = users[row], counts[row, item]
        first, last = self.since_first[user, item], self.since_last[user, item]
        interval = (first - last) / np.where(count > 1, count - 1, np.nan)
        features = [first, last, interval, last / (interval + 0.01)]
        features += [self.lengths[user], self.idle[user]]
        features += [each[user, item] for each in self.own]
        features += [each[item] for each in self.of_items]
        features += [each[row, item] for each in sources]
        features += [each[row, item] / (each.max(1) + 1e-9)[row] for each in (habits, *sources)]
        if CATEGORY in self.events:
            tastes = ((faded[n] @ self.members).toarray() for n in (1, 20, np.inf))
            features += [each[row, self.category[item]] for each in tastes]
        return user, item, np.stack(features, 1, dtype=np.float32)

    def _faded(self, halvings: Array) -> sparse.csr_array:
        return self._by_user(0.5**halvings, halvings < 10)

    def _by_user(self, values: Array, kept: Array) -> sparse.csr_array:
        places = self.events[USER][kept], self.events[ITEM][kept]
        return sparse.csr_array((values[kept].astype(np.float32), places), self.protocol.shape)

    def _followed_within(self, window: int) -> sparse.csr_array:
        """`[items, items]`: how often one came after the other, the nearer the more."""
        user, item, items = self.events[USER], self.events[ITEM], self.protocol.shape[1]
        total = sparse.csr_array((items, items), dtype=np.float32)
        for lag in range(1, window + 1):
            at = np.flatnonzero((user[:-lag] == user[lag:]) & (item[:-lag] != item[lag:]))
            weights = np.full(len(at), lag**-0.5, np.float32)
            total += sparse.csr_array((weights, (item[at], item[at + lag])), total.shape)
        return total


def rerank(benchmark: Benchmark) -> Result:
    import lightgbm

    log = Log.read(benchmark)
    protocol, last = Protocol.of(log, benchmark.name in REPEATS), log.events[STEP].max()
    steps = [examples(log.events, last - back, protocol) for back in range(_STEPS)]
    features, labels, sizes = map(np.concatenate, zip(*steps, strict=True))
    model = lightgbm.train(_LAMBDARANK, lightgbm.Dataset(features, labels, group=sizes), _TREES)

    asked = np.intersect1d(log.test[USER], log.events[USER])
    user, item, features = Candidates(log.events, protocol)(asked)
    order = np.lexsort((-np.asarray(model.predict(features, num_threads=1)), user))
    top = order[np.arange(len(user)) - user.searchsorted(user) < TOP]
    lists = {USER: log.ids[USER].take(user[top]), ITEM: log.ids[ITEM].take(item[top])}
    return list_metrics(benchmark.folder, pa.table(lists))


def examples(events: Columns, step: int, protocol: Protocol) -> tuple[Array, Array, Array]:
    """Features from before a step, whether the step has each item, and each user's row count."""
    past, wanted = take(events, events[STEP] < step), take(events, events[STEP] == step)
    users = np.random.default_rng(0).permutation(np.intersect1d(past[USER], wanted[USER]))
    user, item, features = Candidates(past, protocol)(np.sort(users[:_USERS_OF_A_STEP]))
    labels = np.isin(user << 32 | item, wanted[USER] << 32 | wanted[ITEM])
    # A list with no relevant item teaches LambdaRank nothing.
    kept = np.isin(user, user[labels])
    return features[kept], labels[kept], np.unique(user[kept], return_counts=True)[1]
