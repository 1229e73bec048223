"""Each kind of task in one place: how its labels are stored, its loss, its link and its metrics.

The model gives one raw output per task. Histories and their sums know only a label's strength,
from 0 to 1, so nothing else in VISTA depends on a task's kind.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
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
_MOST_WEIGHT = 4.0

Extra = Annotated[float | None, Field(exclude_if=lambda value: value is None)]


class TaskMetrics(BaseModel):
    """A figure is None where it is undefined. Those with a title are printed."""

    rows: int
    auc: float | None = Field(default=None, title="AUC")
    gauc: float | None = Field(default=None, title="GAUC")
    """AUC within each user who has both classes, weighted by their rows."""
    ne: float | None = Field(default=None, title="NE")
    """The log loss, or a numeric task's squared error, over that of always predicting the mean."""
    log_loss: float | None = Field(default=None, title="log loss")
    calibration: float | None = Field(default=None, title="calibration")
    """Predicted over observed."""
    rmse: Extra = Field(default=None, title="RMSE")
    mae: Extra = Field(default=None, title="MAE")
    # The first task has these too: of ten items from the whole catalogue.
    ndcg: Extra = None
    recall: Extra = None
    coverage: Extra = None
    next_ndcg: Extra = None
    """Against the very next event or basket, where `ndcg` looks `train.horizon` events ahead."""
    popular_next_ndcg: Extra = None
    popular_ndcg: Extra = None
    popular_recall: Extra = None
    popular_coverage: Extra = None


def titles_of(metrics: Iterable[Any]) -> dict[str, str]:
    """The figures to print for these tasks, by name."""
    given = {name for each in metrics for name, value in dict(each).items() if value is not None}
    fields = TaskMetrics.model_fields.items()
    return {n: f.title for n, f in fields if f.title and (n in given or not f.exclude_if)}


LIST_TITLES = {
    "ndcg": "NDCG@10",
    "next_ndcg": "of the next event",
    "recall": "recall@10",
    "coverage": "coverage",
}


class Scale(NamedTuple):
    """A numeric task's labels, in the log's first rows."""

    low: float
    high: float
    mean: float
    deviation: float
    above_zero: float
    """The share of them that is."""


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

    @property
    def unstated(self) -> float:
        """The label of a request's event that gives none."""

    def strength(self, labels: Any) -> Any:
        """What a history keeps of each label, from 0 to 1. It takes an array or a tensor."""

    def positive(self, labels: Array) -> Array:
        """Which labels are good enough for a list to have held their item."""

    def loss(self, outputs: "Tensor", labels: "Tensor", weights: "Tensor") -> "Tensor":
        """The weighted loss of each output."""

    def start(self, mean: "Tensor") -> "Tensor":
        """The output to begin training from, given the mean label."""

    def link(self, outputs: Array) -> Array:
        """The scores that callers get."""

    def accumulator(self) -> Accumulator: ...


class Binary:
    """Labels are 0 or 1, outputs are logits, and scores are probabilities."""

    dtype, unstated = np.int8, 0

    def strength(self, labels: Any) -> Any:
        return labels > 0

    positive = strength

    def loss(self, outputs: "Tensor", labels: "Tensor", weights: "Tensor") -> "Tensor":
        from torch.nn.functional import binary_cross_entropy_with_logits

        return binary_cross_entropy_with_logits(outputs, labels, weights, reduction="none")

    def start(self, mean: "Tensor") -> "Tensor":
        return mean.logit(eps=1e-3)

    def link(self, outputs: Array) -> Array:
        return _sigmoid(outputs)

    def accumulator(self) -> "BinaryAccumulator":
        return BinaryAccumulator()


class Numeric(ABC):
    """Labels are any numbers, and scores are their expected values.

    A loss is divided by the labels' dispersion, so that it weighs as a binary task's does and the
    same learning rates and penalties suit it.
    """

    dtype = np.float32

    def __init__(self, scale: Scale) -> None:
        self.low, self.high, self.mean, self.deviation, self.above_zero = scale

    @abstractmethod
    def relative(self, labels: Any) -> Any:
        """Labels without their unit, which the loss is linear in."""

    @abstractmethod
    def derivatives(self, outputs: Array, rows: Array, total: Array) -> tuple[Array, Array, Array]:
        """The loss of `rows` labels whose relative values sum to `total`; its slope and curve."""

    @abstractmethod
    def link(self, outputs: Array) -> Array: ...

    @abstractmethod
    def output(self, mean: float) -> float:
        """The inverse of `link`."""

    def positive(self, labels: Array) -> Array:
        return labels > self.mean

    def start(self, mean: "Tensor") -> "Tensor":
        return mean.new_tensor(self.output(float(mean)))

    def accumulator(self) -> "NumericAccumulator":
        return NumericAccumulator(self)


class Amount(Numeric):
    """From zero up, with a long tail: watch time, spend, counts. Tweedie's loss, of power 1.5."""

    unstated = 0.0

    @property
    def weight(self) -> float:
        return min((self.mean / self.deviation) ** 2, _MOST_WEIGHT)

    @property
    def unit(self) -> float:
        """The mean of the amounts above zero.

        An output is the log of a score in this unit, so its sigmoid is near the mean strength.
        """
        return self.mean / self.above_zero

    def relative(self, labels: Any) -> Any:
        return labels / self.mean

    def strength(self, labels: Any) -> Any:
        return labels / (labels + self.unit)

    def loss(self, outputs: "Tensor", labels: "Tensor", weights: "Tensor") -> "Tensor":
        root = (outputs.clamp(-_LIMIT, _LIMIT) / 2).exp() / self.above_zero**0.5
        relative = self.relative(labels)
        return 2 * self.weight * weights * (root + relative / root - 2 * relative.sqrt())

    def derivatives(self, outputs: Array, rows: Array, total: Array) -> tuple[Array, Array, Array]:
        root = np.sqrt(self.relative(self.link(outputs)))
        own, given = self.weight * rows * root, self.weight * total / root
        return 2 * (own + given), own - given, (own + given) / 2

    def link(self, outputs: Array) -> Array:
        return self.unit * np.exp(np.clip(outputs, -_LIMIT, _LIMIT))

    def output(self, mean: float) -> float:
        return float(np.log(max(mean, 1e-3 * self.mean) / self.unit))


class Rating(Numeric):
    """Between two bounds. The loss is the log loss of a label's place between them."""

    @property
    def unstated(self) -> float:
        return self.mean

    @property
    def weight(self) -> float:
        widest = (self.mean - self.low) * (self.high - self.mean)
        return min(widest / self.deviation**2, _MOST_WEIGHT)

    def relative(self, labels: Any) -> Any:
        return ((labels - self.low) / (self.high - self.low)).clip(0, 1)

    strength = relative

    def loss(self, outputs: "Tensor", labels: "Tensor", weights: "Tensor") -> "Tensor":
        return self.weight * Binary().loss(outputs, self.relative(labels), weights)

    def derivatives(self, outputs: Array, rows: Array, total: Array) -> tuple[Array, Array, Array]:
        loss, slope, curve = _log_loss(outputs, rows, total)
        return self.weight * loss, self.weight * slope, self.weight * curve

    def link(self, outputs: Array) -> Array:
        return self.low + (self.high - self.low) * _sigmoid(outputs)

    def output(self, mean: float) -> float:
        place = np.clip(self.relative(np.float64(mean)), 1e-3, 1 - 1e-3)
        return float(np.log(place / (1 - place)))


KINDS: dict[str, Callable[..., TaskKind]] = {"binary": Binary, "amount": Amount, "rating": Rating}
"""Each is called with its task's `Scale`, if that has one."""


@dataclass(frozen=True)
class Tasks:
    """A model's tasks. Arrays have a column for each, or several such sets side by side."""

    names: tuple[str, ...]
    kinds: tuple[TaskKind, ...]

    def loss(self, outputs: "Tensor", labels: "Tensor", weights: "Tensor") -> "Tensor":
        sets = outputs.shape[1] // len(self.kinds)
        labels, losses = labels.repeat(1, sets), outputs.new_empty(outputs.shape)
        for task, kind in enumerate(self.kinds):
            own = slice(task, None, len(self.kinds))
            losses[:, own] = kind.loss(outputs[:, own], labels[:, own], weights[:, None])
        return losses

    def start(self, means: "Tensor") -> "Tensor":
        return means.new_tensor([k.start(m) for k, m in zip(self.kinds, means, strict=True)])

    def scores(self, outputs: Array) -> Array:
        return np.stack([kind.link(outputs[..., at]) for at, kind in enumerate(self.kinds)], -1)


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
        bins = _bins(logit, _BINS)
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
        return _fit(self.histogram.sum(0), self.histogram[1], _centres(_BINS), _log_loss)

    def forward_fits(self, fitted: Fit) -> Array:
        by_period = np.stack([self.by_period.sum(1), self.by_period[:, 1]], 1)
        return _forward_fits(by_period, fitted, _log_loss)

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


class NumericAccumulator:
    """AUC is that of telling the labels above the mean from the rest."""

    def __init__(self, kind: Numeric) -> None:
        self.kind, self.order = kind, BinaryAccumulator()
        self.by_period = np.zeros((PERIODS, 2, _PERIOD_BINS))
        """Rows, and the sum of their relative labels, by output."""
        self.sums = np.zeros(5)
        """Labels and their squares, predictions, and absolute and squared errors."""

    def add(self, users: Array, labels: Array, outputs: Array, periods: Array) -> None:
        self.order.add(users, self.kind.positive(labels), outputs, periods)
        labels, bins = labels.astype(np.float64), _bins(outputs, _PERIOD_BINS)
        np.add.at(self.by_period[:, 0], (periods, bins), 1)
        np.add.at(self.by_period[:, 1], (periods, bins), self.kind.relative(labels))
        predicted = self.kind.link(outputs.astype(np.float64))
        error = predicted - labels
        self.sums += np.stack([labels, labels**2, predicted, np.abs(error), error**2]).sum(1)

    def merge(self, other: Self) -> None:
        self.order.merge(other.order)
        self.by_period += other.by_period
        self.sums += other.sums

    def base(self) -> float:
        rows = self.by_period[:, 0].sum()
        return self.kind.output(self.sums[0] / rows if rows else self.kind.mean)

    def fit(self) -> Fit:
        rows, total = self.by_period.sum(0)
        return _fit(rows, total, _centres(_PERIOD_BINS), self.kind.derivatives)

    def forward_fits(self, fitted: Fit) -> Array:
        return _forward_fits(self.by_period, fitted, self.kind.derivatives)

    def metrics(self, fitted: Fit | None = None) -> TaskMetrics:
        order, (observed, squares, predicted, absolute, squared) = self.order.metrics(), self.sums
        if fitted:
            scale, shift = self.forward_fits(fitted).T[..., None]
            scores = self.kind.link(scale * _centres(_PERIOD_BINS) + shift)
            predicted = (self.by_period[:, 0] * scores).sum()
        rows = max(order.rows, 1)
        return TaskMetrics(
            rows=order.rows,
            auc=order.auc,
            gauc=order.gauc,
            ne=_ratio(squared, max(squares - observed**2 / rows, 0)),
            calibration=_ratio(predicted, observed),
            rmse=float(np.sqrt(squared / rows)),
            mae=float(absolute / rows),
        )


def _sigmoid(logits: Array) -> Array:
    return np.exp(-np.logaddexp(0, -logits))


def _bins(outputs: Array, bins: int) -> Array:
    places = (outputs.astype(np.float64) + _LIMIT) * (bins / (2 * _LIMIT))
    return np.clip(places, 0, bins - 1).astype(np.int64)


def _centres(bins: int) -> Array:
    return (np.arange(bins) + 0.5) * (2 * _LIMIT / bins) - _LIMIT


Derivatives = Callable[[Array, Array, Array], tuple[Array, Array, Array]]


def _log_loss(logits: Array, rows: Array, hits: Array) -> tuple[Array, Array, Array]:
    predicted = _sigmoid(logits)
    loss = rows * np.logaddexp(0, logits) - hits * logits
    return loss, predicted * rows - hits, predicted * (1 - predicted) * rows


def _fit(rows: Array, total: Array, outputs: Array, derivatives: Derivatives) -> Fit:
    """Platt scaling, for any loss. A prior keeps it near no change where there are few rows."""
    bins = np.flatnonzero(rows)
    rows, total, x = rows[bins], total[bins], np.stack([outputs[bins], np.ones(len(bins))])
    start = fit = np.array([1.0, 0.0])
    for _ in range(30):
        _, slopes, curves = derivatives(fit @ x, rows, total)
        slope, curve = x @ slopes + _PRIOR * (fit - start), (x * curves) @ x.T + _PRIOR * np.eye(2)
        # Damped, since a full Newton step can overshoot when the scores are far off.
        fit = fit - np.clip(np.linalg.solve(curve, slope) / 2, -0.25, 0.25)
    fit[0] = max(fit[0], _LEAST_SCALE)
    loss = derivatives(fit @ x, rows, total)[0].sum()
    return Fit(float(fit[0]), float(fit[1]), float(loss) / max(rows.sum(), 1))


def _forward_fits(by_period: Array, fitted: Fit, derivatives: Derivatives) -> Array:
    raw = (_centres(_PERIOD_BINS) - fitted.shift) / fitted.scale
    earlier = (by_period[:period].sum(0) for period in range(PERIODS))
    fits = [_fit(rows, total, raw, derivatives) for rows, total in earlier]
    scale = np.array([fit.scale for fit in fits]) / fitted.scale
    return np.stack([scale, [fit.shift for fit in fits] - scale * fitted.shift], 1)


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
