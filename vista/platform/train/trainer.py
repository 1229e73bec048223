"""What each worker runs: fit with early stopping, then refit on the held-out events."""

from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from itertools import product
from typing import TypeVar

import numpy as np
import safetensors.torch
import torch

from vista.data.batches import tensor
from vista.data.hashing import combine
from vista.data.neighbours import Neighbours
from vista.data.schema import ITEM
from vista.data.tasks import Evaluation, Fit, TaskMetrics
from vista.errors import VistaError
from vista.files import Location
from vista.models.runtime import Compute
from vista.models.vista import Mixes, Vista
from vista.ops.torch_private import lerp_all
from vista.platform.cluster.world import World
from vista.platform.evaluate.lists import ListEvaluation, ListJudge
from vista.platform.evaluate.validation import HeldOutRows
from vista.platform.inference import Inference, with_vectors
from vista.platform.train.feed import Feed, Step
from vista.platform.train.losses import LossReading, losses_of
from vista.platform.train.state import Checkpoints, TrainState
from vista.platform.train.tables import Prior, TrainableTables
from vista.progress import Advance
from vista.store.models.manifests import ModelManifest, Position, RunManifest, Weights
from vista.store.models.weights import (
    PRIOR,
    write_neighbours,
    write_tensors,
)
from vista.store.prepared.dataset import Dataset, write_item_tables

Total = TypeVar("Total", Evaluation, ListEvaluation)

_WARM_UP = 20
_LARGEST_NORM = 1.0
_AVERAGED_STEPS = 128
_RATE_DROP = 0.25
_REFIT_RATE = 0.4
_LEAST_GAIN, _LEAST_LIST_GAIN = 5e-4, 2e-3
_DECAYING = 0.4
"""With positives only, the rates fall to 0 over this last share of the epochs."""
_MIXES, _LIST_MIXES = (1.0, 0.7, 0.4), (1.5, 1.0, 0.6, 0.3)
_NEIGHBOUR_WEIGHTS = list(product((0.0, 0.25, 0.5, 1.0, 2.0), (0.0, 1.0, 2.5, 5.0)))
_NEIGHBOUR_WIDTH, _NEIGHBOUR_ITERATIONS = 32, 24
_DIVERGED = (
    "The loss is not finite, so training stopped and published nothing. "
    "Lower train.learning_rate and train.embedding_learning_rate."
)


def _merged(total: Total, other: Total) -> Total:
    total.merge(other)
    return total


def _merit(ndcg: float, auc: float) -> float:
    """The top of a list and the order of the rest: a gain of 1% in either is worth the same."""
    return ndcg / (1.01 - auc)


class Trainer:
    def __init__(
        self,
        dataset: Dataset,
        folder: Location,
        tables: TrainableTables,
        compute: Compute,
        advance: Advance,
    ) -> None:
        """Start, or carry on, the run recorded in `folder`."""
        self.dataset, self.folder, self.advance = dataset, folder, advance
        self.world = World.current()
        self.run = RunManifest.read(folder)
        self.config, self.state = self.run.train, self.run.state
        self.feed = Feed(dataset, self.run, self.world)
        self.tasks, self.prior = dataset.schema.typed_tasks, self._prior()
        self.weights = TrainState(self._new_model(), tables, self.config, compute, self.world)
        self.checkpoints = Checkpoints(folder, self.run, self.weights)
        self.curves = self.checkpoints.curves
        self.neighbours: Neighbours | None = None
        self.note = ""
        self._unread: tuple[int, float, LossReading] | None = None
        """The last step's number, rate and losses."""

    def train(self, destination: Location) -> None:
        """Run to the end, and write the model to `destination`."""
        state, self.checkpoints.owner = self.state, destination.name
        if self.world.leads:
            self.checkpoints.clear(
                self.run
            )  # One that was cut off may hold the space for the next.
        self.world.gather(None)
        with closing(self.checkpoints):
            if state.phase == "fit":
                self._fit()
                state.phase, state.position = "refit", Position(epoch=self.config.epochs)
                state.checkpoint = state.best_checkpoint
                self.checkpoints.record()
            weights: dict[Weights, dict[str, str]] = {}
            if self.config.refit:
                self._refit()
                self.weights.finish(self._calibration(refitted=True))
                self._count_neighbours([state.neighbours_weights], held_out_too=True)
                weights["published"] = self._export(destination / "published")
            self.checkpoints.restore_best()
            self.weights.finish(self._calibration(refitted=False))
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

    def _export(self, folder: Location) -> dict[str, str]:
        checksums = self.weights.export(folder)
        if self.neighbours and self.world.leads:
            checksums |= write_neighbours(folder, self.neighbours)
        return checksums

    def _fit(self) -> None:
        state, config = self.state, self.config
        if self.prior and state.checkpoint is None:
            for shard in self.weights.tables.shards(replicas=True):
                if shard.table == ITEM:
                    self.prior.add_to(shard)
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

    def _save(self, *, best: bool = False) -> None:
        self._read_losses()  # No checkpoint holds weights that have diverged.
        self.checkpoints.save(best=best)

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
        # Seeded by step, so that a resumed run drops out what an uninterrupted one does.
        torch.manual_seed(int(combine(self.config.seed, state.steps, self.world.rank)[0]))
        rate = self._rate(step)
        losses = self.train_step(step, rate)
        state.steps, state.position = state.steps + 1, step.after
        # A step late, so that the device has the next step's work while the host waits.
        self._read_losses()
        self._unread = state.steps, rate, losses
        self.checkpoints.raise_if_failed()
        taken = state.refit_steps if state.phase == "refit" else state.steps
        capped = taken / self.config.max_steps if self.config.max_steps else 0
        self.advance(max(step.before, capped), title + self.note)

    def _read_losses(self) -> None:
        if self._unread is None:
            return
        (steps, rate, reading), self._unread = self._unread, None
        if (losses := reading.means()) is None:
            raise VistaError(_DIVERGED)
        if self.curves and (steps % 10 == 0 or steps == 1):
            losses["learning_rate"] = rate * self.config.learning_rate
            self.curves.write(steps, "train", losses)

    def train_step(self, step: Step, rate: float) -> LossReading:
        """Learn from one batch, at `rate` times the learning rates."""
        own = self.weights
        device, model = own.compute.device, own.model.train()
        rows = {name: each.requires_grad_() for name, each in own.fetch(step.ids, rate).items()}
        tables = with_vectors(model, rows, self.dataset.catalog, step.ids)
        weight = self.config.next_item_weight
        objective, *losses = losses_of(model, step, tables, self.tasks, own.compute, weight)

        own.buffer.zero_()
        objective.backward()
        own.losses.copy_(torch.stack(losses).detach())
        self.world.sum(own.buffer)
        size = own.gradient.norm() / step.rows
        reading = LossReading(own.losses, size)

        own.gradient.mul_((_LARGEST_NORM / size.double()).clamp(max=1) / step.rows)
        for group in own.optimizer.param_groups:
            group["lr"] = self.config.learning_rate * rate
        own.optimizer.step()
        with torch.no_grad():
            share = 1 / min(1 + self.state.steps / 4, _AVERAGED_STEPS)
            lerp_all(list(own.average.parameters()), list(model.parameters()), share)

        gradients = {}
        for name, values in rows.items():
            due = tensor(step.penalty[name].astype(np.float32), device)
            offset = values.detach()
            if self.prior and name == ITEM:
                offset = offset - tensor(self.prior.of(step.ids[name]), device)
            decay = 2 * due[:, None] * offset
            gradients[name] = decay if values.grad is None else decay + values.grad
        own.tables.update(gradients)
        return reading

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
            raise VistaError(_DIVERGED) from None
        return self.world.reduce(total, _merged)

    def _prior(self) -> Prior | None:
        schema, model, scale = self.dataset.schema, self.run.model, self.config.cooccurrence
        if scale is None:
            # With no labels, who interacts with an item is the thing to predict, and would leak.
            scale = 2.0 if model.factors and not schema.positives_only else 0.0
        if not scale:
            return None
        # Kept with the checkpoints: fitted again on another machine, its signs could differ.
        file, prior = self.folder / "checkpoints" / PRIOR, None
        if self.world.leads and self.state.checkpoint and file.is_file():
            try:
                prior = Prior(**safetensors.torch.load(file.read_bytes()))
            except safetensors.SafetensorError as error:
                raise VistaError(f"{file} is damaged: {error}") from error
        elif self.world.leads:
            group = self.feed.sample()
            user, columns = group.histories.target_user[group.fitted], group.training_columns()
            item, numeric = columns[ITEM], schema.scales and schema.scales[0]
            strengths = schema.strengths(columns)[:, 0] if numeric else None
            if len(item):
                prior = Prior.fit(user, item, model.dim, len(schema.tasks), scale, strengths)
                write_tensors(file, vars(prior))
        return self.world.from_leader(lambda: prior)

    def _new_model(self) -> Vista:
        torch.manual_seed(self.config.seed)
        cached, vectors = (
            self.run.upstream.dim if self.run.upstream else 0,
            self.dataset.catalog.vectors,
        )
        inputs = self.feed.signals.inputs(cached, vectors.values.shape[1] if vectors else 0)
        model = Vista(self.run.model, inputs, checkpoint=self.config.activation_checkpointing)
        model.load_state_dict(self.world.from_leader(lambda: self._started(model).state_dict()))
        return model

    def _started(self, model: Vista) -> Vista:
        """With its scales and first outputs taken from a sample."""
        group, inputs, vectors = self.feed.sample(), model.inputs, self.dataset.catalog.vectors
        sample = group.training_columns()
        columns = {name: tensor(each, torch.device("cpu")) for name, each in sample.items()}
        labels = torch.stack([columns[name].float() for name in inputs.labels], 1)
        means, rates = (
            each.mean(0).nan_to_num(0.5) for each in (labels, model.tokens.labels(columns))
        )
        if self.dataset.schema.positives_only:
            means = rates = torch.full_like(rates, 0.5)  # Negatives weigh as much as positives.
        model.start_at(columns, rates, self.tasks.start(means))
        if model.tokens.vectors and vectors:
            model.tokens.vectors.calibrate(torch.from_numpy(vectors.values[1:]))
        if model.adapter and group.cached:
            count = len(group.cached.events)
            entries = torch.arange(0, count, count // 4096 + 1).numpy()
            model.adapter.calibrate(torch.from_numpy(group.cached.tokens(entries)))
        return model
