"""One worker's steps."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vista.data.columns import Array, Columns, owners, sums, take
from vista.data.examples import Examples, training_examples
from vista.data.hashing import combine
from vista.data.next_items import ItemSampler
from vista.data.objective import Objective
from vista.legacy.batches import BatchBuilder, HostBatch
from vista.legacy.next_items import NextItems, RetrieverBatch, moments_of
from vista.legacy.signals import Signals
from vista.legacy.stored import RunManifest
from vista.legacy.validation import HeldOutRows
from vista.models.inputs import VECTOR
from vista.platform.cluster.world import World
from vista.platform.train.groups import Group, Groups, count_ids, prefetched
from vista.platform.train.plan import steps_of
from vista.store.models.manifests import Position
from vista.store.prepared.dataset import Dataset

_REPLAYED = 0.15
_LIFETIMES = 64
"""With short-lived items, an event's half-life in training."""
_NEW_ITEMS, _DAY = 0.7, 86_400_000_000


@dataclass(frozen=True)
class Step:
    mine: HostBatch
    """With ids that index `ids`."""
    ids: Columns
    penalty: Columns
    """For each of `ids`, the part of its once-per-epoch L2 penalty that falls due here."""
    next_items: RetrieverBatch | None
    rows: int
    windows: int
    """These two count over all workers."""
    after: Position
    before: float
    """The share of the epoch that came before this step."""


class Feed(Groups):
    """All workers must make it, and call it, in step: only `group` and `sample` are their own."""

    run: RunManifest

    def __init__(self, dataset: Dataset, run: RunManifest, world: World) -> None:
        super().__init__(dataset, run, world)
        self.signals = Signals(dataset.schema, run.model, run.span)
        self.learns_lists = run.model.retrieves and dataset.schema.positives_only
        self.sampler = ItemSampler(dataset.catalog.popularity, run.train.sampled_items)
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
        self._occurrences: dict[bool, Columns] = {}
        since, lag = run.holdout.since or 0, run.holdout.refresh
        self.item_tables = self.signals.replay(
            lambda: map(_own_events, self.groups()),
            len(dataset.catalog.popularity),
            since,
            world,
        )
        """The signals' tables through time."""
        self.held_out_tables = {name: t.since(since, lag) for name, t in self.item_tables.items()}
        """Frozen at the cut, or refreshed, as the summaries are."""

    def occurrences(self, *, refit: bool) -> Columns:
        """How often each id is a candidate in an epoch. Only the refit has the held-out rows."""
        held_out = refit or self.run.state.counts_held_out
        if held_out not in self._occurrences:
            self._occurrences = {held_out: self._count_candidates(held_out)}
        return self._occurrences[held_out]

    def _count_candidates(self, held_out: bool) -> Columns:
        catalog, rows = self.dataset.catalog, 0
        counts = {name: np.zeros(size) for name, size in catalog.table_rows.items()}
        for group in self.groups():
            histories = group.histories
            columns = histories.targets.columns | take(histories.profiles, histories.target_user)
            counted = np.arange(len(histories.target_user)) if held_out else group.fitted
            counted = counted[group.own_users[histories.target_user[counted]]]
            rows += len(counted)
            for name, count in counts.items():
                count += count_ids(columns[name][counted], np.ones(len(counted)), len(count))
        counts = {name: self.world.reduce(count, np.add) for name, count in counts.items()}
        rows = sum(self.world.gather(rows))
        if catalog.schema.positives_only:
            pool = np.flatnonzero(catalog.popularity)
            items = catalog.describe(pool)
            for name, count in counts.items():
                each = np.full(len(pool), rows / len(pool))
                count += count_ids(items[name], each, len(count)) if name in items else count
        return {name: np.where(count > 0, count, np.inf) for name, count in counts.items()}

    def held_out(self) -> Iterator[HeldOutRows]:
        tables, newest = self.held_out_tables, self.dataset.manifest.newest_time
        for group in self.groups():
            build = BatchBuilder(
                group.histories, self.dataset.catalog, self.signals, tables, cached=group.cached
            )
            yield HeldOutRows(build, self.run.holdout, newest, group.own_users)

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
        """The rest of the epoch that `start` is in. Every worker gets as many steps."""
        start, rounds = self.rounds(start)
        for place in range(start.group, len(rounds)):
            yield from self._round(start, rounds, place, refit)

    def _round(
        self, start: Position, rounds: list[Array], place: int, refit: bool
    ) -> Iterator[Step]:
        train, lists, world = self.run.train, self.run.lists, self.world
        tables, occurrences = self.item_tables, self.occurrences(refit=refit)
        group, seed = self.own(rounds[place]), [train.seed, start.epoch, place]
        rng = np.random.default_rng([*seed, 1 + world.rank])
        examples = self._examples(group, rng, refit)
        plan = steps_of(examples, (self.batch_size, train.batch_events), world, rng, seed)
        windows = sums(examples.window >= 0, examples.passes)
        counts = np.stack([examples.pass_targets, windows], 1)
        totals = world.reduce(np.array([counts[passes].sum(0) for passes in plan]), np.add)
        build = BatchBuilder(
            group.histories,
            self.dataset.catalog,
            self.signals,
            tables,
            int(rng.integers(1 << 62)),
            0 if self.learns_lists else train.negatives,
            train.unknown_rate,
            group.cached,
            self.new_item_rate,
        )

        def step(number: int) -> Step:
            own, next_items = examples.select(plan[number]), None
            if lists:
                next_items = NextItems(
                    build,
                    own,
                    group.histories.targets.offsets[1:] if refit else group.held_out,
                    self.sampler,
                    moments_of(build, own),
                    train,
                    objective=Objective.of(self.dataset.schema, lists.objective),
                    repeats=lists.repeats,
                    seed=int(combine(build.seed, number)[0] >> np.uint64(2)),
                )
            others = next_items.parts if next_items else ()
            mine, ids = build(own).compact(self.dataset.schema.inputs.looked_up, *others)
            penalty = {
                name: self.l2
                * count_ids(mine.candidates.columns[name], mine.weights, len(rows))
                / occurrences[name][rows]
                for name, rows in ids.items()
                if name != VECTOR
            }
            return Step(
                mine,
                ids,
                penalty,
                next_items.batch(ids) if next_items else None,
                rows=int(totals[number, 0]),
                windows=int(totals[number, 1]),
                after=Position(epoch=start.epoch, group=place, step=number + 1, workers=world.size),
                before=(place + number / len(plan)) / len(rounds),
            )

        return prefetched(step, range(start.step if place == start.group else 0, len(plan)))

    def _examples(self, group: Group, rng: np.random.Generator, refit: bool) -> Examples:
        holdout = self.run.holdout
        only = holdout.new(group.histories)
        if not group.share.whole:
            only = group.own_targets() if only is None else only & group.own_targets()
        examples = training_examples(
            group.histories,
            group.held_out,
            self.run.model,
            self.run.train,
            rng,
            refit=self._replayed if refit else None,
            kept=self._recency if holdout.refresh else None,
            only=only,
            refresh=holdout.refresh,
            lists=self.learns_lists,
        )
        return group.cached.regrouped(examples) if group.cached else examples


def _own_events(group: Group) -> Columns:
    events = group.histories.events
    if group.share.whole:
        return events.columns
    return take(events.columns, group.own_users[owners(events.offsets)])
