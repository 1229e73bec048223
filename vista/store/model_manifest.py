"""What a model's folder says of itself. Reading it does not import torch."""

from typing import Literal

from vista.config.model import ModelConfig
from vista.config.steps import TrainConfig
from vista.data.holdout import Holdout
from vista.data.metrics import TaskMetrics
from vista.data.schema import Schema
from vista.data.statistics import model_inputs
from vista.data.trends import Span
from vista.models.inputs import Inputs
from vista.store.formats import Manifest
from vista.store.run import Upstream

Weights = Literal["validated", "published"]
"""Before and after the refit on the held-out events."""


class ModelManifest(Manifest):
    FORMAT = 1

    model: ModelConfig
    train: TrainConfig
    events: Schema
    rows: dict[str, int]
    """Of each embedding table."""
    data_version: str
    append: int
    """That data's number. Events of later appends are new to this model."""
    newest_time: int
    upstream: Upstream | None = None
    holdout: Holdout
    span: Span | None = None
    """Set if the model reads trends."""
    steps: int
    metrics: dict[str, TaskMetrics]
    """Of the validated weights, on the held-out events."""
    weights: dict[Weights, dict[str, str]]
    """Checksums, by folder and file."""

    @property
    def inputs(self) -> Inputs:
        return model_inputs(
            self.events, self.model, self.span, self.upstream.dim if self.upstream else 0
        )
