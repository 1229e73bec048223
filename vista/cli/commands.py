"""The commands. Each imports its step late, so that `--help` and a bad setting are instant."""

import json
import tempfile
import threading
from contextlib import ExitStack
from typing import Annotated

import typer

from vista.cli.output import Terminal, out, print_metrics
from vista.config.load import Config
from vista.files import Location
from vista.store.workspace import Workspace

app = typer.Typer(
    help="Rank items from users' lifelong histories at a fixed serving cost.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

Logs = Annotated[list[str], typer.Argument(help="Files, folders or globs, local or s3://.")]
Root = Annotated[str, typer.Option("--workspace", "-w", help="A folder or an s3:// URI.")]
Recipe = Annotated[
    str | None, typer.Option("--config", "-c", help="A YAML file, or a bundled recipe's name.")
]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change one setting.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]

_VALIDATION = "On the held-out events:"


def _open(root: str, recipe: str | None, overrides: list[str] | None) -> tuple[Workspace, Config]:
    workspace = Workspace.at(root)
    return workspace, workspace.config(recipe, overrides or ())


@app.command()
def demo(
    root: Annotated[
        str | None, typer.Option("--workspace", "-w", help="Keep the result here.")
    ] = None,
    recipe: Recipe = None,
    overrides: Overrides = None,
) -> None:
    """Train on sample data, serve the result, and rank for one user over HTTP."""
    with ExitStack() as stack:
        root = root or stack.enter_context(tempfile.TemporaryDirectory(prefix="vista-demo-"))
        workspace, config = _open(root, recipe, overrides)
        from vista.platform.demo import demo

        result = demo(workspace, config, Terminal())
    print_metrics(_VALIDATION, result.metrics)
    out.print(f"Top titles for user {result.user}, from POST {result.url}/v1/score:")
    for title, probability in result.top:
        out.print(f"  {probability:.3f}  {title}")


@app.command()
def run(
    logs: Logs,
    root: Root,
    test: Annotated[
        list[str] | None,
        typer.Option(help="Labelled rows to evaluate the snapshot on, at the end."),
    ] = None,
    recipe: Recipe = None,
    overrides: Overrides = None,
) -> None:
    """Prepare, train, evaluate and summarize."""
    workspace, config = _open(root, recipe, overrides)
    from vista.data.logs import find_files
    from vista.platform.run import run

    if test:
        find_files(test)
    print_metrics(_VALIDATION, run(logs, workspace, config, Terminal()).metrics)
    if test:
        evaluate(root, test, False, recipe, overrides)


@app.command()
def prepare(logs: Logs, root: Root, recipe: Recipe = None, overrides: Overrides = None) -> None:
    """Read logs into per-user histories. New files are appended; known ones are skipped."""
    workspace, config = _open(root, recipe, overrides)
    from vista.platform.prepare.step import prepare

    prepare(logs, workspace, config, Terminal())


@app.command()
def train(root: Root, recipe: Recipe = None, overrides: Overrides = None) -> None:
    """Train, or resume an interrupted run, and publish a model."""
    workspace, config = _open(root, recipe, overrides)
    from vista.platform.train.step import train

    print_metrics(_VALIDATION, train(workspace, config, Terminal()).metrics)


@app.command()
def evaluate(
    root: Root,
    rows: Annotated[
        list[str] | None, typer.Argument(help="Labelled rows to score from the snapshot instead.")
    ] = None,
    as_json: AsJson = False,
    recipe: Recipe = None,
    overrides: Overrides = None,
) -> None:
    """Print metrics on the held-out events."""
    workspace, config = _open(root, recipe, overrides)
    from vista.platform.scoring.step import evaluate_rows
    from vista.platform.train.evaluate import evaluate

    terminal = Terminal(aside=as_json)
    if rows:
        metrics = evaluate_rows(rows, workspace, config, terminal)
    else:
        metrics = evaluate(workspace, config, terminal)
    if as_json:
        print(json.dumps({task: dict(figures) for task, figures in metrics.items()}, indent=2))
    else:
        print_metrics(f"On {', '.join(rows)}:" if rows else _VALIDATION, metrics)


@app.command()
def summarize(
    root: Root,
    full: Annotated[
        bool, typer.Option("--full", help="Reuse nothing of the last snapshot.")
    ] = False,
    recipe: Recipe = None,
    overrides: Overrides = None,
) -> None:
    """Write and publish a snapshot of every user's summary."""
    workspace, config = _open(root, recipe, overrides)
    from vista.platform.batch_summarize.step import summarize

    summarize(workspace, config, Terminal(), full=full)


@app.command()
def score(
    rows: Logs,
    root: Root,
    destination: Annotated[str, typer.Option("--out", help="The Parquet file to write.")],
    recipe: Recipe = None,
    overrides: Overrides = None,
) -> None:
    """Score rows from the current snapshot: one row out per row in, in order."""
    workspace, config = _open(root, recipe, overrides)
    from vista.platform.scoring.step import score

    score(rows, workspace, destination, config, Terminal())


@app.command()
def serve(
    root: Root,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=1, max=65535)] = 8000,
    recipe: Recipe = None,
    overrides: Overrides = None,
) -> None:
    """Rank over HTTP until stopped. New snapshots are picked up as they are published."""
    workspace, config = _open(root, recipe, overrides)
    from vista.platform.serve.step import serving

    with serving(workspace, config, host, port, Terminal()) as url:
        out.print(f"Serving {url}/v1/score. Docs are at {url}/docs. Ctrl-C stops it.")
        threading.Event().wait()


@app.command()
def status(
    root: Root, as_json: AsJson = False, recipe: Recipe = None, overrides: Overrides = None
) -> None:
    """Show what a workspace holds."""
    workspace, _ = _open(root, recipe, overrides)
    from vista.platform.status import status

    facts = status(workspace)
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    metrics = facts.pop("metrics")
    facts["tasks"] = ", ".join(facts["tasks"])
    for key, value in facts.items():
        text = f"{value:,}" if isinstance(value, int) else value or "none"
        out.print(f"{key.replace('_', ' '):24}{text}")
    if metrics:
        print_metrics(_VALIDATION, metrics)


@app.command()
def generate(
    destination: Annotated[str, typer.Argument(metavar="FILE", help="A .parquet or .csv file.")],
    events: Annotated[int, typer.Option(min=1)] = 100_000,
    users: Annotated[int | None, typer.Option(min=1, help="Unset: one per 100 events.")] = None,
    items: Annotated[int, typer.Option(min=1)] = 10_000,
    seed: Annotated[int, typer.Option(min=0)] = 0,
) -> None:
    """Write a synthetic labelled log of any size."""
    from vista.data.synthetic import write_log

    write_log(Location.of(destination), events, users or max(events // 100, 1), items, seed)
    out.print(f"Wrote {events:,} events to {destination}.")


@app.command()
def doctor() -> None:
    """Check the installation."""
    from vista.platform.doctor import examine

    broken = False
    for finding in examine():
        mark = "ok" if finding.works else "FAILED" if finding.needed else "absent"
        out.print(f"{mark:8}{finding.name:11}{finding.detail}")
        broken |= finding.needed and not finding.works
    if broken:
        raise typer.Exit(1)
