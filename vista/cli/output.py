"""Printing: results go to standard output, bars and errors to standard error."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from rich import progress as bars
from rich.console import Console
from rich.table import Table

from vista.progress import Advance, Progress

# Ids and paths are the user's own text, so nothing in them is markup, and no line is folded.
out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


class Terminal(Progress):
    def __init__(self, *, aside: bool = False) -> None:
        """`aside` leaves standard output free for JSON."""
        self.console = err if aside else out

    def say(self, line: str) -> None:
        self.console.print(line)

    warn = say

    @contextmanager
    def bar(self, title: str, total: float | None = None) -> Iterator[Advance]:
        columns = bars.TextColumn(title), bars.BarColumn(24), bars.TimeElapsedColumn()
        note = bars.TextColumn("{task.description}", markup=False)
        console = self.console if self.console.is_terminal else err
        with bars.Progress(
            *columns, note, console=console, transient=True, disable=not console.is_terminal
        ) as live:
            # Never quite finished, or its clock would stop when the first epoch does.
            task = live.add_task("", total=total and total * 1.000001)
            yield lambda done, text: live.update(task, completed=done, description=text)


def print_metrics(title: str, metrics: Mapping[str, Any]) -> None:
    names = {"auc": "AUC", "gauc": "GAUC", "ne": "NE", "log_loss": "log loss"}
    names["calibration"] = "calibration"
    table = Table("task", box=None)
    for header in ("rows", *names.values()):
        table.add_column(header, justify="right")
    for task, figures in metrics.items():
        values = dict(figures)
        cells = ["-" if values[key] is None else f"{values[key]:.4f}" for key in names]
        table.add_row(task, f"{values['rows']:,}", *cells)
    out.print(title)
    out.print(table)
