"""A training run's record: what it trains, how far it got, and where its checkpoints are."""

from typing import Literal

from pydantic import BaseModel

from vista.config.model import ModelConfig
from vista.config.steps import TrainConfig
from vista.data.holdout import Holdout
from vista.data.trends import Span
from vista.store.formats import Manifest

# These change where and how a run computes, and not what.
_FREE_TO_CHANGE = {"workers", "device", "checkpoint_every", "activation_checkpointing"}


class Position(BaseModel):
    """The next step to take."""

    epoch: int = 0
    group: int = 0
    step: int = 0


class State(BaseModel):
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
    recalibration: list[tuple[float, float]] = []
    """For each task, a scale and a shift of the best checkpoint's logits."""


class RunManifest(Manifest):
    FORMAT = 1

    data_version: str
    model: ModelConfig
    train: TrainConfig
    holdout: Holdout
    span: Span | None = None
    """Set if the model reads trends."""
    state: State = State()
    model_version: str | None = None
    """Set once the run has published it."""

    def resumes(self, data_version: str, model: ModelConfig, train: TrainConfig) -> bool:
        return (
            self.model_version is None
            and self.data_version == data_version
            and self.model.model_dump() == model.model_dump()
            and self.train.model_dump(exclude=_FREE_TO_CHANGE)
            == train.model_dump(exclude=_FREE_TO_CHANGE)
        )
