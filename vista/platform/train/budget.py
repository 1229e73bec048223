"""How far a run has come: by its steps or, if `train.minutes` would run out first, by the clock."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

from vista.progress import Advance

_LEAST_SECONDS = 1.0


@dataclass(frozen=True)
class Budget:
    """The time and the stretch of the progress bar that one phase of a run may use."""

    advance: Advance
    deadline: float = math.inf
    """When this phase must end, in seconds since 1970."""
    began: float = 0
    start: float = 0
    stop: float = 1

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.time()

    def spent(self) -> float:
        """The share of its time that has passed."""
        return max(time.time() - self.began, 0) / max(self.deadline - self.began, 1e-9)

    def pace(self, done: float, note: str) -> float:
        """Show the progress, and return it: the share of the steps or, if more, of the time."""
        done = max(float(done), self.spent())
        self.advance(self.start + min(done, 1) * (self.stop - self.start), note)
        return done

    def titled(self, note: str) -> Callable[[float], float]:
        return partial(self.pace, note=note)

    def split(self, *shares: float) -> list["Budget"]:
        """Divide the remaining time into phases, at these cumulative shares of it."""
        now, width = time.time(), self.stop - self.start
        left = max(self.deadline - now, _LEAST_SECONDS)
        return [
            replace(
                self,
                deadline=now + high * left,
                began=now + low * left if low and left < math.inf else now,
                start=self.start + low * width,
                stop=self.start + high * width,
            )
            for low, high in pairwise((0, *shares, 1))
        ]

    def evenly(self, count: int) -> list["Budget"]:
        return self.split(*(at / count for at in range(1, count)))[:count]
