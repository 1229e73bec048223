"""What each worker runs: fit with early stopping, then refit on the held-out events."""

from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from itertools import product
from typing import TypeVar

import numpy as np
import torch

from vista.data.metrics import Evaluation, Fit, TaskMetrics
from vista.data.schema import ITEM
from vista.errors import VistaError
from vista.files import Location
from vista.legacy.feed import Feed, Step
from vista.legacy.inference import Inference
from vista.legacy.judge import ListEvaluation, ListJudge
from vista.legacy.losses import losses_of
from vista.legacy.model import Mixes, Vista
from vista.legacy.neighbours import Neighbours
from vista.legacy.stored import (
    ModelManifest,
    RunManifest,
    RunState,
    write_item_tables,
    write_neighbours,
)
from vista.legacy.validation import HeldOutRows
from vista.models.tokens import Tables
from vista.platform.cluster.world import World
from vista.platform.inference import with_vectors
from vista.platform.train.learner import DIVERGED, Learner
from vista.platform.train.losses import Losses
from vista.platform.train.prior import Prior
from vista.store.models.manifests import Position, Weights
from vista.store.models.weights import PRIOR, write_tensors

Total = TypeVar("Total", Evaluation, ListEvaluation)

_WARM_UP = 20
_RATE_DROP = 0.25
_REFIT_RATE = 0.4
_LEAST_GAIN, _LEAST_LIST_GAIN = 5e-4, 2e-3
_DECAYING = 0.4
"""With positives only, the rates fall to 0 over this last share of the epochs."""
_MIXES, _LIST_MIXES = (1.0, 0.7, 0.4), (1.5, 1.0, 0.6, 0.3)
_NEIGHBOUR_WEIGHTS = list(product((0.0, 0.25, 0.5, 1.0, 2.0), (0.0, 1.0, 2.5, 5.0)))
_NEIGHBOUR_WIDTH, _NEIGHBOUR_ITERATIONS = 32, 24


def _merged(total: Total, other: Total) -> Total:
    total.merge(other)
    return total


def _merit(ndcg: float, auc: float) -> float:
    """The top of a list and the order of the rest: a gain of 1% in either is worth the same."""
    return ndcg / (1.01 - auc)


class Trainer(Learner):
    RECORD = RunManifest
    run: RunManifest
    state: RunState
    feed: Feed
    neighbours: Neighbours | None = None
    note = ""

    def _new_feed(self) -> Feed:
        return Feed(self.dataset, self.run, self.world)

    def _prior_scale(self) -> float:
        labelled_factors = self.run.model.factors and not self.dataset.schema.positives_only
        return (
            2.0 * bool(labelled_factors)
            if self.config.cooccurrence is None
            else self.config.cooccurrence
        )

    def train(self, destination: Location) -> None:
        """Run to the end, and write the model to `destination`."""
        state = self.state
        self._take_over(destination)
        with closing(self.checkpoints):
            if state.phase == "fit":
                self._fit()
                state.phase, state.position = "refit", Position(epoch=self.config.epochs)
                state.checkpoint = state.best_checkpoint
                self.checkpoints.record()
            weights: dict[Weights, dict[str, str]] = {}
            if self.config.refit:
                self._refit()
                self._calibrate(self._calibration(refitted=True))
                self._count_neighbours([state.neighbours_weights], held_out_too=True)
                weights["published"] = self._export(destination / "published")
            self.checkpoints.restore_best()
            self._calibrate(self._calibration(refitted=False))
            self._count_neighbours([state.neighbours_weights])
            fitted = [] if self.run.parent else [Fit(*each[1:]) for each in state.recalibration]
            metrics = self._metrics(fitted)
            weights["validated"] = self._export(destination / "validated")
        if self.world.leads:
            tables = self.feed.held_out_tables
            weights["validated"] |= write_item_tables(tables, destination / "validated")
            if prior := self.prior:
                file = destination / "validated" / PRIOR
                weights["validated"][PRIOR] = write_tensors(file, vars(prior))
            ModelManifest(
                legacy=True,
                model=self.run.model,
                train=self.config,
                events=self.dataset.schema,
                rows=self.dataset.catalog.table_rows,
                vector_width=self.weights.model.inputs.vector_width,
                data_version=self.dataset.version,
                append=self.dataset.manifest.append,
                newest_time=self.dataset.manifest.newest_time,
                upstream=self.run.upstream,
                holdout=self.run.holdout,
                span=self.run.span,
                lists=self.run.lists,
                steps=state.steps,
                metrics=metrics,
                weights=weights,
            ).write(destination)

    def _calibrate(self, calibration: Sequence[tuple[float, float, float]]) -> None:
        self.weights.tables.fill_untrained()
        self.weights.average.calibration.copy_(torch.tensor(calibration).T)

    def _export(self, folder: Location) -> dict[str, str]:
        checksums = self.weights.export(folder)
        if self.neighbours and self.world.leads:
            checksums |= write_neighbours(folder, self.neighbours)
        return checksums

    def _fit(self) -> None:
        state, config = self.state, self.config
        self._start_at_prior()
        while not self._finished() and state.position.epoch < config.epochs:
            for step in self.feed.epoch(state.position):
                self._step(step, f"epoch {state.position.epoch + 1} of at most {config.epochs}")
                if config.validate_every and state.steps % config.validate_every == 0:
                    self._validate()
                elif state.steps % config.checkpoint_every == 0:
                    self._save()
                if self._finished():
                    break
            else:
                state.position = Position(epoch=state.position.epoch + 1)
                if not config.validate_every:
                    self._validate()
        if state.validated_at != state.steps:
            self._validate()
        self.checkpoints.restore_best()
        if self.weights.model.corrects:
            mix = state.recalibration[0][0]
            if self.run.model.neighbours and self.run.model.recent and state.best_lists:
                self._count_neighbours(_NEIGHBOUR_WEIGHTS)
                assert self.neighbours
                best = self._best_order([mix], self._evaluate_lists([mix]))[0]
                state.neighbours_weights = _NEIGHBOUR_WEIGHTS[best]
                self.neighbours = self.neighbours.weighted([state.neighbours_weights])
                mix = _LIST_MIXES[
                    self._best_order(_LIST_MIXES, self._evaluate_lists(_LIST_MIXES))[0]
                ]
            # A scale and a shift change no list, so they are fitted only now.
            _, state.recalibration, state.base_logits, _ = self._fit_outputs([mix])

    def _count_neighbours(
        self, weights: Sequence[tuple[float, float]], *, held_out_too: bool = False
    ) -> None:
        self.neighbours = None
        if np.any(weights):
            counted = self.world.from_leader(partial(self._neighbours, weights, held_out_too))
            self.neighbours = counted.weighted(weights)

    def _neighbours(self, weights: Sequence[tuple[float, float]], held_out_too: bool) -> Neighbours:
        group = self.feed.sample()
        histories, rows = group.histories, slice(None) if held_out_too else group.fitted
        user, item = histories.target_user[rows], histories.targets.columns[ITEM][rows]
        vectors = np.zeros((item.max(initial=0) + 1, _NEIGHBOUR_WIDTH), np.float32)
        if len(item) and any(distant for _, distant in weights):
            singular = Prior.fit(
                user, item, _NEIGHBOUR_WIDTH, tasks=0, scale=1, iterations=_NEIGHBOUR_ITERATIONS
            )
            vectors[singular.items.numpy()] = singular.values.numpy()
        return Neighbours.count(user, item, self.run.model.neighbours, vectors)

    def _refit(self) -> None:
        state = self.state
        for step in self.feed.epoch(state.position, refit=True):
            if state.refit_steps == self.config.max_steps:
                break
            self._step(step, "refit on the held-out events")
            state.refit_steps += 1
            if state.steps % self.config.checkpoint_every == 0:
                self._save()
        self._save()

    def _finished(self) -> bool:
        state = self.state
        return (
            state.failed_validations >= self.config.patience or state.steps == self.config.max_steps
        )

    def _rate(self, step: Step) -> float:
        state = self.state
        if state.phase == "refit":
            return _REFIT_RATE * (1 - step.before)
        rate = _RATE_DROP**state.failed_validations
        if self.weights.model.corrects:
            left = 1 - (state.position.epoch + step.before) / self.config.epochs
            rate = min(rate, left / _DECAYING)
        return min((state.steps + 1) / _WARM_UP, 1) * rate

    def _calibration(self, *, refitted: bool) -> list[tuple[float, float, float]]:
        if not refitted or self.weights.model.corrects:
            return self.state.recalibration
        # The refit has learned the newest base rates, so the scale turns about those.
        fits = zip(self.state.recalibration, self.state.base_logits, strict=True)
        return [(mix, scale, (1 - scale) * base) for (mix, scale, _), base in fits]

    def _step(self, step: Step, title: str) -> None:
        state = self.state
        self._learn(step, self._rate(step))
        taken = state.refit_steps if state.phase == "refit" else state.steps
        capped = taken / self.config.max_steps if self.config.max_steps else 0
        self.budget.advance(max(step.before, capped), title + self.note)

    def _losses(self, step: Step, tables: Tables) -> Losses:
        own, weight = self.weights, self.config.next_item_weight
        return losses_of(own.model, step, tables, self.tasks, own.compute, weight)

    def _validate(self) -> None:
        """Keep the weights if they are the best so far, and else go back to those that are."""
        self._read_losses()
        self.state.validated_at = self.state.steps
        if self.feed.new_item_rate == 1:
            self.weights.tables.fill_untrained()
        improved = self._validate_lists() if self.weights.model.corrects else self._validate_rows()
        if not improved:
            self.checkpoints.restore_best()
        self._save(best=improved)

    def _validate_lists(self) -> bool:
        state = self.state
        total = self._evaluate_lists((*_LIST_MIXES, 0))
        if not total.lists:  # No user with held-out events has a history.
            return self._validate_rows()
        at, ndcg, auc = self._best_order(_LIST_MIXES, total)
        if self.curves:
            found = total.metrics()
            values = found[at].model_dump() | {"retriever_ndcg": found[-1].ndcg, "auc": auc}
            self.curves.write(state.steps, "validation/lists", values)
        if best := state.best_lists:
            # A falling AUC is the first sign that rare items are being memorized.
            if auc < best[1] or _merit(ndcg, auc) < _merit(*best) * (1 + _LEAST_LIST_GAIN):
                state.failed_validations += 1
            if _merit(ndcg, auc) <= _merit(*best):
                return False
        state.best_lists, self.note = (ndcg, auc), f", best NDCG {ndcg:.4f}"
        state.recalibration = [(_LIST_MIXES[at], 1.0, 0.0)]
        return True

    def _best_order(
        self, mixes: Sequence[float], lists: ListEvaluation
    ) -> tuple[int, float, float]:
        """Which of the mixes and neighbours' weights does best, with its NDCG and its AUC."""
        columns = zip(lists.metrics(), self._evaluate(mixes).columns, strict=False)
        pairs = [(each.ndcg, column.metrics().auc or 0.5) for each, column in columns]
        at = max(range(len(pairs)), key=lambda at: _merit(*pairs[at]))
        return at, *pairs[at]

    def _validate_rows(self) -> bool:
        state = self.state
        loss, fits, bases, metrics = self._fit_outputs(
            _MIXES if self.weights.model.poolings else (1.0,)
        )
        best = state.best_loss
        if best and loss > best * (1 - _LEAST_GAIN):
            state.failed_validations += 1
        if best and loss >= best:
            return False
        state.best_loss, state.recalibration, state.base_logits = loss, fits, bases
        self.note = "" if metrics[0].auc is None else f", best AUC {metrics[0].auc:.4f}"
        return True

    def _fit_outputs(
        self, mixes: Sequence[float]
    ) -> tuple[float, list[tuple[float, float, float]], list[float], list[TaskMetrics]]:
        """The held-out loss, and each task's best mix, scale and shift, base output and metrics."""
        columns, count = self._evaluate(mixes).columns, len(self.tasks.names)
        # Judged after recalibration: a model grows overconfident well before it ranks worse.
        fits = [column.fit() for column in columns]
        chosen = [
            min(range(task, len(fits), count), key=lambda column: fits[column].loss)
            for task in range(count)
        ]
        metrics = [columns[column].metrics() for column in chosen]
        if self.curves:
            for task, figures in zip(self.tasks.names, metrics, strict=True):
                values = figures.model_dump(exclude={"rows"})
                self.curves.write(self.state.steps, f"validation/{task}", values)
        calibration = [(mixes[c // count], *fits[c][:2]) for c in chosen]
        bases = [columns[column].base() for column in chosen]
        return sum(fits[column].loss for column in chosen), calibration, bases, metrics

    def _metrics(self, fitted: Sequence[Fit] = ()) -> dict[str, TaskMetrics]:
        metrics = self._evaluate().metrics(fitted)
        return self._evaluate_lists().beside(metrics) if self.run.lists else metrics

    def _inference(self) -> Inference:
        own, catalog = self.weights, self.dataset.catalog
        return Inference(
            own.average,
            lambda ids: with_vectors(own.average, own.fetch(ids), catalog, ids),
            own.compute,
            neighbours=self.neighbours,
        )

    def _evaluate_lists(self, mixes: Mixes = None) -> ListEvaluation:
        assert self.run.lists
        catalog, tables = self.dataset.catalog, self.feed.held_out_tables
        judge = ListJudge(
            self._inference(), catalog, self.feed.signals, tables, self.run.lists, self.config
        )
        total = ListEvaluation(catalog.popularity, self._orders(mixes))
        return self._over_held_out(total, partial(judge.add_to, total, mixes=mixes))

    def _orders(self, mixes: Mixes) -> int:
        return len(mixes or [1]) * (self.neighbours.weights.shape[1] if self.neighbours else 1)

    def _evaluate(self, mixes: Mixes = None) -> Evaluation:
        total = Evaluation(self.tasks, self._orders(mixes))
        score = partial(self._inference().score, mixes=mixes)
        return self._over_held_out(total, lambda rows, world: rows.add_to(total, score, world))

    def _over_held_out(self, total: Total, add: Callable[[HeldOutRows, World], None]) -> Total:
        try:
            for rows in self.feed.held_out():
                add(rows, self.world)
        except FloatingPointError:
            raise VistaError(DIVERGED) from None
        return self.world.reduce(total, _merged)

    def _new_model(self) -> Vista:
        cached, vectors = (
            self.run.upstream.dim if self.run.upstream else 0,
            self.dataset.catalog.vectors,
        )
        return self._started(
            Vista, self.feed.signals.inputs(cached, vectors.values.shape[1] if vectors else 0)
        )
