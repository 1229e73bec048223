"""The commands. Each imports its step late, so that `--help` and a bad setting are instant."""

import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from importlib.metadata import version
from typing import TYPE_CHECKING, Annotated, get_args

import typer

from vista.cli.common import (
    AsJson,
    Logs,
    Overrides,
    Recipe,
    Root,
    Terminal,
    opened,
    out,
    print_json,
    print_metrics,
    print_model,
    print_table,
)
from vista.config.load import load_config, parse_yaml
from vista.config.model import Architecture
from vista.errors import VistaError
from vista.files import Location

if TYPE_CHECKING:
    from vista.platform.analysis.compare import Result

app = typer.Typer(
    help="Rank items from users' lifelong histories at a fixed serving cost.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


@app.callback(invoke_without_command=True)
def _version(
    wanted: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    if wanted:
        out.print(f"vista {version('vista-recsys')}")
        raise typer.Exit


_DEMO = [("train", "epochs", 3), ("train", "minutes", 1.2)]
"""These keep the demo under two minutes, at some cost in quality."""
_DEMO += [("train", "workers", 1), ("summarize", "actors", 1)]  # Or so small a job would skip Ray.


@app.command()
def demo(
    root: Annotated[
        str | None, typer.Option("--workspace", "-w", help="Keep the result here.")
    ] = None,
    recipe: Recipe = None,
    overrides: Overrides = None,
) -> None:
    """Train briefly on sample data, serve the result, and recommend for one user over HTTP."""
    with ExitStack() as stack:
        root = root or stack.enter_context(tempfile.TemporaryDirectory(prefix="vista-demo-"))
        workspace, config = opened(root, recipe, overrides)
        own = [f"{s}.{k}={v}" for s, k, v in _DEMO if k not in getattr(config, s).model_fields_set]
        config = workspace.config(recipe, [*(overrides or ()), *own])
        from vista.platform.demo import demo

        result = demo(workspace, config, Terminal())
    print_metrics(result.metrics, "On the held-out events:", brief=True)
    out.print(f"Top titles for user {result.user}, from POST {result.url}/v1/recommend:")
    for title, probability in result.top:
        out.print(f"  {probability:.3f}  {title}")


@app.command()
def run(
    logs: Logs,
    root: Root,
    test: Annotated[
        list[str] | None,
        typer.Option(help="Later events to evaluate the snapshot on, at the end."),
    ] = None,
    recipe: Recipe = None,
    overrides: Overrides = None,
) -> None:
    """Prepare, train, evaluate and summarize."""
    workspace, config = opened(root, recipe, overrides)
    from vista.data.logs.discover import find_files
    from vista.platform.run import run

    if test:
        find_files(test)
    print_model(run(logs, workspace, config, Terminal()))
    if test:
        evaluate(root, test, None, False, recipe, overrides)


@app.command()
def inspect(
    logs: Logs,
    root: Annotated[
        str | None, typer.Option("--workspace", "-w", help="Read it as this workspace would.")
    ] = None,
    recipe: Recipe = None,
    overrides: Overrides = None,
) -> None:
    """Show how a log would be read, from its first rows. Nothing is written."""
    workspace, config = (
        opened(root, recipe, overrides)
        if root
        else (None, load_config(None, recipe, overrides or ()))
    )
    from vista.platform.prepare.inspect import inspect

    found = inspect(logs, config, workspace)
    out.print("\n".join(found.reading))
    if found.events:
        out.print("\nSome events, as they are understood:")
        print_table(found.events[0], (), (list(event.values()) for event in found.events))
    out.print("\n".join(["\nDoubts:", *found.doubts]) if found.doubts else "\nThere are no doubts.")


@app.command()
def prepare(
    root: Root,
    logs: Annotated[
        list[str] | None,
        typer.Argument(
            help="Files, folders, globs or tables, local or in a cloud; or kafka:// topics. "
            "With none, only the item and user tables are read again."
        ),
    ] = None,
    remove: Annotated[
        bool, typer.Option("--remove", help="Take these logs' events out again.")
    ] = False,
    recipe: Recipe = None,
    overrides: Overrides = None,
) -> None:
    """Read logs into per-user histories. New files are appended; known ones are skipped."""
    workspace, config = opened(root, recipe, overrides)
    from vista.platform.prepare.step import prepare

    prepare(logs or None, workspace, config, Terminal(), remove=remove)


@app.command()
def train(
    root: Root,
    logs: Annotated[
        list[str] | None, typer.Argument(help="Logs or topics to prepare first.")
    ] = None,
    online: Annotated[
        bool, typer.Option("--online", help="Continue the published model on the new events only.")
    ] = False,
    if_better: Annotated[
        bool, typer.Option("--if-better", help="Hold the model back if it is worse than the last.")
    ] = False,
    recipe: Recipe = None,
    overrides: Overrides = None,
) -> None:
    """Train, or resume an interrupted run, and publish a model."""
    workspace, config = opened(root, recipe, overrides)
    from vista.platform.cluster.connect import one_cluster
    from vista.platform.prepare.step import prepare
    from vista.platform.train.online import train_online
    from vista.platform.train.step import train

    with one_cluster():
        if logs:
            # The other settings are remembered only with a model that is published.
            reading = {"data": config.data, "kafka": config.kafka}
            prepare(logs, workspace, workspace.config().model_copy(update=reading), Terminal())
        step = train_online if online else partial(train, if_better=if_better)
        model = step(workspace, config, Terminal())
    if model:
        print_model(model)


@app.command()
def evaluate(
    root: Root,
    rows: Annotated[
        list[str] | None, typer.Argument(help="Later events, to judge the snapshot on instead.")
    ] = None,
    lists: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help="Another system's user_id, rank and item_id."),
    ] = None,
    as_json: AsJson = False,
    recipe: Recipe = None,
    overrides: Overrides = None,
) -> None:
    """Print metrics beside the baselines', on the held-out events or on later ones."""
    workspace, config = opened(root, recipe, overrides)
    from vista.platform.evaluate.step import evaluate

    metrics = evaluate(workspace, config, Terminal(aside=as_json), rows or (), lists or ())
    if as_json:
        print_json({task: each.flat() for task, each in metrics.items()})
    else:
        print_metrics(metrics)


@app.command()
def score(
    rows: Annotated[
        list[str], typer.Argument(help="Files, folders or globs, local or in a cloud.")
    ],
    root: Root,
    destination: Annotated[str, typer.Option("--out", help="The Parquet file to write.")],
    recipe: Recipe = None,
    overrides: Overrides = None,
) -> None:
    """Score rows from the current snapshot: one row out per row in, in order."""
    workspace, config = opened(root, recipe, overrides)
    from vista.platform.scoring.step import score

    score(rows, workspace, destination, config, Terminal())


@app.command()
def recommend(
    root: Root,
    destination: Annotated[str, typer.Option("--out", help="The Parquet file to write.")],
    users: Annotated[
        list[str] | None, typer.Argument(help="Files of users. Without any, every user.")
    ] = None,
    top: Annotated[int, typer.Option(min=1, max=1000, help="Items in each list.")] = 10,
    seen: Annotated[
        str | None,
        typer.Option(
            metavar="exclude|allow|only",
            help="Whether a list may, or must, repeat items from the user's history. "
            "By default it may only if the log's users often come back to items.",
        ),
    ] = None,
    where: Annotated[
        str | None, typer.Option(metavar="YAML", help="A filter, such as '{in_stock: true}'.")
    ] = None,
    objective: Annotated[
        str | None, typer.Option(metavar="YAML", help="Tasks' weights: '{buy: 5, dislike: -3}'.")
    ] = None,
    offset: Annotated[int, typer.Option(help="Begin after so many items of each list.")] = 0,
    items: Annotated[
        str | None, typer.Option(metavar="YAML", help=r"List only these: '\[a, b, c]'.")
    ] = None,
    exclude: Annotated[
        str | None, typer.Option(metavar="YAML", help=r"Leave these out: '\[a, b, c]'.")
    ] = None,
    at_most: Annotated[
        str | None, typer.Option(metavar="YAML", help="Items that may share a value: '{brand: 2}'.")
    ] = None,
    boost: Annotated[
        str | None,
        typer.Option(metavar="YAML", help=r"Multiply odds: '\[{where: {brand: ours}, by: 1.5}]'."),
    ] = None,
    explain: Annotated[
        bool, typer.Option("--explain", help="Add the user's own items that raised each one most.")
    ] = False,
    together: Annotated[
        bool, typer.Option("--together", help="In place of users' lists, what goes with each item.")
    ] = False,
    recipe: Recipe = None,
    overrides: Overrides = None,
) -> None:
    """Write each user's best items from the whole catalogue."""
    workspace, config = opened(root, recipe, overrides)
    from vista.platform.scoring.step import recommend

    wanted = {"top_k": top, "seen": seen, "offset": offset, "explain": explain or None}
    texts = {"where": where, "objective": objective, "at_most": at_most, "boost": boost}
    for name, text in (texts | {"items": items, "exclude": exclude}).items():
        if text is not None:
            wanted[name] = parse_yaml(text, f"--{name.replace('_', '-')}", name not in texts)
    recommend(users or (), workspace, destination, wanted, config, Terminal(), together)


@app.command()
def status(
    root: Root, as_json: AsJson = False, recipe: Recipe = None, overrides: Overrides = None
) -> None:
    """Show what a workspace holds."""
    workspace, _ = opened(root, recipe, overrides)
    from vista.platform.admin.status import status

    facts = status(workspace)
    if as_json:
        print_json(facts)
        return
    set_aside, *_ = map(facts.pop, ("set_aside", "metrics", "live"))
    for key, value in facts.items():
        if value or key in ("events", "rejected", "model_version", "snapshot_id"):
            out.print(f"{key.replace('_', ' '):24}{_plainly(value)}")
    for source, problem in set_aside.items():
        out.print(f"{'set aside':24}{source}: {problem}")
    if facts["held_model"]:
        out.print(f"{'':24}`vista promote` publishes the held model all the same.")
    if model := workspace.current("models"):
        from vista.store.live import Live
        from vista.store.models.manifests import ModelManifest

        print_model(
            ModelManifest.read(model), f"When it was trained, model {model.name} had this on"
        )
        out.print("\n".join(["", *Live.of(workspace).lines()]))


@app.command()
def generate(
    destination: Annotated[str, typer.Argument(metavar="FILE", help="A .parquet or .csv file.")],
    events: Annotated[int, typer.Option(min=1)] = 100_000,
    users: Annotated[int | None, typer.Option(min=1, help="Unset: one per 100 events.")] = None,
    items: Annotated[int, typer.Option(min=1)] = 10_000,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace FILE.")] = False,
) -> None:
    """Write a synthetic labelled log of any size."""
    from vista.data.synthetic import write_log

    file, sizes = Location.of(destination), (events, users or max(events // 100, 1), items)
    if overwrite or not file.exists():
        write_log(file, *sizes, seed)
    else:
        # The same command may be run again, since that loses nothing.
        with tempfile.TemporaryDirectory(prefix="vista-generate-") as folder:
            write_log(again := Location.of(folder) / file.name, *sizes, seed)
            if not file.is_file() or again.sha256() != file.sha256():
                raise VistaError(f"{destination} exists. Name another file, or pass --overwrite.")
    out.print(f"Wrote {events:,} events to {destination}.")


@app.command()
def doctor() -> None:
    """Check the installation."""
    from vista.platform.admin.doctor import examine

    broken = False
    for mark, name, detail in examine():
        out.print(f"{mark:8}{name:11}{detail}")
        broken |= mark == "FAILED"
    if broken:
        raise typer.Exit(1)


def _plainly(value: object) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key.replace('_', ' ')}: {each}" for key, each in value.items())
    if isinstance(value, list):
        return ", ".join(value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:,}" if isinstance(value, int) else str(value or "none")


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
    from vista.platform.analysis.compare import compare

    names = [name.strip() for name in models.split(",")]
    results = compare(logs or (), workspace, config, names, history, Terminal(aside=as_json))
    if as_json:
        print_json({name: each.plain() for name, each in results.items()})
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
    from vista.platform.analysis.report.step import report

    report(workspace, destination, config, Terminal())


@app.command()
def export(
    root: Root,
    destination: Annotated[str, typer.Option("--out", help="A new folder to write.")],
) -> None:
    """Write the ranker as ONNX, with its inputs described, to serve from another language."""
    workspace, _ = opened(root, None, None)
    from vista.platform.scoring.export import export

    export(workspace, destination, Terminal())


def _print_comparison(results: Mapping[str, "Result"]) -> None:
    from vista.platform.analysis.compare import CANDIDATES

    rows = []
    for name, result in results.items():
        cost = result.cost
        costs = [f"{cost.milliseconds:.2f}", f"{cost.events_read:,}", f"{cost.bytes_per_user:,}"]
        for row, (task, figures) in enumerate(result.metrics.items()):
            values = [figures.auc, figures.gauc, figures.ne]
            values += [figures.ndcg, figures.recall, figures.coverage]
            rows.append(["" if row else name, task, *values, *(() if row else costs)])
    quality = ["AUC", "GAUC", "NE", "NDCG@10", "recall@10", "coverage"]
    print_table(["model", "task"], [*quality, "ms", "events read", "bytes/user"], rows)
    out.print("Quality is on the held-out events.")
    if (first := next(iter(result.metrics.values()))).popular_ndcg is not None:
        out.print(
            f"Recent popularity's lists have NDCG@10 {first.popular_ndcg:.4f}, "
            f"recall@10 {first.popular_recall:.4f} and coverage {first.popular_coverage:.4f}."
        )
    out.print(
        f"Cost is that of ranking {CANDIDATES} items on one thread, "
        f"for a user with {cost.history:,} events."
    )
    if cost.events_counted:
        out.print("Every model also has decayed sums over all of them.")
