"""The steps of a run, in an order that depends on the seed and not on the workers.

Each worker reads a group of buckets, plans the same global steps from it, and assembles only its
own share of each. So no worker runs out of steps early, and a position means the same to any
number of workers.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vista.config.model import ModelConfig
from vista.data.batches import Assembled, Assembler
from vista.data.columns import Array, Columns, take
from vista.data.examples import Examples, budgeted, share_of, steps, training_examples
from vista.data.histories import Histories
from vista.data.trends import Trends
from vista.platform.train.world import World
from vista.store.archive import Archive
from vista.store.dataset import Dataset
from vista.store.run import Position, RunManifest

_REPLAYED = 0.15
GROUP_SIZE = 1 << 22
"""Events in memory at once."""


@dataclass(frozen=True)
class Step:
    mine: Assembled
    """With ids that index `ids`."""
    ids: Columns
    penalty: Columns
    """For each of `ids`, the part of its once-per-epoch L2 penalty that falls due here."""
    rows: int
    windows: int
    """These two count over all workers."""
    after: Position
    before: float
    """The share of the epoch that came before this step."""


def groups_of(dataset: Dataset) -> list[range]:
    sizes = np.array([bucket.size for bucket in dataset.manifest.buckets])
    return [range(part.start, part.stop) for part in budgeted(sizes / GROUP_SIZE)]


def my_share(examples: Examples, model: ModelConfig, world: World) -> Examples:
    """This worker's passes, with the tokens to compute balanced over the workers."""
    per_example = np.diff(examples.passes) * (model.summary_tokens + model.recent)
    cost = examples.pass_events + examples.pass_targets + per_example
    return examples.select(share_of(cost, world.rank, world.size))


class Group:
    def __init__(self, dataset: Dataset, buckets: range, run: RunManifest) -> None:
        self.dataset, self.buckets = dataset, buckets
        self.histories: Histories = dataset.read(buckets)
        self.held_out = run.holdout.first(self.histories)
        archive = Archive.at(run.upstream.snapshots) if run.upstream else None
        self.cached = archive.for_targets(self.histories) if archive else None

    @property
    def fitted(self) -> Array:
        """The targets that are not held out."""
        user = self.histories.target_user
        return np.flatnonzero(np.arange(len(user)) < self.held_out[user])

    def training_columns(self) -> Columns:
        """Those targets, with their users' features."""
        histories, user, rows = self.histories, self.histories.target_user, self.fitted
        return take(histories.targets.columns, rows) | take(histories.profiles, user[rows])

    @cached_property
    def occurrences(self) -> Columns:
        """How often each id is a candidate in an epoch, going by this group."""
        histories, catalog = self.histories, self.dataset.catalog
        columns = histories.targets.columns | take(histories.profiles, histories.target_user)
        rows = len(histories.target_user)
        counts = {
            name: _count(columns[name], np.ones(rows), size)
            for name, size in catalog.table_rows.items()
        }
        if catalog.schema.positives_only:
            pool = np.flatnonzero(catalog.popularity)
            items = catalog.describe(pool)
            for name, count in counts.items():
                each = np.full(len(pool), rows / len(pool))
                count += _count(items[name], each, len(count)) if name in items else count
        scale = self.dataset.manifest.events / max(rows, 1)
        return {name: np.where(count > 0, count * scale, np.inf) for name, count in counts.items()}


class Feed:
    def __init__(self, dataset: Dataset, run: RunManifest, world: World) -> None:
        self.dataset, self.run, self.world = dataset, run, world
        self.groups = groups_of(dataset)
        self.batch_size = run.train.batch_size or min(
            max(dataset.manifest.events // 256, 128), 1024
        )
        # Against random negatives, an embedding can memorize its few positives outright.
        self.l2 = 15.0 if dataset.schema.positives_only else 4.0
        if run.train.embedding_l2 is not None:
            self.l2 = run.train.embedding_l2
        self._loaded: Group | None = None

    def group(self, buckets: range) -> Group:
        if self._loaded is None or self._loaded.buckets != buckets:
            self._loaded = Group(self.dataset, buckets, self.run)
        return self._loaded

    @cached_property
    def trends(self) -> Trends | None:
        span, since = self.run.span, self.run.holdout.since
        if span is None or since is None:
            return None
        parts = (self.group(buckets).histories.events.columns for buckets in self.groups)
        rows = len(self.dataset.catalog.popularity)
        return Trends.through(parts, self.dataset.schema, rows, span, since)

    @cached_property
    def held_out_trends(self) -> Trends | None:
        """Frozen at the cut, as the summaries are."""
        since = self.run.holdout.since
        return (
            Trends.frozen(self.trends.as_of(since)) if self.trends and since is not None else None
        )

    def _replayed(self, time: Array) -> Array | float:
        """The chance that the refit sees an earlier event again. The newest count most."""
        since = self.run.holdout.since
        if since is None:
            return _REPLAYED
        held_out_for = max(self.dataset.manifest.newest_time - since, 1)
        return np.exp2(np.minimum(time - since, 0) / (2 * held_out_for))

    def epoch(self, start: Position, *, refit: bool = False) -> Iterator[Step]:
        """The rest of the epoch that `start` is in."""
        model, train, epoch = self.run.model, self.run.train, start.epoch
        trends = self.trends
        order = np.random.default_rng([train.seed, epoch]).permutation(len(self.groups))
        for place in range(start.group, len(order)):
            group = self.group(self.groups[order[place]])
            rng = np.random.default_rng([train.seed, epoch, place, 1])
            examples = training_examples(
                group.histories,
                group.held_out,
                model,
                train,
                rng,
                refit=self._replayed if refit else None,
                only=self.run.holdout.new(group.histories),
            )
            examples = group.cached.regrouped(examples) if group.cached else examples
            shuffled = rng.permutation(len(examples.passes) - 1)
            plan = steps(examples, shuffled, self.batch_size, train.batch_events)
            assemble = Assembler(
                group.histories,
                self.dataset.catalog,
                model.counted,
                trends,
                int(rng.integers(1 << 62)),
                train.negatives,
                train.unknown_rate,
                group.cached,
            )
            for number in range(start.step if place == start.group else 0, len(plan)):
                everyone = examples.select(plan[number])
                mine, ids = assemble(my_share(everyone, model, self.world)).compact(
                    self.dataset.schema.inputs.tables
                )
                penalty = {
                    name: self.l2
                    * _count(mine.candidates.columns[name], mine.weights, len(rows))
                    / group.occurrences[name][rows]
                    for name, rows in ids.items()
                }
                yield Step(
                    mine,
                    ids,
                    penalty,
                    rows=int(everyone.pass_targets.sum()),
                    windows=int((everyone.window >= 0).sum()),
                    after=Position(epoch=epoch, group=place, step=number + 1),
                    before=(place + number / len(plan)) / len(order),
                )


def _count(ids: Array, weights: Array, size: int) -> Array:
    """Weighted occurrences of each id but the unknown one."""
    repeated = np.repeat(weights, ids.shape[1]) if ids.ndim == 2 else weights
    counts = np.bincount(ids.ravel(), repeated, size).astype(np.float64)
    counts[0] = 0
    return counts
