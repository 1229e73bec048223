"""Each kind of task in one place: how its labels are stored, its loss, its link and its metrics.

The model gives one raw output per task. Histories and signals know only whether a label is above
zero, so nothing else in VISTA depends on a task's kind.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Protocol, Self

import numpy as np
from pydantic import BaseModel, Field

from vista.data.columns import Array, run_starts

if TYPE_CHECKING:
    from torch import Tensor

PERIODS = 4
"""Held-out rows are divided into so many, to measure calibration under fits that left them out."""

# AUC comes from a histogram of logits. Those within 1/8192 of each other may count as tied.
_LIMIT, _BINS, _PERIOD_BINS = 16, 1 << 18, 1 << 13
_PRIOR = 20.0
_LEAST_SCALE = 0.25  # However poor the validation, the order of the scores stands.


ListFigure = Annotated[float | None, Field(exclude_if=lambda value: value is None)]


class TaskMetrics(BaseModel):
    """A figure is None where it is undefined. Those with a title are printed."""

    rows: int
    auc: float | None = Field(None, title="AUC")
    gauc: float | None = Field(None, title="GAUC")
    """AUC within each user who has both classes, weighted by their rows."""
    ne: float | None = Field(None, title="NE")
    """The loss over that of always predicting the mean."""
    log_loss: float | None = Field(None, title="log loss")
    calibration: float | None = Field(None, title="calibration")
    """Predicted over observed."""
    # The task that orders lists has these too: of ten items from the whole catalogue.
    ndcg: ListFigure = None
    recall: ListFigure = None
    coverage: ListFigure = None
    popular_ndcg: ListFigure = None
    popular_recall: ListFigure = None
    popular_coverage: ListFigure = None


TITLES = {name: field.title for name, field in TaskMetrics.model_fields.items() if field.title}
LIST_TITLES = {"ndcg": "NDCG@10", "recall": "recall@10", "coverage": "coverage"}


class Fit(NamedTuple):
    """A scale and a shift of raw outputs, and the mean loss after them."""

    scale: float
    shift: float
    loss: float = 0


class Accumulator(Protocol):
    """One task's metrics, added up over batches and workers in fixed memory."""

    def add(self, users: Array, labels: Array, outputs: Array, periods: Array) -> None:
        """All of a user's rows must come in one call."""

    def merge(self, other: Self) -> None: ...

    def metrics(self, fitted: Fit | None = None) -> TaskMetrics:
        """`fitted` is a fit on these same rows that the outputs have been through."""

    def fit(self) -> Fit:
        """The scale and shift that give the least loss."""

    def forward_fits(self, fitted: Fit) -> Array:
        """For each period, a scale and shift that undo `fitted` and apply the earlier periods' fit.

        A fit on the rows that it is judged on is calibrated by construction, and so, nearly, is one
        on all the other periods. Production too has only the past to go by.
        """

    def base(self) -> float:
        """The output that predicts the mean label."""


class TaskKind(Protocol):
    dtype: Any
    """Of its labels, as they are stored."""

    def loss(self, outputs: "Tensor", labels: "Tensor", weights: "Tensor") -> "Tensor":
        """The weighted loss of each output."""

    def start(self, mean: "Tensor") -> "Tensor":
        """The output to begin training from, given the mean label."""

    def link(self, outputs: Array) -> Array:
        """The scores that callers get."""

    def accumulator(self) -> Accumulator: ...


class Binary:
    """Labels are 0 or 1, outputs are logits, and scores are probabilities."""

    dtype = np.int8

    def loss(self, outputs: "Tensor", labels: "Tensor", weights: "Tensor") -> "Tensor":
        from torch.nn.functional import binary_cross_entropy_with_logits

        return binary_cross_entropy_with_logits(outputs, labels, weights, reduction="none")

    def start(self, mean: "Tensor") -> "Tensor":
        return mean.logit(eps=1e-3)

    def link(self, outputs: Array) -> Array:
        return _sigmoid(outputs)

    def accumulator(self) -> "BinaryAccumulator":
        return BinaryAccumulator()


KINDS: dict[str, TaskKind] = {"binary": Binary()}


@dataclass(frozen=True)
class Tasks:
    """A model's tasks. Arrays have a column for each, or several such sets side by side."""

    names: tuple[str, ...]
    kinds: tuple[TaskKind, ...]

    def loss(self, outputs: "Tensor", labels: "Tensor", weights: "Tensor") -> "Tensor":
        sets = outputs.shape[1] // len(self.kinds)
        labels, losses = labels.repeat(1, sets), outputs.new_empty(outputs.shape)
        for kind in dict.fromkeys(self.kinds):
            own = [column for column, each in enumerate(self.kinds * sets) if each is kind]
            losses[:, own] = kind.loss(outputs[:, own], labels[:, own], weights[:, None])
        return losses

    def start(self, means: "Tensor") -> "Tensor":
        return means.new_tensor([k.start(m) for k, m in zip(self.kinds, means, strict=True)])

    def scores(self, outputs: Array) -> Array:
        return np.stack([k.link(o) for k, o in zip(self.kinds, outputs.T, strict=True)], 1)


class Evaluation:
    """An accumulator for each column of the outputs."""

    def __init__(self, tasks: Tasks, sets: int = 1) -> None:
        self.tasks = tasks
        self.columns = [kind.accumulator() for kind in tasks.kinds * sets]

    def add(self, users: Array, labels: Array, outputs: Array, periods: Array | int = 0) -> None:
        if not np.isfinite(outputs).all():
            raise FloatingPointError("A score is not finite.")
        periods = np.broadcast_to(periods, len(users))
        for at, column in enumerate(self.columns):
            column.add(users, labels[:, at % labels.shape[1]], outputs[:, at], periods)

    def merge(self, other: "Evaluation") -> None:
        for column, theirs in zip(self.columns, other.columns, strict=True):
            column.merge(theirs)

    def metrics(self, fitted: Sequence[Fit] = ()) -> dict[str, TaskMetrics]:
        fits: Sequence[Fit | None] = fitted or [None] * len(self.columns)
        columns = zip(self.tasks.names, self.columns, fits, strict=True)
        return {task: column.metrics(fit) for task, column, fit in columns}


class BinaryAccumulator:
    def __init__(self) -> None:
        self.histogram = np.zeros((2, _BINS), np.int64)
        self.by_period = np.zeros((PERIODS, 2, _PERIOD_BINS), np.int64)
        self.sums = np.zeros(4)
        """Log loss, probability, and GAUC's numerator and denominator."""

    def add(self, users: Array, labels: Array, outputs: Array, periods: Array) -> None:
        label, logit = labels.astype(np.int64), outputs.astype(np.float64)
        bins = np.clip((logit + _LIMIT) * (_BINS / (2 * _LIMIT)), 0, _BINS - 1).astype(np.int64)
        np.add.at(self.histogram, (label, bins), 1)
        np.add.at(self.by_period, (periods, label, bins // (_BINS // _PERIOD_BINS)), 1)
        loss = np.logaddexp(0, logit * (1 - 2 * label)).sum()
        self.sums += (loss, _sigmoid(logit).sum(), *_grouped_auc(users, label, logit))

    def merge(self, other: Self) -> None:
        self.histogram += other.histogram
        self.by_period += other.by_period
        self.sums += other.sums

    def base(self) -> float:
        misses, hits = self.histogram.sum(1) + 1
        return float(np.log(hits / misses))

    def fit(self) -> Fit:
        return _fit(self.histogram, _centres(_BINS))

    def forward_fits(self, fitted: Fit) -> Array:
        raw = (_centres(_PERIOD_BINS) - fitted.shift) / fitted.scale
        fits = [_fit(self.by_period[:period].sum(0), raw) for period in range(PERIODS)]
        scale = np.array([fit.scale for fit in fits]) / fitted.scale
        return np.stack([scale, [fit.shift for fit in fits] - scale * fitted.shift], 1)

    def metrics(self, fitted: Fit | None = None) -> TaskMetrics:
        negatives, positives = self.histogram.astype(np.float64)
        loss, predicted, weighted_auc, weight = self.sums
        if fitted:
            scale, shift = self.forward_fits(fitted).T[..., None]
            logits = scale * _centres(_PERIOD_BINS) + shift
            predicted = (self.by_period.sum(1) * _sigmoid(logits)).sum()
        hits, misses = positives.sum(), negatives.sum()
        rows = hits + misses
        wins = (positives * (np.cumsum(negatives) - negatives / 2)).sum()
        entropy = -sum(count * np.log(count / rows) for count in (hits, misses) if count)
        return TaskMetrics(
            rows=int(rows),
            auc=_ratio(wins, hits * misses),
            gauc=_ratio(weighted_auc, weight),
            ne=_ratio(loss, entropy),
            log_loss=_ratio(loss, rows),
            calibration=_ratio(predicted, hits),
        )


def _sigmoid(logits: Array) -> Array:
    return np.exp(-np.logaddexp(0, -logits))


def _centres(bins: int) -> Array:
    return (np.arange(bins) + 0.5) * (2 * _LIMIT / bins) - _LIMIT


def _fit(histogram: Array, logits: Array) -> Fit:
    """Platt scaling. A prior keeps it near no change where there are few rows."""
    bins = np.flatnonzero(histogram.any(0))
    misses, hits = histogram[:, bins]
    x = np.stack([logits[bins], np.ones(len(bins))])
    start = fit = np.array([1.0, 0.0])
    for _ in range(30):
        predicted = _sigmoid(fit @ x)
        slope = x @ (predicted * (hits + misses) - hits) + _PRIOR * (fit - start)
        curve = (x * predicted * (1 - predicted) * (hits + misses)) @ x.T + _PRIOR * np.eye(2)
        # Damped, since a full Newton step can overshoot when the scores are far off.
        fit = fit - np.clip(np.linalg.solve(curve, slope) / 2, -0.25, 0.25)
    fit[0] = max(fit[0], _LEAST_SCALE)
    loss = hits @ np.logaddexp(0, -fit @ x) + misses @ np.logaddexp(0, fit @ x)
    return Fit(float(fit[0]), float(fit[1]), float(loss) / max((hits + misses).sum(), 1))


def _ratio(top: float, bottom: float) -> float | None:
    return float(top / bottom) if bottom else None


def _grouped_auc(users: Array, label: Array, score: Array) -> tuple[float, float]:
    if len(users) == 0:
        return 0, 0
    order = np.lexsort((score, users))
    users, label, score = users[order], label[order], score[order]
    firsts, ties = np.flatnonzero(run_starts(users)), np.flatnonzero(run_starts(users, score))
    rows, tied = np.diff(firsts, append=len(users)), np.diff(ties, append=len(users))
    rank = np.repeat(ties + (tied + 1) / 2, tied) - np.repeat(firsts, rows)
    hits, ranks = np.add.reduceat(label, firsts), np.add.reduceat(rank * label, firsts)
    both = (hits > 0) & (hits < rows)
    rows, hits, ranks = rows[both], hits[both], ranks[both]
    auc = (ranks - hits * (hits + 1) / 2) / (hits * (rows - hits))
    return (auc * rows).sum(), rows.sum()
