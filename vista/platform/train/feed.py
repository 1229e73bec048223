"""One worker's training and validation batches, for all of the model but its heads."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from vista.data.batches import Batch, Batches
from vista.data.columns import Array, Columns, ranges, sums, take
from vista.data.examples import Examples, steps, training_examples
from vista.data.hashing import combine
from vista.data.next_items import ItemSampler, NextItems
from vista.data.schema import ITEM
from vista.models.inputs import Inputs
from vista.platform.cluster.world import World
from vista.platform.train.groups import Group, Groups, count_ids, prefetched
from vista.platform.train.plan import steps_of
from vista.store.models.manifests import Position, RunManifest
from vista.store.prepared.dataset import Dataset

_REPLAYED = 0.5
"""The share of the already fitted events that each epoch of the refit samples again."""
_VALIDATED, _VALIDATION_ROWS = 50_000, 4096
"""About how many targets early stopping is judged on, and how many are in one batch."""


@dataclass(frozen=True)
class Step:
    """One worker's input to one training step."""

    batch: Batch
    """Its ids are remapped to index `ids`, the distinct rows to fetch from each table."""
    ids: Columns
    penalty: Columns
    """For each of `ids`, this step's part of its L2 penalty for the epoch."""
    rows: int
    windows: int
    """With `rows`: the step's reconstruction windows and targets, summed over all workers."""
    after: Position
    before: float
    """The share of the epoch that came before this step."""


class Feed(Groups):
    """The data loader: samples examples from this worker's histories, and batches them.

    A target is an event to predict. An epoch has rounds, in each of which every worker loads one
    group of buckets.
    """

    def __init__(self, dataset: Dataset, run: RunManifest, world: World, inputs: Inputs) -> None:
        super().__init__(dataset, run, world)
        self.inputs, self.objective = inputs, run.statistics(dataset.schema).objective
        regularizer = run.train.embedding_regularizer / 2 * dataset.manifest.events
        self.l2 = (run.train.embedding_l2 or 0) + regularizer
        self._occurrences: dict[bool, Columns] = {}

    def epoch(self, start: Position, *, refit: bool = False) -> Iterator[Step]:
        """The rest of the epoch that `start` is in. Every worker gets as many steps."""
        start, rounds = self.rounds(start)
        for place in range(start.group, len(rounds)):
            step = start.step * (place == start.group)
            at = Position(epoch=start.epoch, group=place, step=step, workers=self.world.size)
            yield from self._round(at, rounds, refit)

    def _round(self, start: Position, rounds: list[Array], refit: bool) -> Iterator[Step]:
        train, occurrences = self.run.train, self.occurrences(refit=refit)
        assert train.batch_size
        group, seed = self.own(rounds[start.group]), [train.seed, start.epoch, start.group]
        rng = np.random.default_rng([*seed, 1 + self.world.rank])
        choice = {"refit": lambda _: _REPLAYED} if refit else {}
        examples = self._examples(group, group.tuning, rng, **choice)
        plan = steps_of(examples, (train.batch_size, train.batch_events), self.world, rng, seed)
        counts = np.stack([examples.pass_targets, sums(examples.window >= 0, examples.passes)], 1)
        totals = self.world.reduce(np.array([counts[passes].sum(0) for passes in plan]), np.add)
        limit = group.histories.targets.offsets[1:] if refit else group.tuning
        build = self._builder(group, limit, int(rng.integers(1 << 62)), train.unknown_rate, refit)

        def step(number: int) -> Step:
            batch, ids = build(examples.select(plan[number]), number)
            rows, windows = totals[number].tolist()
            after = start.model_copy(update={"step": number + 1})
            before = (start.group + number / len(plan)) / len(rounds)
            penalty = self._penalty(batch, ids, occurrences)
            return Step(batch, ids, penalty, rows, windows, after, before)

        return prefetched(step, range(start.step, len(plan)))

    def validation(self) -> Iterator[tuple[Batch, Columns]]:
        """The batches for early stopping: a fixed sample of the targets after the training ones."""
        left = _VALIDATED
        for group in self.groups():
            user, ends = group.histories.target_user, group.histories.targets.offsets[1:]
            limit, index = group.held_out if self.run.tuning else ends, np.arange(len(user))
            wanted = (index >= group.tuning[user]) & (index < limit[user]) & group.own_users[user]
            count = sum(self.world.gather(int(wanted.sum())))
            yield from self._validation(group, limit, wanted, left / max(count, 1))
            if (left := left - count) <= 0:
                return

    def _validation(
        self, group: Group, limit: Array, wanted: Array, share: float
    ) -> Iterator[tuple[Batch, Columns]]:
        rng, events = np.random.default_rng(0), self.run.train.batch_events
        examples = self._examples(group, limit, rng, only=wanted, kept=lambda _: share)
        order, build = np.arange(len(examples.passes) - 1), self._builder(group, limit, 0, 0, False)
        plan = self.world.padded(steps(examples, order, _VALIDATION_ROWS, events))
        return prefetched(lambda at: build(examples.select(plan[at]), at), range(len(plan)))

    def occurrences(self, *, refit: bool) -> Columns:
        """How often each id is a target in an epoch."""
        if refit not in self._occurrences:
            counts = {
                name: np.zeros(size) for name, size in self.dataset.catalog.table_rows.items()
            }
            for group in self.groups():
                histories, user = group.histories, group.histories.target_user
                columns = histories.targets.columns | take(histories.profiles, user)
                weights = np.where(
                    np.arange(len(user)) < group.tuning[user], _REPLAYED if refit else 1, refit
                )
                weights = weights * group.own_users[user]
                for name, count in counts.items():
                    count += count_ids(columns[name], weights, len(count))
            self._occurrences = {
                refit: {n: self.world.reduce(c, np.add) for n, c in counts.items()}
            }
        return self._occurrences[refit]

    def _penalty(self, batch: Batch, ids: Columns, occurrences: Columns) -> Columns:
        """This step's part of each id's L2 penalty, which is spread over its targets in an epoch.

        A fixed penalty for each epoch is a Gaussian prior, so it needs no retuning as the log
        grows.
        """
        histories, penalty = batch.histories, {}
        rows, _ = ranges(batch.examples.first, batch.examples.stop)
        user = histories.target_user[rows]
        for name, counts in occurrences.items():
            values = (
                histories.profiles[name][user]
                if name in histories.profiles
                else histories.targets.columns[name][rows]
            )
            at = ids[name].searchsorted(values).clip(max=len(ids[name]) - 1)
            due = count_ids(at * (ids[name][at] == values), np.ones(len(rows)), len(ids[name]))
            penalty[name] = self.l2 * due / np.maximum(counts[ids[name]], 1)
        return penalty

    def _examples(
        self, group: Group, limit: Array, rng: np.random.Generator, **choice: Any
    ) -> Examples:
        only = choice.pop("only", self.run.holdout.new(group.histories))
        if not group.share.whole and "kept" not in choice:
            only = group.own_targets() if only is None else only & group.own_targets()
        model, lists = self.run.model, not self.run.model.ranker_layers
        examples = training_examples(
            group.histories, limit, model, self.run.train, rng, only=only, lists=lists, **choice
        )
        return group.cached.regrouped(examples) if group.cached else examples

    def _builder(
        self, group: Group, limit: Array, seed: int, unknown_rate: float, refit: bool
    ) -> Callable[[Examples, int], tuple[Batch, Columns]]:
        histories, run = group.histories, self.run
        build = Batches(
            histories,
            self.dataset.catalog,
            run.model,
            self.inputs,
            group.cached,
            seed,
            run.train.negatives,
            unknown_rate,
            run.labelled_since,
        )
        if not run.model.retrieves:
            return lambda examples, _: build(examples).compact(self.inputs.looked_up)
        # Sample negatives only among the training targets, or future items would be learned as
        # unpopular.
        sampler = ItemSampler(self.occurrences(refit=refit)[ITEM], run.train.sampled_items)
        firsts = group.first_takes(self.objective)

        def batch(examples: Examples, number: int) -> tuple[Batch, Columns]:
            own, ahead = int(combine(seed, number)[0] >> np.uint64(2)), (run.train.horizon, limit)
            next_items = NextItems.of(histories, examples, firsts, ahead, sampler, own)
            return build(examples, next_items).compact(self.inputs.looked_up)

        return batch
