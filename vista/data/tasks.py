"""Each kind of task in one place: how its labels are stored, its loss and its link.

The model gives one raw output per task. Histories and their sums know only a label's strength,
from 0 to 1, so nothing else in VISTA depends on a task's kind.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from vista.data.columns import Array
from vista.errors import VistaError

if TYPE_CHECKING:
    from torch import Tensor

LARGEST_OUTPUT = 16
_MOST_WEIGHT = 4.0
_ENOUGH_LABELS, _FAR = 30, 20
HUGE = 5
"""A label is an outlier at so many times the largest of its task's scale."""


class Scale(NamedTuple):
    """A numeric task's labels, in the log's first rows and without their outliers."""

    low: float
    high: float
    mean: float
    deviation: float
    above_zero: float
    """The share of them that is."""

    @classmethod
    def of(cls, values: Array, *, ratings: bool = False) -> "Scale":
        """Ratings have no tail. If only the outliers differ, they are none."""
        sizes = np.abs(values)
        most = HUGE * np.quantile(sizes, 0.99, method="lower") if ratings else fence(values)
        values = values[sizes <= most] if np.ptp(values[sizes <= most]) else values
        moments = values.min(), values.max(), values.mean(), values.std(), np.mean(values > 0)
        return cls(*map(float, moments))


def fence(values: Array) -> float:
    """The magnitude from which a value is an outlier, even of a long tail or among many zeros."""
    sizes = np.abs(values)
    if not sizes.any():
        return 0
    low, high = np.quantile(sizes[sizes > 0].astype(float), [0.25, 0.75], method="lower")
    # Tukey's far fence on a log scale, which says little where the middle half is all alike.
    tail = HUGE * np.quantile(sizes, 0.99, method="lower")
    return float(max(high * np.clip((high / low) ** 3, HUGE**2, 1e3), tail))


class TaskKind(ABC):
    """Scores are the labels' expected values.

    A loss is divided by the labels' dispersion, so that it weighs as a binary task's does and the
    same learning rates and penalties suit it.
    """

    dtype: Any = np.float32
    """Of its labels, as they are stored."""
    unstated: float = 0
    """The label of a request's event that gives none."""

    def __init__(self, scale: Scale) -> None:
        self.low, self.high, self.mean, self.deviation, self.above_zero = scale

    @abstractmethod
    def strength(self, labels: Any) -> Any:
        """What a history keeps of each label, from 0 to 1. It takes an array or a tensor."""

    @abstractmethod
    def relative(self, labels: Any) -> Any:
        """Labels without their unit, which the loss is linear in."""

    @abstractmethod
    def loss(self, outputs: "Tensor", labels: "Tensor", weights: "Tensor") -> "Tensor":
        """The weighted loss of each output."""

    @abstractmethod
    def derivatives(self, outputs: Array, rows: Array, total: Array) -> tuple[Array, Array, Array]:
        """The loss of `rows` labels whose relative values sum to `total`; its slope and curve."""

    @abstractmethod
    def link(self, outputs: Array) -> Array:
        """The scores that callers get."""

    @abstractmethod
    def output(self, mean: float) -> float:
        """The inverse of `link`."""

    def bounded(self, labels: Array) -> Array:
        """With each outlier at the end of the scale."""
        huge = np.abs(labels) > HUGE * max(self.high, -self.low)
        if not huge.any():
            return labels
        return np.where(huge, labels.clip(self.low, self.high), labels).astype(labels.dtype)

    def positive(self, labels: Array) -> Array:
        """Which labels are good enough for a list to have held their item."""
        return labels > self.mean

    def start(self, mean: "Tensor") -> "Tensor":
        """The output to begin training from, given the mean label."""
        return mean.new_tensor(self.output(float(mean)))


class Binary(TaskKind):
    """Labels are 0 or 1, outputs are logits, and scores are probabilities."""

    dtype = np.int8

    def __init__(self) -> None:
        super().__init__(Scale(0, 1, 0.5, 0.5, 0.5))

    def strength(self, labels: Any) -> Any:
        return labels > 0

    positive = relative = strength

    def loss(self, outputs: "Tensor", labels: "Tensor", weights: "Tensor") -> "Tensor":
        from torch.nn.functional import binary_cross_entropy_with_logits

        return binary_cross_entropy_with_logits(outputs, labels, weights, reduction="none")

    def derivatives(self, outputs: Array, rows: Array, total: Array) -> tuple[Array, Array, Array]:
        predicted = self.link(outputs)
        loss = rows * np.logaddexp(0, outputs) - total * outputs
        return loss, predicted * rows - total, predicted * (1 - predicted) * rows

    def link(self, outputs: Array) -> Array:
        return np.exp(-np.logaddexp(0, -outputs))

    def output(self, mean: float) -> float:
        return float(np.log(mean / (1 - mean)))

    def start(self, mean: "Tensor") -> "Tensor":
        return mean.logit(eps=1e-3)


class Amount(TaskKind):
    """From zero up, with a long tail: watch time, spend, counts. Tweedie's loss, of power 1.5."""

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
        root = (outputs.clamp(-LARGEST_OUTPUT, LARGEST_OUTPUT) / 2).exp() / self.above_zero**0.5
        relative = self.relative(labels)
        return 2 * self.weight * weights * (root + relative / root - 2 * relative.sqrt())

    def derivatives(self, outputs: Array, rows: Array, total: Array) -> tuple[Array, Array, Array]:
        root = np.sqrt(self.relative(self.link(outputs)))
        own, given = self.weight * rows * root, self.weight * total / root
        return 2 * (own + given), own - given, (own + given) / 2

    def link(self, outputs: Array) -> Array:
        return self.unit * np.exp(np.clip(outputs, -LARGEST_OUTPUT, LARGEST_OUTPUT))

    def output(self, mean: float) -> float:
        return float(np.log(max(mean, 1e-3 * self.mean) / self.unit))


class Rating(TaskKind):
    """Between two bounds. The loss is the log loss of a label's place between them."""

    def __init__(self, scale: Scale) -> None:
        super().__init__(scale)
        widest = (self.mean - self.low) * (self.high - self.mean)
        self.weight, self.unstated = min(widest / self.deviation**2, _MOST_WEIGHT), self.mean

    def relative(self, labels: Any) -> Any:
        return ((labels - self.low) / (self.high - self.low)).clip(0, 1)

    strength = relative

    def loss(self, outputs: "Tensor", labels: "Tensor", weights: "Tensor") -> "Tensor":
        return self.weight * Binary().loss(outputs, self.relative(labels), weights)

    def derivatives(self, outputs: Array, rows: Array, total: Array) -> tuple[Array, Array, Array]:
        loss, slope, curve = Binary().derivatives(outputs, rows, total)
        return self.weight * loss, self.weight * slope, self.weight * curve

    def link(self, outputs: Array) -> Array:
        return self.low + (self.high - self.low) * Binary().link(outputs)

    def output(self, mean: float) -> float:
        return Binary().output(np.clip(self.relative(np.float64(mean)), 1e-3, 1 - 1e-3))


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

    def check_scores(self, outputs: Array, labels: Array, what: str) -> None:
        """Raise if these rows' scores are all the same, or far from their labels' scale."""
        for name, kind, raw, own in zip(self.names, self.kinds, outputs.T, labels.T, strict=False):
            own, scores = own[np.abs(own) <= fence(own)], kind.link(raw.astype(float))
            if np.count_nonzero(own) < _ENOUGH_LABELS:
                continue
            ratio = np.abs(scores).mean() / np.abs(own).mean()
            # Labels of both signs may rightly get scores near 0.
            least = (own.min() >= 0) / _FAR
            far = not isinstance(kind, Binary) and not least <= ratio < _FAR
            if far or not np.ptp(scores) > 1e-9 * np.abs(scores).max():
                how = "average" if far else "are all"
                raise VistaError(
                    f"The {what} was not published: its scores for {name} {how} "
                    f"{scores.mean():.3g}, where the labels average {own.mean():.3g}. If a file "
                    "had wrong labels, take it out with `vista prepare FILE --remove`, and train "
                    "again. If the first file had, prepare a new workspace."
                )

    def scores(self, outputs: Array) -> Array:
        return np.array([kind.link(outputs.T[at]) for at, kind in enumerate(self.kinds)]).T
