"""A training run's record: what it trains, how far it got, and where its checkpoints are."""

import time
from typing import Any, Literal

from pydantic import BaseModel, Field

from vista.config.model import ModelConfig
from vista.config.steps import TrainConfig
from vista.data.holdout import Holdout
from vista.data.metrics import TaskMetrics
from vista.data.trends import Span
from vista.errors import VistaError
from vista.files import Location
from vista.store.formats import MANIFEST, Manifest
from vista.store.pointer import Pointer
from vista.store.workspace import Workspace

# These change where and how a run computes, and not what.
_FREE_TO_CHANGE = {"workers", "device", "checkpoint_every", "retries", "activation_checkpointing"}


class Position(BaseModel):
    """The next step to take."""

    epoch: int = 0
    group: int = 0
    step: int = 0


class State(BaseModel):
    recorded: float = Field(default_factory=time.time)
    phase: Literal["fit", "refit"] = "fit"
    position: Position = Position()
    steps: int = 0
    refit_steps: int = 0
    validated_at: int | None = None
    strikes: int = 0
    """Validations that did not improve."""
    checkpoint: str | None = None
    best_checkpoint: str | None = None
    best_loss: float = 0
    """After recalibration. 0 where nothing is held out."""
    base_logits: list[float] = []
    """Of each task's rate among the held-out events."""
    recalibration: list[tuple[float, float, float]] = []
    """For each task, the best checkpoint's mix, scale and shift: see `Vista.calibration`."""
    parent_metrics: dict[str, TaskMetrics] = {}
    """Of the model being continued, on this run's held-out events."""


class Parent(BaseModel):
    """The model that a run continues."""

    model_version: str
    rate: float

    def folder(self, run: Location) -> Location:
        return run.parent.parent / "models" / self.model_version


class Upstream(BaseModel):
    """The summaries that a downstream ranker reads."""

    model_version: str
    snapshots: list[str]
    tokens: int
    dim: int


class RunManifest(Manifest):
    FORMAT = 1

    data_version: str
    model: ModelConfig
    train: TrainConfig
    holdout: Holdout
    span: Span | None = None
    """Set if the model reads trends."""
    parent: Parent | None = None
    upstream: Upstream | None = None
    state: State = Field(default_factory=State)
    model_version: str | None = None
    """Set once the run has published it."""
    rejected: str | None = None
    """Why its model was not promoted."""

    @property
    def finished(self) -> bool:
        return bool(self.model_version or self.rejected)

    def resumes(self, plan: "RunManifest") -> bool:
        """Whether this is an interrupted run of the same plan."""
        leave: dict[str, Any] = {"state": True, "train": _FREE_TO_CHANGE}
        # A source publishes more snapshots meanwhile. The run goes on with those that it had.
        if self.upstream and all(
            (Location(url) / MANIFEST).is_file() for url in self.upstream.snapshots
        ):
            leave["upstream"] = {"snapshots"}
        return self.model_dump(exclude=leave) == plan.model_dump(exclude=leave)


def take_run(run: Location, trainer: str) -> None:
    """From now on, only the command that writes the model version `trainer` may change the run."""

    def edit(pointer: Pointer) -> Pointer:
        return pointer.but(trainer=trainer) if pointer.version == run.name else pointer

    Workspace(run.parent.parent).change("runs", edit)


def check_run(run: Location, trainer: str) -> None:
    pointer = Workspace(run.parent.parent).pointer("runs")
    if pointer.version != run.name or pointer.trainer not in (None, trainer):
        raise VistaError("A later `vista train` has taken this run's place.")
