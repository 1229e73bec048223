"""The steps of a run, in an order that depends on the seed and not on the workers.

Each worker reads a group of buckets, plans the same global steps from it, and builds only its
own share of each. So no worker runs out of steps early, and a position means the same to any
number of workers.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vista.data.batches import BatchBuilder, HostBatch
from vista.data.columns import Array, Columns, take
from vista.data.examples import budgeted, steps, training_examples
from vista.data.hashing import combine
from vista.data.histories import Histories
from vista.data.next_items import ItemSampler, NextItems, moments_of
from vista.data.objective import Objective
from vista.data.signals import Signals
from vista.data.signals.base import ItemTable
from vista.models.inputs import VECTOR
from vista.platform.cluster.world import World
from vista.platform.evaluate.validation import HeldOutRows
from vista.store.models.manifests import Position, RunManifest
from vista.store.prepared.dataset import Dataset
from vista.store.snapshots.archive import Archive

_REPLAYED = 0.15
_LIFETIMES = 64
"""With short-lived items, an event's half-life in training."""
_NEW_ITEMS, _DAY = 0.7, 86_400_000_000
GROUP_SIZE = 1 << 22
"""Events in memory at once."""
_SAMPLE_SIZE = 1 << 22


@dataclass(frozen=True)
class Step:
    mine: HostBatch
    """With ids that index `ids`."""
    ids: Columns
    penalty: Columns
    """For each of `ids`, the part of its once-per-epoch L2 penalty that falls due here."""
    next_items: NextItems | None
    rows: int
    windows: int
    """These two count over all workers."""
    after: Position
    before: float
    """The share of the epoch that came before this step."""


def groups_of(dataset: Dataset) -> list[range]:
    sizes = np.array([bucket.size for bucket in dataset.manifest.buckets])
    return [range(part.start, part.stop) for part in budgeted(sizes / GROUP_SIZE)]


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


class Feed:
    def __init__(self, dataset: Dataset, run: RunManifest, world: World) -> None:
        self.dataset, self.run, self.world = dataset, run, world
        self.groups = groups_of(dataset)
        self.signals = Signals(dataset.schema, run.model, run.span)
        self.batch_size = run.train.batch_size or min(
            max(dataset.manifest.events // 256, 128), 1024
        )
        # Against random negatives, an embedding can memorize its few positives outright.
        self.l2 = 15.0 if dataset.schema.positives_only else 4.0
        if run.train.embedding_l2 is not None:
            self.l2 = run.train.embedding_l2
        self.l2 += run.train.embedding_regularizer / 2 * dataset.manifest.events
        # Most short-lived items that a model is asked about are newer than it is. For those that
        # live for hours, an embedding would only repeat its trends, as they were in training.
        self.new_item_rate = 0.0
        if run.span and run.span.lifetime and run.train.unknown_rate:
            self.new_item_rate = 1.0 if run.span.lifetime < _DAY else _NEW_ITEMS
        self._loaded: Group | None = None
        self._occurrences: dict[bool, Columns] = {}

    def group(self, buckets: range) -> Group:
        if self._loaded is None or self._loaded.buckets != buckets:
            self._loaded = Group(self.dataset, buckets, self.run)
        return self._loaded

    def sample(self) -> Group:
        """Random users, for what is fitted in one process. It bounds that time and memory."""
        return self.group(self.dataset.sample(_SAMPLE_SIZE))

    def occurrences(self, *, refit: bool) -> Columns:
        """How often each id is a candidate in an epoch. Only the refit has the held-out rows."""
        held_out = refit or self.run.state.counts_held_out
        if held_out not in self._occurrences:
            self._occurrences = {held_out: self._count_candidates(held_out)}
        return self._occurrences[held_out]

    def _count_candidates(self, held_out: bool) -> Columns:
        catalog, rows = self.dataset.catalog, 0
        counts = {name: np.zeros(size) for name, size in catalog.table_rows.items()}
        for group in map(self.group, self.groups):
            histories = group.histories
            columns = histories.targets.columns | take(histories.profiles, histories.target_user)
            counted = np.arange(len(histories.target_user)) if held_out else group.fitted
            rows += len(counted)
            for name, count in counts.items():
                count += _count(columns[name][counted], np.ones(len(counted)), len(count))
        if catalog.schema.positives_only:
            pool = np.flatnonzero(catalog.popularity)
            items = catalog.describe(pool)
            for name, count in counts.items():
                each = np.full(len(pool), rows / len(pool))
                count += _count(items[name], each, len(count)) if name in items else count
        return {name: np.where(count > 0, count, np.inf) for name, count in counts.items()}

    @cached_property
    def item_tables(self) -> dict[str, ItemTable]:
        """The signals' tables through time."""

        def parts() -> Iterator[Columns]:
            return (self.group(buckets).histories.events.columns for buckets in self.groups)

        rows = len(self.dataset.catalog.popularity)
        return self.signals.replay(parts, rows, self.run.holdout.since or 0)

    @cached_property
    def held_out_tables(self) -> dict[str, ItemTable]:
        """Frozen at the cut, or refreshed, as the summaries are."""
        since, lag = self.run.holdout.since or 0, self.run.holdout.refresh
        return {name: table.since(since, lag) for name, table in self.item_tables.items()}

    def held_out(self) -> Iterator[HeldOutRows]:
        tables = self.held_out_tables
        for group in map(self.group, self.groups):
            build = BatchBuilder(
                group.histories, self.dataset.catalog, self.signals, tables, cached=group.cached
            )
            yield HeldOutRows(build, self.run.holdout, self.dataset.manifest.newest_time)

    def _replayed(self, time: Array) -> Array | float:
        """The chance that the refit sees an earlier event again. The newest count most."""
        since = self.run.holdout.since
        if since is None:
            return _REPLAYED
        held_out_for = max(self.dataset.manifest.newest_time - since, 1)
        chance = np.exp2(np.minimum(time - since, 0) / (2 * held_out_for))
        return np.minimum(chance, self._recency(time))

    def _recency(self, time: Array) -> Array:
        """The chance that an epoch uses an event of a log whose items are short-lived."""
        span, since = self.run.span, self.run.holdout.since
        if not (span and span.lifetime and since):
            return np.ones(len(time))
        chance = np.exp2(np.minimum(time - since, 0) / (_LIFETIMES * span.lifetime))
        return chance if span.first_negative is None else chance * (time >= span.first_negative)

    def epoch(self, start: Position, *, refit: bool = False) -> Iterator[Step]:
        """The rest of the epoch that `start` is in."""
        model, train, epoch = self.run.model, self.run.train, start.epoch
        tables, lists = self.item_tables, self.run.lists
        occurrences = self.occurrences(refit=refit)
        learns_lists = model.retrieves and self.dataset.schema.positives_only
        sampler = ItemSampler(self.dataset.catalog.popularity, train.sampled_items)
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
                kept=self._recency if self.run.holdout.refresh else None,
                only=self.run.holdout.new(group.histories),
                refresh=self.run.holdout.refresh,
                lists=learns_lists,
            )
            examples = group.cached.regrouped(examples) if group.cached else examples
            shuffled = rng.permutation(len(examples.passes) - 1)
            plan = steps(examples, shuffled, self.batch_size, train.batch_events)
            build = BatchBuilder(
                group.histories,
                self.dataset.catalog,
                self.signals,
                tables,
                int(rng.integers(1 << 62)),
                0 if learns_lists else train.negatives,
                train.unknown_rate,
                group.cached,
                self.new_item_rate,
            )
            for number in range(start.step if place == start.group else 0, len(plan)):
                everyone = examples.select(plan[number])
                share, next_items = self.world.share(everyone, self.signals), None
                if lists:
                    limit = group.histories.targets.offsets[1:] if refit else group.held_out
                    seed = int(combine(build.seed, number)[0] >> np.uint64(2))
                    moments = moments_of(build, everyone)
                    next_items = NextItems(
                        build,
                        share,
                        limit,
                        sampler,
                        moments,
                        train,
                        objective=Objective.of(self.dataset.schema, lists.objective),
                        repeats=lists.repeats,
                        seed=seed,
                    )
                others = next_items.parts if next_items else ()
                mine, ids = build(share).compact(self.dataset.schema.inputs.looked_up, *others)
                penalty = {
                    name: self.l2
                    * _count(mine.candidates.columns[name], mine.weights, len(rows))
                    / occurrences[name][rows]
                    for name, rows in ids.items()
                    if name != VECTOR
                }
                yield Step(
                    mine,
                    ids,
                    penalty,
                    next_items,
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
