"""What each worker runs: fit with early stopping, then refit on the held-out events."""

from contextlib import closing, nullcontext

import safetensors.torch
import torch

from vista.data.batches import HostBatch, tensor
from vista.data.columns import Array
from vista.data.hashing import combine
from vista.data.schema import ITEM
from vista.data.tasks import Evaluation, Fit
from vista.errors import VistaError
from vista.files import Location
from vista.models.runtime import Compute
from vista.models.vista import Mixes, Vista
from vista.ops.torch_private import lerp_all
from vista.platform.cluster.world import World
from vista.platform.inference import Inference
from vista.platform.train.feed import Feed, Step
from vista.platform.train.state import Checkpoints, TrainState
from vista.platform.train.tables import Prior, TrainableTables
from vista.progress import Advance
from vista.store.models.manifests import ModelManifest, Parent, Position, RunManifest, Weights
from vista.store.models.weights import PRIOR, load_shards, read_dense, read_tensors, write_tensors
from vista.store.prepared.dataset import Dataset, write_item_tables

_WARM_UP, _ONLINE_WARM_UP = 20, 5
_LARGEST_NORM = 1.0
_AVERAGED_STEPS = 128
_RATE_DROP = 0.25
_REFIT_RATE = 0.4
_LEAST_GAIN = 5e-4
_MIXES = (1.0, 0.7, 0.4)
_DIVERGED = (
    "The loss is not finite, so training stopped and published nothing. "
    "Lower train.learning_rate and train.embedding_learning_rate."
)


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
        self.note = ""

    def train(self, destination: Location) -> None:
        """Run to the end, and write the model to `destination`."""
        state, self.checkpoints.owner = self.state, destination.name
        if self.world.leads:
            self.checkpoints.clear()  # One that was cut off may hold the space for the next.
        self.world.gather(None)
        with closing(self.curves) if self.curves else nullcontext():
            if state.phase == "fit":
                self._fit()
                state.phase, state.position = "refit", Position(epoch=self.config.epochs)
                state.checkpoint = state.best_checkpoint
                self.checkpoints.record()
            weights: dict[Weights, dict[str, str]] = {}
            if self.config.refit:
                self._refit()
                self.weights.finish(self._calibration(refitted=True))
                weights["published"] = self.weights.export(destination / "published")
            self.checkpoints.restore_best()
            self.weights.finish(self._calibration(refitted=False))
            fitted = [] if self.run.parent else [Fit(*each[1:]) for each in state.recalibration]
            metrics = self._evaluate().metrics(fitted)
            weights["validated"] = self.weights.export(destination / "validated")
        if self.world.leads:
            tables = self.feed.tables_at_the_cut
            weights["validated"] |= write_item_tables(tables, destination / "validated")
            if prior := self.prior:
                file = destination / "validated" / PRIOR
                weights["validated"][PRIOR] = write_tensors(file, vars(prior))
            ModelManifest(
                model=self.run.model,
                train=self.config,
                events=self.dataset.schema,
                rows=self.dataset.catalog.table_rows,
                data_version=self.dataset.version,
                append=self.dataset.manifest.append,
                newest_time=self.dataset.manifest.newest_time,
                upstream=self.run.upstream,
                holdout=self.run.holdout,
                span=self.run.span,
                steps=state.steps,
                metrics=metrics,
                weights=weights,
            ).write(destination)

    def _fit(self) -> None:
        state, config = self.state, self.config
        if self.prior and state.checkpoint is None:
            for shard in self.weights.tables.shards(replicas=True):
                if shard.table == ITEM:
                    self.prior.add_to(shard)
        while not self._finished() and state.position.epoch < config.epochs:
            for step in self.feed.epoch(state.position):
                self._step(step, f"epoch {state.position.epoch + 1}")
                if config.validate_every and state.steps % config.validate_every == 0:
                    self._validate()
                elif state.steps % config.checkpoint_every == 0:
                    self.checkpoints.save()
                if self._finished():
                    break
            else:
                state.position = Position(epoch=state.position.epoch + 1)
                if not config.validate_every:
                    self._validate()
        if state.validated_at != state.steps:
            self._validate()
        self.checkpoints.restore_best()

    def _refit(self) -> None:
        state = self.state
        for step in self.feed.epoch(state.position, refit=True):
            if state.refit_steps == self.config.max_steps:
                break
            self._step(step, "refit on the held-out events")
            state.refit_steps += 1
            if state.steps % self.config.checkpoint_every == 0:
                self.checkpoints.save()
        self.checkpoints.save()

    def _finished(self) -> bool:
        state = self.state
        return (
            state.failed_validations >= self.config.patience or state.steps == self.config.max_steps
        )

    def _rate(self, step: Step) -> float:
        state = self.state
        if state.phase == "refit":
            return _REFIT_RATE * (1 - step.before)
        return min((state.steps + 1) / _WARM_UP, 1) * _RATE_DROP**state.failed_validations

    def _calibration(self, *, refitted: bool) -> list[tuple[float, float, float]]:
        if not refitted:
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
        self.advance(step.before, title + self.note)
        if self.curves and (state.steps % 10 == 0 or state.steps == 1):
            losses["learning_rate"] = rate * self.config.learning_rate
            self.curves.write(state.steps, "train", losses)

    def train_step(self, step: Step, rate: float) -> dict[str, float | None]:
        """Learn from one batch, at `rate` times the learning rates. Returns its mean losses."""
        own = self.weights
        device, model = own.compute.device, own.model.train()
        rows = {name: each.requires_grad_() for name, each in own.fetch(step.ids, rate).items()}
        # The pooled signals also answer for themselves, so that they can be leaned on.
        mixes = (1, 0) if model.poolings else (1,)
        with own.compute.autocast():
            batch = step.mine.batch(device, model.config.reconstruction_window)
            outputs, errors = model(batch, rows, mixes)
        labels, weights = tensor(step.mine.labels, device), tensor(step.mine.weights, device)
        losses = self.tasks.loss(outputs, labels, weights)
        task_loss, objective = losses[:, : labels.shape[1]].sum(), losses.sum() / len(mixes)
        reconstruction = errors.sum() / max(step.windows, 1)

        own.buffer.zero_()
        (objective + model.config.reconstruction_weight * step.rows * reconstruction).backward()
        own.losses.copy_(torch.stack([task_loss, weights.sum(), reconstruction]).detach())
        self.world.sum(own.buffer)
        norm = own.gradient.norm() / step.rows
        loss_sum, weight_sum, error, size = torch.cat([own.losses, norm[None]]).tolist()
        if not abs(loss_sum + error + size) < float("inf"):
            raise VistaError(_DIVERGED)

        own.gradient.mul_(min(_LARGEST_NORM / max(size, 1e-12), 1) / step.rows)
        for group in own.optimizer.param_groups:
            group["lr"] = self.config.learning_rate * rate
        own.optimizer.step()
        with torch.no_grad():
            share = 1 / min(1 + self.state.steps / 4, _AVERAGED_STEPS)
            lerp_all(list(own.average.parameters()), list(model.parameters()), share)

        gradients = {}
        for name, values in rows.items():
            due = tensor(step.penalty[name], torch.device("cpu")).to(device, torch.float32)
            offset = values.detach()
            if self.prior and name == ITEM:
                offset = offset - self.prior.of(torch.from_numpy(step.ids[name])).to(device)
            decay = 2 * due[:, None] * offset
            gradients[name] = decay if values.grad is None else decay + values.grad
        own.tables.update(gradients)
        mean_loss = loss_sum / weight_sum / labels.shape[1]
        return {"log_loss": mean_loss, "reconstruction": error or None}

    def _validate(self) -> None:
        """Keep the weights if they are the best so far, and else go back to those that are."""
        state, count = self.state, len(self.tasks.names)
        state.validated_at = state.steps
        mixes = _MIXES if self.weights.model.poolings else (1.0,)
        columns = self._evaluate(mixes).columns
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
                self.curves.write(state.steps, f"validation/{task}", values)
        loss, best = sum(fits[column].loss for column in chosen), state.best_loss
        if best and loss > best * (1 - _LEAST_GAIN):
            state.failed_validations += 1
        improved = not best or loss < best
        if improved:
            state.best_loss, state.base_logits = loss, [columns[c].base() for c in chosen]
            state.recalibration = [(mixes[c // count], *fits[c][:2]) for c in chosen]
            self.note = "" if metrics[0].auc is None else f", best AUC {metrics[0].auc:.4f}"
        else:
            self.checkpoints.restore_best()
        self.checkpoints.save(best=improved)

    def _evaluate(self, mixes: Mixes = None) -> Evaluation:
        own, total = self.weights, Evaluation(self.tasks, len(mixes or [1]))

        def score(batch: HostBatch) -> Array:
            batch, ids = batch.compact(self.dataset.schema.inputs.tables)
            return Inference(own.average, own.fetch(ids), own.compute).score(batch, mixes)

        for rows in self.feed.held_out():
            try:
                rows.add_to(total, score, self.world)
            except FloatingPointError:
                raise VistaError(_DIVERGED) from None
        return total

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
            # From the first group alone, which bounds its time and its memory.
            group = self.feed.group(self.feed.groups[0])
            user, item = group.histories.target_user[group.fitted], group.training_columns()[ITEM]
            if len(item):
                prior = Prior.fit(user, item, model.dim, len(schema.tasks), scale)
                write_tensors(file, vars(prior))
        return self.world.gather(prior)[0]

    def _new_model(self) -> Vista:
        torch.manual_seed(self.config.seed)
        cached = self.run.upstream.dim if self.run.upstream else 0
        inputs = self.feed.signals.inputs(cached)
        model = Vista(self.run.model, inputs, checkpoint=self.config.activation_checkpointing)
        group = self.feed.group(self.feed.groups[0])
        sample = group.training_columns()
        columns = {name: tensor(each, torch.device("cpu")) for name, each in sample.items()}
        labels = torch.stack([columns[name].float() for name in inputs.labels], 1)
        means, rates = (each.mean(0).nan_to_num(0.5) for each in (labels, (labels > 0).float()))
        if self.dataset.schema.positives_only:
            means = rates = torch.full_like(rates, 0.5)  # Negatives weigh as much as positives.
        model.start_at(columns, rates, self.tasks.start(means))
        if model.adapter and group.cached:
            count = len(group.cached.events)
            entries = torch.arange(0, count, count // 4096 + 1).numpy()
            model.adapter.calibrate(torch.from_numpy(group.cached.tokens(entries)))
        return model


class OnlineTrainer(Trainer):
    """Carries a published model on through the events that are new to it, in one pass.

    The calibration stays the parent's: one fitted on the held-out events would flatter the new
    model in the comparison on those same events.
    """

    @property
    def parent(self) -> Parent:
        assert self.run.parent
        return self.run.parent

    def _prior(self) -> Prior | None:
        stored = dict(read_tensors(self.parent.folder(self.folder), "validated", PRIOR))
        return Prior(**stored) if stored else None

    def _new_model(self) -> Vista:
        checkpoint = self.config.activation_checkpointing
        return read_dense(self.parent.folder(self.folder), checkpoint=checkpoint)

    def _fit(self) -> None:
        state, tables = self.state, self.weights.tables
        if state.checkpoint is None:
            load_shards(self.parent.folder(self.folder), list(tables.shards(replicas=True)))
            # New ids start as the unknown one, which is how the parent scores them.
            tables.fill_untrained()
            state.parent_metrics = self._evaluate().metrics()
            self.checkpoints.save()
        for step in self.feed.epoch(state.position):
            self._step(step, "the new events")
            if state.steps % self.config.checkpoint_every == 0:
                self.checkpoints.save()
        state.validated_at = state.steps
        self.checkpoints.save(best=True)

    def _rate(self, step: Step) -> float:
        return (
            self.parent.rate * min((self.state.steps + 1) / _ONLINE_WARM_UP, 1) * (1 - step.before)
        )

    def _calibration(self, *, refitted: bool) -> list[tuple[float, float, float]]:
        return self.weights.average.calibration.T.tolist()
