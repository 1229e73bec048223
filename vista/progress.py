"""How a step tells its caller what it is doing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Advance = Callable[[float, str], None]
"""Takes how much is done, and a short note to show beside it."""


class Progress:
    """Says nothing. The command line has a subclass that prints."""

    def say(self, line: str) -> None:
        """A result or a notice."""

    @contextmanager
    def bar(self, title: str, total: float | None = None) -> Iterator[Advance]:
        yield lambda done, note: None


QUIET = Progress()
