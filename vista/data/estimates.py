"""A mean over users with its uncertainty, and what a paired difference allows one to say."""

import math
from collections.abc import Iterable, Mapping
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import BaseModel

from vista.data.columns import Array

FEWEST_USERS = 10
"""With fewer, every difference is a tie."""
_NORMAL_95 = 1.96


class Estimate(BaseModel, frozen=True):
    users: int = 0
    mean: float = 0
    error: float = 0
    """The standard error. A user's rows are not independent, so each user is one observation."""

    @classmethod
    def of(cls, totals: Array, counts: Array) -> Self:
        """The mean of some rows, from each user's sum and number of them."""
        if not (users := int(np.count_nonzero(counts))):
            return cls()
        mean = totals.sum() / counts.sum()
        squares = np.square(totals - mean * counts).sum() * users / max(users - 1, 1)
        return cls(users=users, mean=mean, error=math.sqrt(squares) / counts.sum())

    @classmethod
    def pooled(cls, parts: Iterable["Estimate"]) -> Self:
        """Over the users of all the parts, who weigh the same."""
        parts = list(parts)
        if not (users := sum(part.users for part in parts)):
            return cls()
        mean = sum(part.users * part.mean for part in parts) / users
        squares = sum(p.users * ((p.users - 1) * p.error**2 + (p.mean - mean) ** 2) for p in parts)
        return cls(users=users, mean=mean, error=math.sqrt(squares / users / max(users - 1, 1)))

    def interval(self, normal: float = _NORMAL_95) -> tuple[float, float]:
        """Student's, at the confidence of this quantile of the normal distribution."""
        freedom = max(self.users - 1, 1)
        # Fisher's expansion, which is within 1% from `FEWEST_USERS` on.
        first, second = normal**3 + normal, 5 * normal**5 + 16 * normal**3 + 3 * normal
        reach = self.error * (normal + first / (4 * freedom) + second / (96 * freedom**2))
        return self.mean - reach, self.mean + reach

    def sign(self, margin: float = 0, normal: float = _NORMAL_95) -> Literal[-1, 0, 1]:
        """Of a difference. It is 0, a tie, unless the whole interval lies beyond the margin."""
        low, high = self.interval(normal)
        if self.users < FEWEST_USERS or (low <= margin and high >= -margin):
            return 0
        return 1 if low > 0 else -1

    def __str__(self) -> str:
        if self.users < FEWEST_USERS:
            return f"{self.mean:+.4f} (too few users)"
        return "{:+.4f} ({:+.4f} to {:+.4f})".format(self.mean, *self.interval())


NDCG = "NDCG@10"


def direction(name: str) -> int:
    """1 for a figure that is better when it is higher, and -1 for one that is worse."""
    return 1 if name == NDCG else -1


def ne_of(task: str) -> str:
    return f"NE of {task}"


class Change(BaseModel, frozen=True):
    """Of one figure, from one model to another."""

    before: float
    difference: Estimate

    @classmethod
    def of(cls, before: tuple[Array, Array], after: tuple[Array, Array]) -> Self:
        """Each has some rows' users and values. Only the users that both have count."""
        users = np.intersect1d(before[0], after[0])

        def by_user(own: Array, values: Array) -> tuple[Array, Array]:
            kept = np.isin(own, users)
            place = users.searchsorted(own[kept])
            return np.bincount(place, values[kept]), np.bincount(place)

        (old, rows), (new, counts) = by_user(*before), by_user(*after)
        old = old * counts / rows
        return cls(before=Estimate.of(old, counts).mean, difference=Estimate.of(new - old, counts))

    def __str__(self) -> str:
        return f"from {self.before:.4f} to {self.before + self.difference.mean:.4f}"


class Comparison(BaseModel, frozen=True):
    """A new model against an earlier one, on events that neither has learned from."""

    TOLERANCE: ClassVar[float] = 0.01
    """Models that differ only in their random seed are about this share of a figure apart."""

    model_version: str
    """The earlier one."""
    events: str = ""
    """Which they were, in words."""
    changes: dict[str, Change] = {}
    problem: str | None = None
    """Why there are none."""

    def gain(self, name: str) -> int:
        """1 if the new model is clearly better in this figure, -1 if clearly worse, and else 0."""
        change = self.changes[name]
        return change.difference.sign(self.TOLERANCE * change.before) * direction(name)

    @property
    def worse(self) -> bool:
        return -1 in map(self.gain, self.changes)

    def objection(self, margins: Mapping[str, float] = {}) -> str | None:
        """Why the new model should not replace the other, if there is a reason.

        In a figure that has a margin, any greater loss is one, even if it could be chance.
        """
        for name, change in self.changes.items():
            loss = -change.difference.mean * direction(name)
            if loss > margins[name] if name in margins else self.gain(name) < 0:
                return f"{name} would go {change}"
        users = max((change.difference.users for change in self.changes.values()), default=0)
        if not (self.problem or margins) and users < FEWEST_USERS:
            return f"the held-out events of {users} user(s) cannot show that it is no worse"
        return self.problem

    def lines(self) -> list[str]:
        """The verdict, and then each figure."""
        other, gains = f"model {self.model_version}", set(map(self.gain, self.changes))
        if self.problem:
            return [f"It was not compared with {other}: {self.problem}."]
        how = "is worse than" if self.worse else "is better than" if 1 in gains else "ties with"
        words = {1: "better", 0: f"a tie, as it may be under {self.TOLERANCE:.0%}", -1: "worse"}
        return [f"It {how} {other}, on {self.events}, which neither has learned from."] + [
            f"{name} goes {change}, by {change.difference}: {words[self.gain(name)]}."
            for name, change in self.changes.items()
        ]
