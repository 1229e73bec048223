"""Peers for lists from the whole catalogue: popularity, EASE, and each user's own frequency."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cache
from itertools import product

import numpy as np
import pyarrow as pa
from scipy import linalg, sparse  # type: ignore[import-untyped]

from benchmarks.figures import Result
from benchmarks.quality.metrics import list_metrics
from benchmarks.quality.peers.log import ITEM, TIME, USER, Log, day_of, held_out, later_events
from benchmarks.quality.runs import REPEATS, Benchmark
from vista.data.columns import Array, Columns, take
from vista.platform.evaluate.lists import TOP, ndcg_and_recall

_EASE_ITEMS, _VALIDATION_USERS, _CHUNK = 12_500, 5000, 512
_PENALTIES = (100, 300, 1000)
_POPULARITY_WEIGHTS = (0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10)
# In events, and in days.
_HALF_LIVES = {
    "ease": ((1, 2, 5, 15, np.inf), (np.inf,)),
    "own-frequency": ((30, 100, 300, 1000, np.inf), (1, 3, 7, 30, 90, 180, 360, np.inf)),
}


@dataclass(frozen=True)
class Settings:
    """An item's score is the user's faded history, through EASE or not, plus its popularity."""

    history: bool = False
    penalty: float | None = None
    """EASE's. With none, an event counts for its own item alone."""
    half_life_events: float = np.inf
    half_life_days: float = np.inf
    popularity: float = 1
    """The weight of the most popular item."""
    popularity_days: float = np.inf
    """The half-life of an event in popularity."""
    distinct_users: bool = False
    """Whether popularity counts only each user's last event with an item."""


def ease_weights(seen: sparse.csr_array, penalty: float) -> Array:
    """Steck's (2019) `[items, items]` regression of each column of `seen` on the others."""
    gram = (seen.T @ seen).astype(np.float32).toarray(order="F")
    gram[np.diag_indices_from(gram)] += penalty
    inverse = linalg.inv(gram, overwrite_a=True, check_finite=False, assume_a="pos").T
    inverse /= -inverse.diagonal().copy()
    np.fill_diagonal(inverse, 0)
    return np.asarray(inverse)


class Recommender:
    def __init__(self, events: Columns, shape: tuple[int, int], repeats: bool) -> None:
        self.events, self.shape, self.repeats = events, shape, repeats
        self.seen = self._by_user(np.ones(len(events[USER]))).sign()
        self.common = np.sort(np.argsort(-self.seen.sum(0), kind="stable")[:_EASE_ITEMS])
        pairs = (events[USER] * shape[1] + events[ITEM])[::-1]
        self.last_of_pair = len(pairs) - 1 - np.unique(pairs, return_index=True)[1]
        self.later = later_events(events[USER])
        self.days = (events[TIME].max() - events[TIME]) / day_of(events)
        self._ease: dict[float, Array] = {}

    def lists(self, users: Array, settings: Settings) -> Array:
        """`[users, TOP]` items, best first."""
        days = self.days - self.days[np.arange(len(self.days)) + self.later]
        halvings = self.later / settings.half_life_events + days / settings.half_life_days
        # The floor keeps products from becoming subnormal, which is slow.
        history = self._by_user(0.5 ** halvings.clip(max=60))
        popularity, found = self._popularity(settings), []
        for chunk in np.split(users, range(_CHUNK, len(users), _CHUNK)):
            scores = np.tile(popularity, (len(chunk), 1))
            if settings.penalty is not None:
                scores += history[chunk][:, self.common] @ self._weights(settings.penalty)
            elif settings.history:
                scores += history[chunk].toarray()
            if not self.repeats:
                scores[self.seen[chunk].nonzero()] = -np.inf
            top = np.argpartition(-scores, TOP)[:, :TOP]
            found.append(np.take_along_axis(top, np.take_along_axis(-scores, top, 1).argsort(), 1))
        return np.concatenate(found)

    def _by_user(self, weights: Array) -> sparse.csr_array:
        places = self.events[USER], self.events[ITEM]
        return sparse.csr_array((weights.astype(np.float32), places), self.shape)

    def _popularity(self, settings: Settings) -> Array:
        kept = self.last_of_pair if settings.distinct_users else slice(None)
        weights = 0.5 ** (self.days[kept] / settings.popularity_days)
        counts = np.bincount(self.events[ITEM][kept], weights, self.shape[1])
        return np.asarray(settings.popularity * counts / counts.max(), np.float32)

    def _weights(self, penalty: float) -> Array:
        """From each of the common items to every item."""
        if penalty not in self._ease:
            self._ease.clear()  # Each takes up to 800 MB.
            weights = np.zeros((len(self.common), self.shape[1]), np.float32)
            weights[:, self.common] = ease_weights(self.seen[:, self.common], penalty)
            self._ease[penalty] = weights
        return self._ease[penalty]


def tune_and_list(benchmark: Benchmark, peer: str) -> Result:
    log, repeats = Log.read(benchmark), benchmark.name in REPEATS
    settings, ndcg = _tune(peer, _validation(log.events, log.shape, repeats))
    users = np.intersect1d(log.test[USER], log.events[USER])
    lists = Recommender(log.events, log.shape, repeats).lists(users, settings)
    ids = {USER: log.ids[USER].take(users.repeat(TOP)), ITEM: log.ids[ITEM].take(lists.ravel())}
    metrics = list_metrics(benchmark.folder, pa.table(ids))
    chosen = {name: value for name, value in asdict(settings).items() if value != np.inf}
    return metrics | {"settings": chosen, "validation": ndcg}


def _validation(
    events: Columns, shape: tuple[int, int], repeats: bool
) -> Callable[[Settings], float]:
    """The NDCG of any settings on the validation cut, for a sample of its users."""
    fit, later = take(events, ~held_out(events)), take(events, held_out(events))
    model, users = Recommender(fit, shape, repeats), np.intersect1d(fit[USER], later[USER])
    users = np.random.default_rng(0).permutation(users)[:_VALIDATION_USERS]
    wanted = [at << 32 | later[ITEM][later[USER] == user] + 1 for at, user in enumerate(users)]
    pairs = np.unique(np.concatenate(wanted))

    @cache
    def ndcg(settings: Settings) -> float:
        shown = model.lists(users, settings) + 1
        return float(ndcg_and_recall(shown, pairs)[0].mean())

    return ndcg


def _tune(peer: str, ndcg: Callable[[Settings], float]) -> tuple[Settings, float]:
    """Popularity first. Then, for each penalty, the history's half-life and popularity's weight."""
    tried = product((np.inf, 360, 90, 30, 14, 7, 3, 1, 0.2, 0.04, 0.01), (False, True))
    popular = max((Settings(popularity_days=a, distinct_users=b) for a, b in tried), key=ndcg)
    if peer == "popularity":
        return popular, ndcg(popular)
    finalists = []
    for penalty in _PENALTIES if peer == "ease" else (None,):
        # So little popularity only breaks ties.
        plain = replace(popular, history=True, penalty=penalty, popularity=1e-6)
        fades = product(*_HALF_LIVES[peer])
        faded = max(
            (replace(plain, half_life_events=a, half_life_days=b) for a, b in fades), key=ndcg
        )
        mixed = (replace(faded, popularity=weight) for weight in _POPULARITY_WEIGHTS)
        finalists.append(max(faded, *mixed, key=ndcg))
    best = max(finalists, key=ndcg)
    return best, ndcg(best)
