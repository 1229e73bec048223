"""What any trainer does on each worker: start the weights, take steps, and keep checkpoints."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch.optim.swa_utils import get_ema_multi_avg_fn

from vista.data.hashing import combine
from vista.data.schema import ITEM
from vista.data.tensors import tensor
from vista.errors import VistaError
from vista.files import Location
from vista.models.inputs import Inputs
from vista.models.runtime import Compute
from vista.models.tokens import Tables
from vista.platform.cluster.world import World
from vista.platform.inference import with_vectors
from vista.platform.train.budget import Budget
from vista.platform.train.groups import Groups
from vista.platform.train.losses import Losses, LossReading
from vista.platform.train.prior import Prior
from vista.platform.train.state import Checkpoints, TrainState
from vista.platform.train.tables import TrainableTables
from vista.store.models.manifests import RunManifest
from vista.store.models.weights import PRIOR, write_tensors
from vista.store.prepared.dataset import Dataset

_LARGEST_NORM = 1.0
_AVERAGED_STEPS = 128
DIVERGED = (
    "The loss is not finite, so training stopped and published nothing. "
    "Lower train.learning_rate and train.embedding_learning_rate."
)


class Learner(ABC):
    """The base class of the trainers: initialization, the optimizer step, and checkpoints.

    Every worker has one. A subclass supplies the data, the model, the losses and the training loop.
    """

    RECORD: type[RunManifest] = RunManifest

    def __init__(
        self,
        dataset: Dataset,
        folder: Location,
        tables: TrainableTables,
        compute: Compute,
        budget: Budget,
    ) -> None:
        """Start, or carry on, the run recorded in `folder`."""
        self.dataset, self.folder, self.budget = dataset, folder, budget
        self.world, self.run = World.current(), self.RECORD.read(folder)
        self.config, self.state = self.run.train, self.run.state
        self.feed = self._new_feed()
        self.tasks, self.prior = dataset.schema.typed_tasks, self._prior()
        self.weights = TrainState(self._new_model(), tables, self.config, compute)
        self.checkpoints = Checkpoints(folder, self.run, self.weights)
        self.curves = self.checkpoints.curves
        self._unread: tuple[int, float, LossReading] | None = None
        """The last step's number, rate and losses, until they have been checked and logged."""

    @abstractmethod
    def train(self, destination: Location) -> None:
        """Run to the end, and write the model to `destination`."""

    @abstractmethod
    def _new_feed(self) -> Groups: ...

    @abstractmethod
    def _new_model(self) -> Any: ...

    @abstractmethod
    def _losses(self, step: Any, tables: Tables) -> Losses: ...

    def _take_over(self, destination: Location) -> None:
        """Claim the run's checkpoints for this command, and wait for all workers."""
        self.checkpoints.owner = destination.name
        if self.world.leads:
            # A checkpoint that was cut off may hold the space for the next.
            self.checkpoints.clear(self.run)
        self.world.gather(None)

    def _learn(self, step: Any, rate: float) -> None:
        state = self.state
        # Seeded by step, so that a resumed run has the same dropout as an uninterrupted one.
        torch.manual_seed(int(combine(self.config.seed, state.steps, self.world.rank)[0]))
        losses = self.train_step(step, rate)
        state.steps, state.position = state.steps + 1, step.after
        # Read the losses a step late, so that the device has work while the host waits.
        self._read_losses()
        self._unread = state.steps, rate, losses
        self.checkpoints.raise_if_failed()

    def _save(self, *, best: bool = False) -> None:
        self._read_losses()  # No checkpoint holds weights that have diverged.
        self.checkpoints.save(best=best)

    def _read_losses(self) -> None:
        if self._unread is None:
            return
        (steps, rate, reading), self._unread = self._unread, None
        if (losses := reading.means()) is None:
            raise VistaError(DIVERGED)
        if self.curves and (steps % 10 == 0 or steps == 1):
            losses["learning_rate"] = rate * self.config.learning_rate
            self.curves.write(steps, "train", losses)

    def train_step(self, step: Any, rate: float) -> LossReading:
        """Learn from one batch, at `rate` times the learning rates."""
        own = self.weights
        device, model = own.compute.device, own.model.train()
        rows = {name: each.requires_grad_() for name, each in own.fetch(step.ids, rate).items()}
        tables = with_vectors(model, rows, self.dataset.catalog, step.ids)
        objective, *losses = self._losses(step, tables)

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
        average = get_ema_multi_avg_fn(1 - 1 / min(1 + self.state.steps / 4, _AVERAGED_STEPS))
        average(list(own.average.parameters()), list(model.parameters()), None)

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

    def _prior_scale(self) -> float:
        return self.config.cooccurrence or 0

    def _prior(self) -> Prior | None:
        schema, model, scale = self.dataset.schema, self.run.model, self._prior_scale()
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

    def _start_at_prior(self) -> None:
        if self.prior and self.state.checkpoint is None:
            for shard in self.weights.tables.shards(replicas=True):
                if shard.table == ITEM:
                    self.prior.add_to(shard)

    def _started(self, kind: Callable[..., Any], inputs: Inputs) -> Any:
        """A new, initialized model, the same on every worker."""
        torch.manual_seed(self.config.seed)
        model = kind(self.run.model, inputs, checkpoint=self.config.activation_checkpointing)
        model.load_state_dict(self.world.from_leader(lambda: self._calibrated(model).state_dict()))
        return model

    def _calibrated(self, model: Any) -> Any:
        """Initialize the model's input scales and output biases from a sample."""
        group, inputs, vectors = self.feed.sample(), model.inputs, self.dataset.catalog.vectors
        sample = group.training_columns()
        columns = {name: tensor(each, torch.device("cpu")) for name, each in sample.items()}
        labels = torch.stack([columns[name].float() for name in inputs.labels], 1)
        means = labels.mean(0).nan_to_num(0.5)
        rates = model.tokens.labels(columns).mean(0).nan_to_num(0.5)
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
