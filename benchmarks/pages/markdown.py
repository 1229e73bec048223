"""The forms that tables and their cells take."""

from collections.abc import Iterable, Sequence

from benchmarks.quality.metrics import Estimate, lead


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |".replace("|  ", "| ") for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def number(value: float, digits: int = 3) -> str:
    """To so many significant digits, and never with an exponent."""
    places = digits - 1 - int(f"{value:.{digits - 1}e}".partition("e")[2])
    return f"{round(value, places):,.{max(places, 0)}f}"


def verdict(ours: Estimate, theirs: Iterable[Estimate]) -> str:
    """The lead over the best of `theirs`. It is a tie if its interval includes zero."""
    difference, margin = lead(ours, max(theirs, key=lambda each: each["value"]))
    word = "tie" if abs(difference) <= margin else "ahead" if difference > 0 else "behind"
    return f"{word}, {difference:+.4f} ± {margin:.4f}"
