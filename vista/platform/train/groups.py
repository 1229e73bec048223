"""The users that a worker trains on. It reads only its own buckets, a group of them at a time."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from vista.data.columns import Array, Columns, repeats, take
from vista.data.hashing import bucket_of, uniform
from vista.data.histories import Histories
from vista.data.objective import Objective
from vista.data.schema import ITEM
from vista.platform.cluster.world import World
from vista.platform.train.plan import Share, rounds_of, shares_of
from vista.store.models.manifests import Position, RunManifest
from vista.store.prepared.dataset import Dataset
from vista.store.snapshots.archive import Archive

Step = TypeVar("Step")

GROUP_SIZE = 1 << 22
"""Events in a worker's memory at once."""
_SAMPLE_SIZE = 1 << 22
_STEPS_AHEAD = 2


class Group:
    """The buckets that a worker has in memory."""

    def __init__(self, dataset: Dataset, share: Share, run: RunManifest) -> None:
        self.share = share
        self._first_takes: Array | None = None
        self.histories: Histories = dataset.read(share.buckets)
        self.held_out = held_out = run.holdout.first(self.histories)
        self.tuning = run.tuning.first(self.histories, held_out) if run.tuning else held_out
        """For each user, the end of the targets that are trained on before the refit."""
        archive = Archive.at(run.upstream.snapshots) if run.upstream else None
        self.cached = archive.for_targets(self.histories) if archive else None
        self._bucket = bucket_of(self.histories.keys, len(dataset.manifest.buckets))
        self.own_users = share.holds(self._bucket, uniform(self.histories.keys, 2))
        """For each user, whether this worker is the one that counts and validates them."""

    def own_targets(self) -> Array:
        """For each target, whether this worker trains on it. A long history may be divided."""
        bucket = self._bucket[self.histories.target_user]
        before = np.arange(len(bucket)) - bucket.searchsorted(bucket)
        return self.share.holds(bucket, before / np.bincount(bucket)[bucket])

    @property
    def fitted(self) -> Array:
        """The indices of the targets that are trained on before the refit."""
        user = self.histories.target_user
        return np.flatnonzero(np.arange(len(user)) < self.tuning[user])

    def first_takes(self, objective: Objective) -> Array:
        """The positive targets whose item is new to their user."""
        if self._first_takes is None:
            columns = self.histories.targets.columns
            rows = np.flatnonzero(objective.positives(columns, slice(None)))
            repeated = repeats(self.histories.target_user[rows], columns[ITEM][rows])
            self._first_takes = rows[~repeated]
        return self._first_takes

    def training_columns(self) -> Columns:
        """The columns of the `fitted` targets, with their users' features."""
        histories, user, rows = self.histories, self.histories.target_user, self.fitted
        return take(histories.targets.columns, rows) | take(histories.profiles, user[rows])


class Groups:
    """Loads a worker's groups, one at a time. All workers must iterate over them together."""

    def __init__(self, dataset: Dataset, run: RunManifest, world: World) -> None:
        self.dataset, self.run, self.world = dataset, run, world
        self.sizes = np.array([bucket.size for bucket in dataset.manifest.buckets])
        self._loaded: Group | None = None

    def group(self, share: Share) -> Group:
        if self._loaded is None or self._loaded.share != share:
            self.release()
            self._loaded = Group(self.dataset, share, self.run)
        return self._loaded

    def release(self) -> None:
        """Free the memory of the group that is loaded."""
        self._loaded = None

    def groups(self) -> Iterator[Group]:
        """This worker's groups. All workers have as many, and together they hold each user once."""
        return map(self.own, rounds_of(self.sizes, GROUP_SIZE, self.world.size))

    def own(self, buckets: Array) -> Group:
        return self.group(shares_of(buckets, self.sizes, self.world.size)[self.world.rank])

    def sample(self) -> Group:
        """A bounded random sample of users, for what is fitted in one process."""
        return self.group(Share(tuple(self.dataset.sample(_SAMPLE_SIZE))))

    def rounds(self, start: Position) -> tuple[Position, list[Array]]:
        """The position to resume from on this many workers, and the buckets of each round."""
        seed, workers = [self.run.train.seed, start.epoch], self.world.size
        rounds = rounds_of(self.sizes, GROUP_SIZE, workers, seed)
        if start.workers != workers:
            # Back to the round with the first unfinished bucket, so that no row is left out.
            earlier = rounds_of(self.sizes, GROUP_SIZE, start.workers, seed)[: start.group]
            ends = np.cumsum([len(each) for each in rounds])
            place = int(ends.searchsorted(sum(map(len, earlier)), "right"))
            start = Position(epoch=start.epoch, group=place, workers=workers)
        return start, rounds


def prefetched(build: Callable[[int], Step], numbers: range) -> Iterator[Step]:
    """Each number's step, built on a thread while those before it are trained on."""
    with ThreadPoolExecutor(1, "prefetch") as thread:
        ahead: deque[Future[Step]] = deque()
        for number in numbers:
            ahead.append(thread.submit(build, number))
            if len(ahead) > _STEPS_AHEAD:
                yield ahead.popleft().result()
        yield from (each.result() for each in ahead)


def count_ids(ids: Array, weights: Array, size: int) -> Array:
    """Weighted occurrences of each id but the unknown one."""
    repeated = np.repeat(weights, ids.shape[1]) if ids.ndim == 2 else weights
    counts = np.bincount(ids.ravel(), repeated, size).astype(np.float64)
    counts[0] = 0
    return counts
