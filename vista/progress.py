"""How a step tells its caller what it is doing."""

import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from vista.errors import printable

Advance = Callable[[float, str], None]
"""Takes how much is done, and a short note to show beside it."""


class Progress:
    """Says nothing but warnings. The command line and notebooks have subclasses that print."""

    def say(self, line: str) -> None:
        """A result or a notice."""

    def warn(self, line: str) -> None:
        """Something was left out or done another way, and even a program's author should know."""
        warnings.warn(printable(line), stacklevel=2)

    @contextmanager
    def bar(self, title: str, total: float | None = None) -> Iterator[Advance]:
        yield lambda done, note: None


QUIET = Progress()


class Cell(Progress):
    """For a caller in Python. A notebook gets the lines, and under them one that `draw` rewrites.

    Rich's bars would need ipywidgets there. `reword` is applied to lines and warnings.
    """

    def __init__(self, reword: Callable[[str], str]) -> None:
        ipython = sys.modules.get("IPython")
        self.in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
        self.reword, self.width, self.lock = reword, 0, threading.Lock()
        self.bars: dict[Pace, str] = {}

    def say(self, line: str) -> None:
        self.draw(f"{printable(self.reword(line))}\n")

    def warn(self, line: str) -> None:
        self.draw("")
        warnings.warn(printable(self.reword(line)), stacklevel=2)
        if self.in_notebook:
            sys.stderr.flush()  # Or it would land after the next bar, and leave that standing.

    @contextmanager
    def bar(self, title: str, total: float | None = None) -> Iterator[Advance]:
        self.bars[pace := Pace(total)] = title
        try:
            self.draw()
            yield pace.advance
        finally:
            del self.bars[pace]
            self.draw()

    def draw(self, text: str | None = None) -> None:
        """Replace the last line with `text`, or else with the open bars."""
        with self.lock:
            bars = "; ".join(f"{title}: {pace}" for pace, title in list(self.bars.items()))
            blank = f"\r{' ' * self.width}\r" if self.width else ""
            self.width = len(bars) if text is None else 0
            if self.in_notebook:
                print(blank + (bars if text is None else text), end="", flush=True)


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
            if left >= 1:
                parts.append(f"about {timedelta(seconds=round(left))} left")
        return ", ".join(filter(None, parts))
