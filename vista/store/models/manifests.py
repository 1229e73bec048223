"""The records of a training run and of its model. Reading them does not import torch."""

import time
from typing import Any, ClassVar, Literal

from pydantic import BaseModel, Field

from vista.config.model import ModelConfig
from vista.config.steps import TrainConfig
from vista.data.examples import Holdout
from vista.data.schema import Schema
from vista.data.signals import Signals
from vista.data.signals.base import Span
from vista.data.tasks import TaskMetrics
from vista.errors import VistaError
from vista.files import Location
from vista.models.inputs import Inputs
from vista.store.versioning.formats import MANIFEST, Manifest
from vista.store.versioning.pointer import RunPointer
from vista.store.versioning.workspace import Workspace

# These change where and how a run computes, and not what.
_FREE_TO_CHANGE = {"workers", "device", "checkpoint_every", "retries", "activation_checkpointing"}


class Position(BaseModel):
    """The next step to take."""

    epoch: int = 0
    group: int = 0
    step: int = 0
    workers: int = 1
    """The groups and steps are those of the plan for so many."""


class RunState(BaseModel):
    recorded: float = Field(default_factory=time.time)
    phase: Literal["fit", "refit"] = "fit"
    position: Position = Position()
    steps: int = 0
    refit_steps: int = 0
    validated_at: int | None = None
    failed_validations: int = Field(default=0, alias="strikes")
    checkpoint: str | None = None
    best_checkpoint: str | None = None
    best_loss: float = 0
    """After recalibration. 0 where nothing is held out."""
    best_lists: tuple[float, float] | None = None
    """NDCG and AUC, where they are the criterion in place of the loss."""
    base_logits: list[float] = []
    """Of each task's rate among the held-out events."""
    recalibration: list[tuple[float, float, float]] = []
    """For each task, the best checkpoint's mix, scale and shift: see `Vista.calibration`."""
    neighbours_weights: tuple[float, float] = (0, 0)
    """Chosen on the held-out events. 0 where they do not help, and the model then keeps none."""
    parent_metrics: dict[str, TaskMetrics] = {}
    """Of the model being continued, on this run's held-out events."""
    counts_held_out: bool = False
    """Whether penalties are spread over the held-out rows too, as in a run begun by 0.1.0."""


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


class ListPlan(BaseModel):
    """What a model with a retriever knows of its log's shape."""

    repeats: bool
    """Whether users come back to items, so that a list may hold ones that they have seen."""
    requests_per_user: float
    """Lists that validation asks for, for each user who has held-out events."""
    objective: dict[str, float] | None = None
    """`data.objective`, which says what the retriever learns to find."""


def _without_a_retriever(old: dict[str, Any]) -> dict[str, Any]:
    return old | {"model": old["model"] | {"retriever_layers": 0}}


def _run_of_first_release(old: dict[str, Any]) -> dict[str, Any]:
    return _without_a_retriever(old) | {"state": old["state"] | {"counts_held_out": True}}


class RunManifest(Manifest):
    FORMAT = 2
    MIGRATIONS: ClassVar = {1: _run_of_first_release}

    data_version: str
    model: ModelConfig
    train: TrainConfig
    holdout: Holdout
    span: Span | None = None
    """Set if the model reads trends."""
    lists: ListPlan | None = None
    parent: Parent | None = None
    upstream: Upstream | None = None
    state: RunState = Field(default_factory=RunState)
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

    def edit(pointer: RunPointer) -> RunPointer:
        return pointer.but(trainer=trainer) if pointer.version == run.name else pointer

    Workspace(run.parent.parent).change("runs", edit)


def check_run(run: Location, trainer: str) -> None:
    pointer = Workspace(run.parent.parent).pointer("runs")
    if pointer.version != run.name or pointer.trainer not in (None, trainer):
        raise VistaError("A later `vista train` has taken this run's place.")


Weights = Literal["validated", "published"]
"""Before and after the refit on the held-out events."""


class ModelManifest(Manifest):
    FORMAT = 2
    MIGRATIONS: ClassVar = {1: lambda old: _without_a_retriever(old) | {"compact": False}}

    model: ModelConfig
    train: TrainConfig
    events: Schema
    rows: dict[str, int]
    """Of each embedding table."""
    vector_width: int = 0
    data_version: str
    append: int
    """That data's number. Events of later appends are new to this model."""
    newest_time: int
    upstream: Upstream | None = None
    holdout: Holdout
    span: Span | None = None
    """Set if the model reads trends."""
    lists: ListPlan | None = None
    compact: bool = True
    """Whether its snapshots may keep a bounded state. Those of 0.1.0 keep the counted events."""
    steps: int
    metrics: dict[str, TaskMetrics]
    """Of the validated weights, on the held-out events."""
    weights: dict[Weights, dict[str, str]]
    """Checksums, by folder and file."""

    @property
    def signals(self) -> Signals:
        return Signals(self.events, self.model, self.span, compact=self.compact)

    @property
    def inputs(self) -> Inputs:
        return self.signals.inputs(self.upstream.dim if self.upstream else 0, self.vector_width)
