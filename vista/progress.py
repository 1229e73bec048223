"""How a step tells its caller what it is doing."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

Advance = Callable[[float, str], None]
"""Takes how much is done, and a short note to show beside it."""


class Progress:
    """Says nothing but warnings. The command line has a subclass that prints."""

    def say(self, line: str) -> None:
        """A result or a notice."""

    def warn(self, line: str) -> None:
        """Something was left out or done another way, and even a program's author should know."""
        warnings.warn(line, stacklevel=2)

    @contextmanager
    def bar(self, title: str, total: float | None = None) -> Iterator[Advance]:
        yield lambda done, note: None


QUIET = Progress()


class Pace:
    """How far a bar has come, and how long it has left. Going backwards begins a new pass."""

    def __init__(self, total: float | None, clock: Callable[[], float] = time.monotonic) -> None:
        self.total, self.clock, self.began, self.note = total, clock, clock(), ""
        self.first = self.last = (self.began, 0.0)
        """When this pass began, and when it last moved, each with how much was done."""

    def advance(self, done: float, note: str) -> None:
        self.note = note
        if done < self.last[1] or not done:
            self.first = self.last = self.clock(), done
        elif done > self.last[1]:
            self.last = self.clock(), done

    def __str__(self) -> str:
        (start, before), (moved, done), now = self.first, self.last, self.clock()
        parts = [f"{timedelta(seconds=round(now - self.began))} so far", self.note]
        if self.total and done:
            parts.append(f"{done / self.total:.0%}")
        if self.total and done > before:
            left = (moved - start) / (done - before) * (self.total - done) - (now - moved)
            parts += [f"about {timedelta(seconds=round(left))} left"] * (left >= 1)
        return ", ".join(filter(None, parts))
