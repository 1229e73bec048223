"""The records of a training run and of its model. Reading them imports no torch or Numba."""

import time
from typing import TYPE_CHECKING, Any, ClassVar, Literal

from pydantic import BaseModel, ConfigDict, Field

from vista.config.model import ModelConfig
from vista.config.steps import FREE_TO_CHANGE, TrainConfig
from vista.data.estimates import Comparison
from vista.data.holdout import Holdout, Tuning
from vista.data.list_quality import Choices
from vista.data.metrics import TaskMetrics
from vista.data.objective import Objective
from vista.data.schema import Schema
from vista.errors import VistaError
from vista.files import Location
from vista.models.inputs import Inputs
from vista.store.versioning.formats import MANIFEST, Manifest
from vista.store.versioning.pointer import RunPointer
from vista.store.versioning.workspace import Workspace

if TYPE_CHECKING:
    from vista.features.statistics import Statistics


class Position(BaseModel):
    """The next step to take."""

    epoch: int = 0
    group: int = 0
    step: int = 0
    workers: int = 1
    """The groups and steps are those of the plan for so many."""


class RunState(BaseModel, extra="allow"):  # A legacy run has more.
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
    """Of the best checkpoint. 0 where nothing is held out."""
    epochs: float = 0
    best_epochs: float = 0
    """How many have been trained, and how many had been at the best checkpoint."""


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


class ListPlan(BaseModel, extra="allow"):  # A legacy model has more.
    """What a model with a retriever puts in a list unless a request says otherwise."""

    repeats: bool
    """Whether users come back to items, so that a list may hold ones that they have seen."""
    objective: dict[str, float] | None = None
    """`data.objective`, which says what the retriever learns to find."""
    baselines: Choices = {}
    """An online run keeps its parent's. Any other chooses them on its tuning events."""


def _without_a_retriever(old: dict[str, Any]) -> dict[str, Any]:
    return old | {"model": old["model"] | {"retriever_layers": 0}}


def _run_of_first_release(old: dict[str, Any]) -> dict[str, Any]:
    return _without_a_retriever(old) | {"state": old["state"] | {"counts_held_out": True}}


def _as_legacy(old: dict[str, Any]) -> dict[str, Any]:
    return old | {"legacy": True}


class Plan(Manifest):
    """What a run sets out to train, which its model records too."""

    model_config = ConfigDict(extra="allow")  # A legacy model has more.

    legacy: bool = False
    """Whether the model is of the design of releases 0.1.0 and 0.2.0, which `vista.legacy` runs."""
    data_version: str
    model: ModelConfig
    train: TrainConfig
    holdout: Holdout
    tuning: Tuning | None = None
    """Set if the run trains heads."""
    labelled_since: int | None = None
    """The time of the first negative. Earlier rows are only history."""
    lists: ListPlan | None = None
    upstream: Upstream | None = None
    objective: dict[str, float] | None = None
    """The weights that the tasks' names gave when it was trained, for when none are stated."""

    def statistics(self, schema: Schema) -> "Statistics":
        from vista.features.statistics import Statistics

        stated = self.lists.objective if self.lists else None
        return Statistics(schema, self.model, Objective.of(schema, stated or self.objective))

    def inputs_for(self, schema: Schema, vector_width: int) -> Inputs:
        cached = self.upstream.dim if self.upstream else 0
        return self.statistics(schema).inputs(cached, vector_width)


class RunManifest(Plan):
    FORMAT = 3
    MIGRATIONS: ClassVar = {1: _run_of_first_release, 2: _as_legacy}

    parent: Parent | None = None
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
        leave: dict[str, Any] = {"state": True, "train": FREE_TO_CHANGE}
        # A source publishes more snapshots meanwhile. The run goes on with those that it had.
        if self.upstream and all(
            (Location(url) / MANIFEST).is_file() for url in self.upstream.snapshots
        ):
            leave["upstream"] = {"snapshots"}
        return self.model_dump(exclude=leave) == plan.model_dump(exclude=leave)


RAY_TRAIN = "ray-train"
"""In a run's folder: Ray Train's own result."""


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


class ModelManifest(Plan):
    FORMAT = 3
    MIGRATIONS: ClassVar = {
        1: lambda old: _without_a_retriever(old) | {"compact": False},
        2: _as_legacy,
    }

    events: Schema
    rows: dict[str, int]
    """Of each embedding table."""
    vector_width: int = 0
    append: int
    """That data's number. Events of later appends are new to this model."""
    newest_time: int
    steps: int
    metrics: dict[str, TaskMetrics]
    """Of the validated weights, on the held-out events."""
    weights: dict[Weights, dict[str, str]]
    """Checksums, by folder and file."""
    comparison: Comparison | None = None
    """With the model that was current when it was trained."""
    settings: dict[str, dict[str, Any]] | None = None
    """The training settings that were set. The workspace returns to them if it keeps this model."""
    replaced: dict[str, Any] = {}  # noqa: RUF012
    """The earlier value of `data.objective`, if the command that trained it gave another."""

    @property
    def held_out(self) -> str:
        """The events that `metrics` are of."""
        return self.holdout.describe(self.newest_time, self.events.clock)

    @property
    def baselines(self) -> Choices:
        """To set beside it on events that come after its own."""
        lists = next(iter(self.metrics.values())).lists if self.metrics else None
        return lists.later_baselines if lists else self.lists.baselines if self.lists else {}

    @property
    def inputs(self) -> Inputs:
        return self.inputs_for(self.events, self.vector_width)
