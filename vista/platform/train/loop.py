"""What each worker runs: fit with early stopping, then refit on the held-out events."""

import time
import uuid
from contextlib import closing, nullcontext

import safetensors.torch
import torch

from vista.data.batches import Assembled, Assembler, tensor
from vista.data.hashing import combine
from vista.data.metrics import Tally
from vista.data.schema import ITEM
from vista.data.statistics import model_inputs
from vista.errors import VistaError
from vista.files import Location
from vista.models.vista import Mixes, Vista
from vista.platform.compute import Compute
from vista.platform.inference import Inference
from vista.platform.train.board import Board
from vista.platform.train.feed import Feed, Step
from vista.platform.train.learner import DIVERGED, Learner
from vista.platform.train.prior import Prior
from vista.platform.train.tables import TrainableTables
from vista.platform.train.validation import Scored, score_batch, tally_held_out
from vista.platform.train.world import World
from vista.progress import Advance
from vista.store.dataset import Dataset
from vista.store.model import PRIOR, write_tensors
from vista.store.model_manifest import ModelManifest, Weights
from vista.store.run import Position, RunManifest, check_run
from vista.store.trends import TRENDS, write_trends

_WARM_UP = 20
_RATE_DROP = 0.25
_REFIT_RATE = 0.4
_LEAST_GAIN = 5e-4
_MIXES = (1.0, 0.7, 0.4)


class Loop:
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
        prior = self._prior()
        self.learner = Learner(self._new_model(), tables, self.config, compute, self.world, prior)
        if self.state.checkpoint:
            try:
                self.learner.restore(self._checkpoints / self.state.checkpoint)
            except VistaError as error:
                raise VistaError(f"{error}. To start afresh, delete {self._checkpoints}.") from None
        self.board = Board(folder / "tensorboard", self.state.steps) if self.world.leads else None
        self.note = ""

    def train(self, destination: Location) -> None:
        """Run to the end, and write the model to `destination`."""
        state, self.trainer = self.state, destination.name
        if self.world.leads:
            self._clear_checkpoints()  # One that was cut off may hold the space for the next.
        self.world.gather(None)
        with closing(self.board) if self.board else nullcontext():
            if state.phase == "fit":
                self._fit()
                state.phase, state.position = "refit", Position(epoch=self.config.epochs)
                state.checkpoint = state.best_checkpoint
                self._record()
            weights: dict[Weights, dict[str, str]] = {}
            if self.config.refit:
                self._refit()
                self.learner.finish(self._calibration(refitted=True))
                weights["published"] = self.learner.export(destination / "published")
            self._restore_best()
            self.learner.finish(self._calibration(refitted=False))
            metrics = self._tally().metrics(self.dataset.schema.tasks)
            weights["validated"] = self.learner.export(destination / "validated")
        if self.world.leads:
            if trends := self.feed.held_out_trends:
                checksum = write_trends(trends.features[0], destination / "validated")
                weights["validated"][TRENDS] = checksum
            if prior := self.learner.prior:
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
        state, config, learner = self.state, self.config, self.learner
        if learner.prior and state.checkpoint is None:
            for piece in learner.tables.pieces(replicas=True):
                if piece.table == ITEM:
                    learner.prior.add_to(piece)
        while not self._finished() and state.position.epoch < config.epochs:
            for step in self.feed.epoch(state.position):
                self._learn(step, f"epoch {state.position.epoch + 1}")
                if config.validate_every and state.steps % config.validate_every == 0:
                    self._validate()
                elif state.steps % config.checkpoint_every == 0:
                    self._checkpoint()
                if self._finished():
                    break
            else:
                state.position = Position(epoch=state.position.epoch + 1)
                if not config.validate_every:
                    self._validate()
        if state.validated_at != state.steps:
            self._validate()
        self._restore_best()

    def _refit(self) -> None:
        state = self.state
        for step in self.feed.epoch(state.position, refit=True):
            if state.refit_steps == self.config.max_steps:
                break
            self._learn(step, "refit on the held-out events")
            state.refit_steps += 1
            if state.steps % self.config.checkpoint_every == 0:
                self._checkpoint()
        self._checkpoint()

    def _finished(self) -> bool:
        state = self.state
        return state.strikes >= self.config.patience or state.steps == self.config.max_steps

    def _rate(self, step: Step) -> float:
        state = self.state
        if state.phase == "refit":
            return _REFIT_RATE * (1 - step.before)
        return min((state.steps + 1) / _WARM_UP, 1) * _RATE_DROP**state.strikes

    def _calibration(self, *, refitted: bool) -> list[tuple[float, float, float]]:
        if not refitted:
            return self.state.recalibration
        # The refit has learned the newest base rates, so the scale turns about those.
        fits = zip(self.state.recalibration, self.state.base_logits, strict=True)
        return [(mix, scale, (1 - scale) * base) for (mix, scale, _), base in fits]

    def _learn(self, step: Step, title: str) -> None:
        state = self.state
        # Seeded by step, so that a resumed run drops out what an uninterrupted one does.
        torch.manual_seed(int(combine(self.config.seed, state.steps, self.world.rank)[0]))
        rate = self._rate(step)
        losses = self.learner.learn(step, rate, state.steps)
        state.steps, state.position = state.steps + 1, step.after
        self.advance(step.before, title + self.note)
        if self.board and (state.steps % 10 == 0 or state.steps == 1):
            values = {"log_loss": losses.log_loss, "reconstruction": losses.reconstruction or None}
            values["learning_rate"] = rate * self.config.learning_rate
            self.board.write(state.steps, "train", values)

    def _validate(self) -> None:
        """Keep the weights if they are the best so far, and else go back to those that are."""
        state, tasks = self.state, self.dataset.schema.tasks
        state.validated_at = state.steps
        mixes = _MIXES if self.run.model.factors else (1.0,)
        tally = self._tally(mixes)
        # Judged after recalibration: a model grows overconfident well before it ranks worse.
        fits = [tally.recalibration(column) for column in range(len(mixes) * len(tasks))]
        chosen = [
            min(range(task, len(fits), len(tasks)), key=lambda column: fits[column][2])
            for task in range(len(tasks))
        ]
        metrics = tally.select(chosen).metrics(tasks)
        if self.board:
            for task, figures in metrics.items():
                values = figures.model_dump(exclude={"rows"})
                self.board.write(state.steps, f"validation/{task}", values)
        loss, best = sum(fits[column][2] for column in chosen), state.best_loss
        if best and loss > best * (1 - _LEAST_GAIN):
            state.strikes += 1
        improved = not best or loss < best
        if improved:
            state.best_loss, state.base_logits = loss, list(map(tally.base_logit, chosen))
            state.recalibration = [(mixes[c // len(tasks)], *fits[c][:2]) for c in chosen]
            auc = metrics[tasks[0]].auc
            self.note = "" if auc is None else f", best AUC {auc:.4f}"
        else:
            self._restore_best()
        self._checkpoint(best=improved)

    def _tally(self, mixes: Mixes = None) -> Tally:
        learner, schema = self.learner, self.dataset.schema

        def score(batch: Assembled) -> Scored:
            batch, ids = batch.compact(schema.inputs.tables)
            inference = Inference(learner.average, learner.fetch(ids), learner.compute)
            return score_batch(inference, batch, mixes)

        tally = Tally.empty(len(schema.tasks) * len(mixes or [1]))
        model, trends = self.run.model, self.feed.held_out_trends
        for group in map(self.feed.group, self.feed.groups):
            assemble = Assembler(
                group.histories, self.dataset.catalog, model.counted, trends, cached=group.cached
            )
            try:
                tally_held_out(tally, assemble, group.held_out, model, score, self.world)
            except FloatingPointError:
                raise VistaError(DIVERGED) from None
        return tally

    @property
    def _checkpoints(self) -> Location:
        return self.folder / "checkpoints"

    def _checkpoint(self, *, best: bool = False) -> None:
        # A new name each time: the recorded checkpoint must stay whole until the next one is.
        name = f"{self.state.steps:09d}-{self.world.gather(uuid.uuid4().hex[:6])[0]}"
        self.learner.save(self._checkpoints / name)
        self.state.checkpoint = name
        if best:
            self.state.best_checkpoint = name
        self._record()

    def _record(self) -> None:
        self.world.gather(None)  # No worker is still reading a checkpoint that is about to go.
        if self.board:
            check_run(self.folder, self.trainer)
            self.state.recorded = time.time()
            self.run.write(self.folder)
            self.board.flush()
            self._clear_checkpoints()

    def _clear_checkpoints(self) -> None:
        # A later command may have taken the run just now, with the checkpoint before.
        check_run(self.folder, self.trainer)
        for old in self._checkpoints.children():
            if old.name not in (self.state.checkpoint, self.state.best_checkpoint, PRIOR):
                old.remove()

    def _restore_best(self) -> None:
        assert self.state.best_checkpoint
        self.learner.restore(self._checkpoints / self.state.best_checkpoint)

    def _prior(self) -> Prior | None:
        schema, model, scale = self.dataset.schema, self.run.model, self.config.cooccurrence
        if scale is None:
            # With no labels, who met an item is the very thing to predict, and would leak.
            scale = 2.0 if model.factors and not schema.positives_only else 0.0
        if not scale:
            return None
        # Kept with the checkpoints: fitted again on another machine, its signs could differ.
        file, prior = self._checkpoints / PRIOR, None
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
        inputs = model_inputs(self.dataset.schema, self.run.model, self.run.span, cached)
        model = Vista(self.run.model, inputs, checkpoint=self.config.activation_checkpointing)
        group = self.feed.group(self.feed.groups[0])
        sample = group.training_columns()
        columns = {name: tensor(each, torch.device("cpu")) for name, each in sample.items()}
        # Sampled negatives weigh as much as the positives.
        model.calibrate(columns, even_odds=self.dataset.schema.positives_only)
        if model.adapter and group.cached:
            count = len(group.cached.events)
            entries = torch.arange(0, count, count // 4096 + 1).numpy()
            model.adapter.calibrate(torch.from_numpy(group.cached.tokens(entries)))
        return model
