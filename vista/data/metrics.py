"""Ranking metrics that add up over batches and workers, in fixed memory."""

from dataclasses import dataclass

import numpy as np
from pydantic import BaseModel

from vista.data.columns import Array, run_starts

# AUC comes from a histogram of logits. Those within 1/8192 of each other may count as tied.
_LIMIT = 16
_BINS = 1 << 18
_PRIOR = 20.0
_LEAST_SCALE = 0.25  # However poor the validation, the order of the scores stands.


class TaskMetrics(BaseModel):
    """A figure is None where it is undefined, such as AUC with only one class."""

    rows: int
    auc: float | None
    gauc: float | None
    """AUC within each user who has both classes, weighted by their rows."""
    ne: float | None
    """Log loss over that of always predicting the base rate."""
    log_loss: float | None
    calibration: float | None
    """Predicted over observed positives."""


@dataclass
class Tally:
    histogram: Array
    """`[tasks, label, bin]`."""
    sums: Array
    """`[tasks, 4]`: log loss, probability, and GAUC's numerator and denominator."""

    @classmethod
    def empty(cls, tasks: int) -> "Tally":
        return cls(np.zeros((tasks, 2, _BINS), np.int64), np.zeros((tasks, 4)))

    def add(self, users: Array, labels: Array, logits: Array) -> None:
        """Count rows, `[rows, tasks]`. All of a user's rows must come in one call."""
        if not np.isfinite(logits).all():
            raise FloatingPointError("A score is not finite.")
        for task in range(labels.shape[1]):
            label, logit = labels[:, task].astype(np.int64), logits[:, task].astype(np.float64)
            bins = np.clip((logit + _LIMIT) * (_BINS / (2 * _LIMIT)), 0, _BINS - 1).astype(np.int64)
            np.add.at(self.histogram[task], (label, bins), 1)
            loss = np.logaddexp(0, logit * (1 - 2 * label)).sum()
            probability = np.exp(-np.logaddexp(0, -logit)).sum()
            self.sums[task] += (loss, probability, *_grouped_auc(users, label, logit))

    def merge(self, other: "Tally") -> None:
        self.histogram += other.histogram
        self.sums += other.sums

    def select(self, tasks: list[int]) -> "Tally":
        return Tally(self.histogram[tasks], self.sums[tasks])

    def metrics(self, tasks: tuple[str, ...]) -> dict[str, TaskMetrics]:
        return {task: self._of(index) for index, task in enumerate(tasks)}

    def base_logit(self, task: int) -> float:
        misses, hits = self.histogram[task].sum(1) + 1
        return float(np.log(hits / misses))

    def recalibration(self, task: int) -> tuple[float, float, float]:
        """The scale and shift of the logits that give the least log loss, and that loss.

        A prior keeps them near 1 and 0 where there are few rows.
        """
        bins = np.flatnonzero(self.histogram[task].any(0))
        misses, hits = self.histogram[task][:, bins]
        x = np.stack([(bins + 0.5) * (2 * _LIMIT / _BINS) - _LIMIT, np.ones(len(bins))])
        start = fit = np.array([1.0, 0.0])

        def loss(fit: Array) -> float:
            return float(hits @ np.logaddexp(0, -fit @ x) + misses @ np.logaddexp(0, fit @ x))

        for _ in range(30):
            predicted = np.exp(-np.logaddexp(0, -fit @ x))
            slope = x @ (predicted * (hits + misses) - hits) + _PRIOR * (fit - start)
            curve = (x * predicted * (1 - predicted) * (hits + misses)) @ x.T + _PRIOR * np.eye(2)
            # Damped, since a full Newton step can overshoot when the scores are far off.
            fit = fit - np.clip(np.linalg.solve(curve, slope) / 2, -0.25, 0.25)
        fit[0] = max(fit[0], _LEAST_SCALE)
        return float(fit[0]), float(fit[1]), loss(fit) / max((hits + misses).sum(), 1)

    def _of(self, task: int) -> TaskMetrics:
        negatives, positives = self.histogram[task].astype(np.float64)
        loss, probability, weighted_auc, weight = self.sums[task]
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
            calibration=_ratio(probability, hits),
        )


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
