"""What the commands share: their usual arguments, and printing.

Results go to standard output, and bars and errors to standard error.
"""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Annotated, Any

import typer
from rich import progress as bars
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from vista.config.load import Config
from vista.errors import printable
from vista.progress import Advance, Pace, Progress
from vista.store.versioning.workspace import Workspace
from vista.timetable import ticking

Logs = Annotated[
    list[str],
    typer.Argument(
        help="Files, folders, globs or tables, local or in a cloud; or kafka:// topics."
    ),
]
Root = Annotated[str, typer.Option("--workspace", "-w", help="A folder or an s3:// URI.")]
Recipe = Annotated[
    str | None, typer.Option("--config", "-c", help="A YAML file, or a bundled recipe's name.")
]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change one setting.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Store = Annotated[
    list[str] | None,
    typer.Option(metavar="URL[,URL...]", help="A primary and its replicas. Repeat for each shard."),
]


def opened(
    root: str, recipe: str | None, overrides: list[str] | None, **delivery: object
) -> tuple[Workspace, Config]:
    """`delivery` holds the flags that stand for that section's keys."""
    workspace = Workspace.at(root)
    flags = [(f"delivery.{key}", value) for key, value in delivery.items() if value]
    return workspace, workspace.config(recipe, [*(overrides or ()), *flags])


class _Console(Console):
    def render_str(self, text: str, **options: Any) -> Text:
        return super().render_str(printable(text), **options)


# Ids and paths are the user's own text, so nothing in them is markup, and no line is folded.
_console = partial(_Console, markup=False, highlight=False, emoji=False, soft_wrap=True)
out, err = _console(), _console(stderr=True)
LINE_SECONDS = 15.0


class Terminal(Progress):
    def __init__(self, *, aside: bool = False) -> None:
        """`aside` leaves standard output free for JSON."""
        self.console = err if aside else out

    def say(self, line: str) -> None:
        self.console.print(line)

    warn = say

    @contextmanager
    def bar(self, title: str, total: float | None = None) -> Iterator[Advance]:
        """A terminal gets a bar. A job's log gets a line now and then."""
        console, pace = self.console if self.console.is_terminal else err, Pace(total)
        if not console.is_terminal:
            with ticking(LINE_SECONDS, lambda: err.print(f"{title}: {pace}")):
                yield pace.advance
            return
        told = bars.TextColumn("{task.fields[pace]}", markup=False)
        columns = bars.TextColumn(title), bars.BarColumn(24), told
        with bars.Progress(*columns, console=console, transient=True) as live:
            task = live.add_task("", total=total, pace=pace)

            def advance(done: float, note: str) -> None:
                pace.advance(done, note)
                live.update(task, completed=done)

            yield advance


def print_table(names: Iterable[str], figures: Iterable[str], rows: Iterable[Sequence]) -> None:
    """Columns of `names`, and then of `figures`. A cell is text, a float, or None for no figure."""
    table = Table(*names, *(Column(each, justify="right") for each in figures), box=None)
    for row in rows:
        cells = ("-" if cell is None else cell for cell in row)
        table.add_row(*(f"{cell:.4f}" if isinstance(cell, float) else cell for cell in cells))
    # To fit the terminal, Rich would cut figures short. On a dumb one it needs both sizes.
    _console(width=1 << 16, height=1 << 16).print(table)


def print_metrics(
    metrics: Mapping[str, Any], title: str | None = None, brief: bool = False
) -> None:
    """`brief` leaves out the groups of users, and the sentences."""
    from vista.data.metrics import tables_of

    (tables, notes), lists = tables_of(metrics), next(iter(metrics.values())).lists
    if title:
        out.print(title)
    for headers, rows in tables[:-1] if brief and lists else tables:
        print_table(headers[:1], headers[1:], rows)
    if not brief:
        for line in (*notes, *(lists.verdicts() if lists else ())):
            out.print(line)


def print_model(model: Any, start: str = "On") -> None:
    """Its figures from training."""
    print_metrics(model.metrics, f"{start} {model.held_out}, which were held out:")


def print_json(content: object) -> None:
    print(json.dumps(content, indent=2))
