"""The weights and their optimizers: one step of learning, and saving and restoring them."""

import copy
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F
from torch import Tensor

from vista.config.steps import TrainConfig
from vista.data.batches import tensor
from vista.data.columns import Columns
from vista.data.schema import ITEM
from vista.errors import VistaError
from vista.files import Location
from vista.models.vista import Vista
from vista.platform.compute import Compute
from vista.platform.train.feed import Step
from vista.platform.train.prior import Prior
from vista.platform.train.tables import TrainableTables
from vista.platform.train.world import World
from vista.store.model import write_weights

_LARGEST_NORM = 1.0
_AVERAGED_STEPS = 128
DIVERGED = (
    "The loss is not finite, so training stopped and published nothing. "
    "Lower train.learning_rate and train.embedding_learning_rate."
)


@dataclass(frozen=True)
class Losses:
    log_loss: float
    reconstruction: float


class Learner:
    def __init__(
        self,
        model: Vista,
        tables: TrainableTables,
        config: TrainConfig,
        compute: Compute,
        world: World,
        prior: Prior | None = None,
    ) -> None:
        self.model, self.tables, self.config = model.to(compute.device), tables, config
        self.compute, self.world, self.prior = compute, world, prior
        self.average = copy.deepcopy(model).eval().requires_grad_(False)
        """A moving average of the dense weights. It is what is validated and published."""
        parameters = list(model.parameters())
        # All gradients are views of one buffer, with the losses at its end. One all-reduce then
        # serves a step, even where a worker's share is empty and leaves some layers unused.
        sizes = [parameter.numel() for parameter in parameters]
        self.buffer = torch.zeros(sum(sizes) + 3, device=compute.device)
        self.gradient, self.losses = self.buffer[:-3], self.buffer[-3:]
        for parameter, view in zip(parameters, self.gradient.split(sizes), strict=True):
            parameter.grad = view.view_as(parameter)
        # Only linear maps decay. On QLA's rates, for one, decay would shorten the memory.
        maps = {each.weight for each in model.modules() if isinstance(each, torch.nn.Linear)}
        groups = [
            {"params": [p for p in parameters if p in maps], "weight_decay": config.weight_decay},
            {"params": [p for p in parameters if p not in maps], "weight_decay": 0.0},
        ]
        self.optimizer = torch.optim.AdamW(groups, lr=0.0, betas=(0.9, 0.99), fused=True)
        # Moves nothing, and creates the state that a checkpoint is loaded into.
        self.optimizer.step()
        for state in self.optimizer.state.values():
            state["step"].zero_()

    def fetch(self, ids: Columns, rate: float = 0) -> dict[str, Tensor]:
        rows = {name: tensor(values, self.compute.device) for name, values in ids.items()}
        return self.tables.lookup(rows, self.config.embedding_learning_rate * rate)

    def learn(self, step: Step, rate: float, taken: int = 0) -> Losses:
        """Take one step more than `taken`, at `rate` times the configured learning rates."""
        device, model = self.compute.device, self.model.train()
        rows = {
            name: values.requires_grad_() for name, values in self.fetch(step.ids, rate).items()
        }
        # The factorization model also answers for itself, so that it can be leaned on.
        mixes = (1, 0) if model.factors else (1,)
        with self.compute.autocast():
            batch = step.mine.batch(device, model.config.reconstruction_window)
            logits, errors = model(batch, rows, mixes)
        labels, weights = tensor(step.mine.labels, device), tensor(step.mine.weights, device)
        losses = F.binary_cross_entropy_with_logits(
            logits, labels.repeat(1, len(mixes)), weights[:, None], reduction="none"
        )
        log_loss, objective = losses[:, : labels.shape[1]].sum(), losses.sum() / len(mixes)
        reconstruction = errors.sum() / max(step.windows, 1)

        self.buffer.zero_()
        (objective + model.config.reconstruction_weight * step.rows * reconstruction).backward()
        self.losses.copy_(torch.stack([log_loss, weights.sum(), reconstruction]).detach())
        self.world.sum(self.buffer)
        norm = self.gradient.norm() / step.rows
        total, weight, error, size = torch.cat([self.losses, norm[None]]).tolist()
        if not abs(total + error + size) < float("inf"):
            raise VistaError(DIVERGED)
        self.gradient.mul_(min(_LARGEST_NORM / max(size, 1e-12), 1) / step.rows)
        for group in self.optimizer.param_groups:
            group["lr"] = self.config.learning_rate * rate
        self.optimizer.step()
        with torch.no_grad():
            averaged: list[Tensor] = list(self.average.parameters())
            weight = 1 / min(1 + taken / 4, _AVERAGED_STEPS)
            torch._foreach_lerp_(averaged, list(model.parameters()), weight)

        gradients = {}
        for name, values in rows.items():
            due = tensor(step.penalty[name], torch.device("cpu")).to(device, torch.float32)
            offset = values.detach()
            if self.prior and name == ITEM:
                offset = offset - self.prior.of(torch.from_numpy(step.ids[name])).to(device)
            decay = 2 * due[:, None] * offset
            gradients[name] = decay if values.grad is None else decay + values.grad
        self.tables.update(gradients)
        return Losses(total / weight / labels.shape[1], error)

    def save(self, folder: Location) -> None:
        with _checkpointing(folder):
            dcp.save(self._state(), checkpoint_id=folder.url)

    def restore(self, folder: Location) -> None:
        with _checkpointing(folder):
            dcp.load(self._state(), checkpoint_id=folder.url)

    @torch.no_grad()
    def finish(self, calibration: Sequence[tuple[float, float, float]]) -> None:
        """Ready the weights for export, with each task's mix, scale and shift."""
        self.tables.fill_untrained()
        self.average.calibration.copy_(torch.tensor(calibration).T)

    def export(self, folder: Location) -> dict[str, str]:
        """Write the weights in the published format. Returns all workers' checksums."""
        dense = self.average if self.world.leads else None
        mine = write_weights(folder, self.world.rank, dense, self.tables.pieces())
        return {name: mark for each in self.world.gather(mine) for name, mark in each.items()}

    def _state(self) -> dict[str, Any]:
        adam = {name: self.optimizer.state[each] for name, each in self.model.named_parameters()}
        return {
            "dense": self.model.state_dict(),
            "average": self.average.state_dict(),
            "adam": adam,
            "tables": self.tables.state(),
        }


@contextmanager
def _checkpointing(folder: Location) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            yield
    except dcp.CheckpointException as error:  # It is no `Exception`, so Ray Train would miss it.
        cause, _ = next(iter(error.failures.values()))
        raise VistaError(f"Cannot use the checkpoint {folder}: {cause}") from None
