"""What each worker runs: fit with early stopping, refit on the newest events, train the heads."""

import copy
import math
import time
from contextlib import closing

import numpy as np
import torch

from vista.data.metrics import Evaluation, TaskMetrics
from vista.errors import VistaError
from vista.files import Location
from vista.models.tokens import Tables
from vista.models.vista import Vista
from vista.platform.cluster.machine import return_freed_memory
from vista.platform.evaluate.lists import TOP
from vista.platform.inference import Inference, with_vectors
from vista.platform.train.budget import Budget
from vista.platform.train.feed import Feed, Step
from vista.platform.train.finish import finish
from vista.platform.train.learner import DIVERGED, Learner
from vista.platform.train.losses import Forward, Losses
from vista.store.models.manifests import ModelManifest, Plan, Position
from vista.store.models.weights import DENSE, PRIOR, read_tables, write_tensors

WARM_UP = 20
_RATE_DROP = 0.25
_LEAST_GAIN, _LEAST_RANKING_GAIN = 1e-3, 4e-3
"""The share by which a loss must fall, or the retriever's NDCG rise, to count as better."""
_REFIT_RATE, _REFIT_SHARE = 0.7, 0.4
"""The refit's first learning rate, which falls to 0, and its epochs for each that came before."""
_FITTED, _REFITTED = 0.4, 0.6
"""Shares of `train.minutes` by which the fit and the refit end."""


class Trainer(Learner):
    """Trains a model from scratch on one worker, in step with the others.

    It fits on the oldest events with early stopping, and refits on all events. The first worker
    then trains the heads, calibrates, and writes two sets of weights: "validated", from before the
    refit, and "published", which are served.
    """

    feed: Feed
    note = ""
    """The last validation, for the progress bar."""

    def train(self, destination: Location) -> None:
        state, own, published = self.state, self.weights, None
        self._take_over(destination)
        fitting, refitting, finishing = self.budget.split(_FITTED, _REFITTED)
        with closing(self.checkpoints):
            if state.phase == "fit":
                self._fit(fitting)
                state.phase, state.position = "refit", Position(epoch=self.config.epochs)
                state.checkpoint = state.best_checkpoint
                self.checkpoints.record()
            manifest = self._manifest()
            if self.config.refit:
                self._refit(refitting)
                manifest.weights["published"] = own.export(destination / "published")
                published = copy.deepcopy(own.average)
            self.feed.release()
            self.checkpoints.restore_best()
            manifest.weights["validated"] = own.export(destination / "validated")
            return_freed_memory()
            if not self.world.leads:
                return
            learned = read_tables(destination, manifest, "validated")
            inference = Inference.of(own.average, learned, self.dataset.catalog, own.compute)
            try:
                metrics = self._finish(inference, published, finishing)
            except FloatingPointError:
                raise VistaError(DIVERGED) from None
        for name, checksums in manifest.weights.items():
            dense = published if name == "published" and published else own.average
            checksums[DENSE] = write_tensors(destination / name / DENSE, dense.state_dict())
        if self.prior:
            file = destination / "validated" / PRIOR
            manifest.weights["validated"][PRIOR] = write_tensors(file, vars(self.prior))
        manifest.model_copy(update={"steps": state.steps, "metrics": metrics}).write(destination)

    def _fit(self, budget: Budget) -> None:
        state, config, done = self.state, self.config, 0.0
        self._start_at_prior()
        while state.position.epoch < config.epochs and not self._stops(done):
            epoch = state.position.epoch
            for step in self.feed.epoch(state.position):
                self._learn(
                    step, min((state.steps + 1) / WARM_UP, 1) * _RATE_DROP**state.failed_validations
                )
                state.epochs = epoch + step.before
                title = f"epoch {epoch + 1} of at most {config.epochs}{self.note}"
                done = self._pace(budget, state.epochs / config.epochs, state.steps, title)
                if config.validate_every and state.steps % config.validate_every == 0:
                    self._validate()
                elif state.steps % config.checkpoint_every == 0:
                    self._save()
                if self._stops(done):
                    break
            else:
                state.position = Position(epoch=epoch + 1)
                if not config.validate_every:
                    self._validate()
        if state.validated_at != state.steps:
            self._validate()

    def _refit(self, budget: Budget) -> None:
        state, first, done = self.state, self.config.epochs, 0.0
        unseen = self.run.tuning.share if self.run.tuning else 0
        epochs = max(round((_REFIT_SHARE + unseen) * state.best_epochs), 1)
        while state.position.epoch < first + epochs and done < 1:
            epoch = state.position.epoch
            for step in self.feed.epoch(state.position, refit=True):
                share = (epoch - first + step.before) / epochs
                done = self._pace(budget, share, state.refit_steps, "refit on the newest events")
                if done >= 1:
                    break
                self._learn(step, self._refit_rate * (1 - done))
                state.refit_steps += 1
                if state.steps % self.config.checkpoint_every == 0:
                    self._save()
            state.position = Position(epoch=epoch + 1 if done < 1 else first + epochs)
        self._save()

    @property
    def _refit_rate(self) -> float:
        return _REFIT_RATE

    def _pace(self, budget: Budget, share: float, steps: int, title: str) -> float:
        done = budget.pace(max(share, steps / (self.config.max_steps or math.inf)), title)
        # Workers' clocks differ, and they must stop together.
        return self.world.from_leader(lambda: done) if self.config.minutes else done

    def _stops(self, done: float) -> bool:
        state = self.state
        return (
            done >= 1
            or state.failed_validations >= self.config.patience
            or state.steps == self.config.max_steps
        )

    def _validate(self) -> None:
        """Keep the weights if they are the best so far, and else go back to those that are."""
        self._read_losses()
        began = time.monotonic()
        state, loss = self.state, self._validation_loss()
        self._curve("validation", {"seconds": time.monotonic() - began})
        state.validated_at, best = state.steps, state.best_loss
        if best and loss > best * (1 - _LEAST_GAIN if best > 0 else 1 + _LEAST_RANKING_GAIN):
            state.failed_validations += 1
        if improved := not best or loss < best:
            state.best_loss, state.best_epochs = loss, state.epochs
        else:
            self.checkpoints.restore_best()
        self._save(best=improved)

    @torch.no_grad()
    def _validation_loss(self) -> float:
        """With labels the tasks' loss, and else minus the retriever's NDCG. 0 if there is none."""
        own, count, rows, ranks = self.weights, len(self.tasks.names), [], [np.zeros(0)]
        for batch, ids in self.feed.validation():
            tables = with_vectors(own.average, own.fetch(ids), self.dataset.catalog, ids)
            forward = Forward(own.average, batch, tables, own.compute)
            if batch.rows:
                logits = forward.logits()[:, :count].cpu().numpy()
                rows.append((batch.rows.users, batch.rows.labels, logits))
            if batch.next_items:
                ranks.append(forward.ranks().cpu().numpy())
        everyones = self.world.gather((rows, np.concatenate(ranks)))
        rows = [part for each, _ in everyones for part in each]
        rank = np.concatenate([each for _, each in everyones])
        loss, gains = 0.0, 1 / np.log2(rank + 2)
        if rows:
            total = Evaluation(self.tasks)
            try:
                total.add(*map(np.concatenate, zip(*rows, strict=True)))
            except FloatingPointError:
                raise VistaError(DIVERGED) from None
            # Judged after recalibration: a model grows overconfident well before it ranks worse.
            loss = sum(column.fit().loss for column in total.columns)
            for task, figures in total.metrics().items():
                self._curve(f"validation/{task}", figures.model_dump(exclude={"rows"}))
            auc = next(iter(total.metrics().values())).auc
            self.note = f", AUC {auc:.4f}" if auc else ""
        if np.isnan(rank).any():
            raise VistaError(DIVERGED)
        if len(rank):
            self._curve(
                "validation/lists", {"retriever_ndcg": float(np.mean(gains * (rank < TOP)))}
            )
        return -float(gains.mean()) if len(rank) and self.dataset.schema.positives_only else loss

    def _curve(self, group: str, values: dict[str, float | None]) -> None:
        if self.curves:
            self.curves.write(self.state.steps, group, values)

    def _finish(
        self, inference: Inference, published: Vista | None, budget: Budget
    ) -> dict[str, TaskMetrics]:
        return finish(self.dataset, self.run, inference, published, budget)

    def _manifest(self) -> ModelManifest:
        data, planned = self.dataset.manifest, Plan.model_fields.keys()
        return ModelManifest(
            **{name: getattr(self.run, name) for name in planned},
            events=self.dataset.schema,
            rows=self.dataset.catalog.table_rows,
            vector_width=self.feed.inputs.vector_width,
            append=data.append,
            newest_time=data.newest_time,
            steps=0,
            metrics={},
            weights={},
        )

    def _new_feed(self) -> Feed:
        vectors = self.dataset.catalog.vectors
        inputs = self.run.inputs_for(self.dataset.schema, vectors.values.shape[1] if vectors else 0)
        return Feed(self.dataset, self.run, self.world, inputs)

    def _new_model(self) -> Vista:
        model: Vista = self._started(Vista, self.feed.inputs)
        return model

    def _losses(self, step: Step, tables: Tables) -> Losses:
        forward = Forward(self.weights.model, step.batch, tables, self.weights.compute)
        return forward.losses(self.tasks, step.rows, step.windows, self.config.next_item_weight)
