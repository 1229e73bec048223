"""The commands that examine models: `compare` and `report`."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, get_args

import typer
from rich.table import Table

from vista.cli.options import AsJson, Overrides, Recipe, Root, opened
from vista.cli.output import Terminal, out
from vista.config.model import Architecture

if TYPE_CHECKING:
    from vista.platform.compare import Result

app = typer.Typer()


@app.command()
def compare(
    root: Root,
    logs: Annotated[list[str] | None, typer.Argument(help="Logs to prepare first.")] = None,
    models: Annotated[str, typer.Option(help="Names, with commas between.")] = ",".join(
        get_args(Architecture)
    ),
    history: Annotated[int, typer.Option(min=1, help="Last events that a baseline reads.")] = 50,
    as_json: AsJson = False,
    recipe: Recipe = None,
    overrides: Overrides = None,
) -> None:
    """Train VISTA and the baselines alike, and print quality beside serving cost."""
    workspace, config = opened(root, recipe, overrides)
    from vista.platform.compare import compare

    names = [name.strip() for name in models.split(",")]
    results = compare(logs or (), workspace, config, names, history, Terminal(aside=as_json))
    if as_json:
        print(json.dumps({name: each.model_dump() for name, each in results.items()}, indent=2))
    else:
        _print_comparison(results)


@app.command()
def report(
    root: Root,
    destination: Annotated[str, typer.Option("--out", help="The HTML file to write.")],
    recipe: Recipe = None,
    overrides: Overrides = None,
) -> None:
    """Write one self-contained HTML page about the current model."""
    workspace, config = opened(root, recipe, overrides)
    from vista.platform.report.step import report

    report(workspace, destination, config, Terminal())


def _print_comparison(results: Mapping[str, "Result"]) -> None:
    from vista.platform.serving_cost import CANDIDATES

    table = Table("model", "task", box=None)
    for header in ("AUC", "GAUC", "NE", "ms", "events read", "bytes/user"):
        table.add_column(header, justify="right")
    for name, result in results.items():
        cost = result.cost
        costs = [f"{cost.milliseconds:.2f}", f"{cost.events_read:,}", f"{cost.bytes_per_user:,}"]
        for row, (task, figures) in enumerate(result.metrics.items()):
            values = figures.auc, figures.gauc, figures.ne
            quality = ["-" if value is None else f"{value:.4f}" for value in values]
            table.add_row("" if row else name, task, *quality, *(() if row else costs))
    out.print(table)
    out.print("Quality is on the held-out events.")
    out.print(
        f"Cost is that of ranking {CANDIDATES} items on one thread, "
        f"for a user with {cost.history:,} events."
    )
    if cost.events_counted:
        out.print(f"Every model also keeps and counts the last {cost.events_counted:,} of them.")
