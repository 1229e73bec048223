"""Each kind of task in one place: which columns hold it, its loss and its link.

The model gives one raw output per task. Histories and their sums know only a label's strength,
from 0 to 1, so the model does not depend on a task's kind.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np

from vista.data.columns import Array
from vista.data.tasks.scale import HUGE, Scale

if TYPE_CHECKING:
    from torch import Tensor

LARGEST_OUTPUT = 16
_MOST_WEIGHT = 4.0


class TaskKind(ABC):
    """How one kind of label is stored, learned and scored. A score is the label's expected value.

    A loss is divided by the labels' dispersion, so that it weighs as a binary task's does and the
    same learning rates and penalties suit it.
    """

    dtype: Any = np.float32
    """The type that its labels are stored as."""
    unstated: float = 0
    """The label of a request's event that gives none."""

    def __init__(self, scale: Scale) -> None:
        self.low, self.high, self.mean, self.deviation, self.above_zero = scale

    @staticmethod
    def suits(scale: Scale, is_rating: bool) -> bool:
        """Whether a column of numbers holds this kind. `is_rating` says that it is named as one."""
        return False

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
        """The loss of `rows` labels whose `relative` sum is `total`, and its two derivatives."""

    @abstractmethod
    def link(self, outputs: Array) -> Array:
        """The scores that callers get. They must be finite, even for padding's output of `-inf`."""

    @abstractmethod
    def output(self, mean: float) -> float:
        """The inverse of `link`."""

    def bounded(self, labels: Array) -> Array:
        """The labels, with each outlier clipped to the scale."""
        huge = np.abs(labels) > HUGE * max(self.high, -self.low)
        if not huge.any():
            return labels
        return np.where(huge, labels.clip(self.low, self.high), labels).astype(labels.dtype)

    def positive(self, labels: Array) -> Array:
        """Which labels count as positives, for the metrics of lists."""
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


class Rating(TaskKind):
    """Between two bounds. The loss is the log loss of a label's place between them."""

    def __init__(self, scale: Scale) -> None:
        super().__init__(scale)
        widest = (self.mean - self.low) * (self.high - self.mean)
        self.weight, self.unstated = min(widest / self.deviation**2, _MOST_WEIGHT), self.mean

    @staticmethod
    def suits(scale: Scale, is_rating: bool) -> bool:
        return True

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


class Amount(TaskKind):
    """From zero up, with a long tail: watch time, spend, counts. Tweedie's loss, of power 1.5."""

    @staticmethod
    def suits(scale: Scale, is_rating: bool) -> bool:
        return scale.low >= 0 and scale.high > 2.5 * scale.mean and not is_rating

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


KINDS: dict[str, type[TaskKind]] = {"binary": Binary, "rating": Rating, "amount": Amount}
"""By the name that a workspace stores. A column of numbers gets the last kind that `suits` it."""
