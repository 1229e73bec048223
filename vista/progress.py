"""How a step tells its caller what it is doing."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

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


RELAY_SECONDS = 0.25


class ProgressQueue:
    """Holds training workers' progress for the driver. Its actor imports only this file."""

    def __init__(self) -> None:
        self.done, self.note = 0.0, "starting the workers"
        self.lines: list[tuple[str, bool]] = []

    def advance(self, done: float, note: str) -> None:
        self.done, self.note = done, note

    def say(self, line: str, warning: bool) -> None:
        self.lines.append((line, warning))

    def take(self) -> tuple[float, str, list[tuple[str, bool]]]:
        lines, self.lines = self.lines, []
        return self.done, self.note, lines
