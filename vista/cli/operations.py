"""The commands that keep a ranker running: `summarize`, `serve` and those around them."""

import threading
from typing import Annotated

import typer

from vista.cli.common import Overrides, Recipe, Root, Store, Terminal, opened, out
from vista.errors import VistaError

app = typer.Typer()

BARE = "default"
"""What `main` puts after an `--every` that has no value."""


@app.command()
def summarize(
    root: Root,
    every: Annotated[
        str | None,
        typer.Option(
            metavar="[2h|CRON]", help="Keep refreshing. Bare, it is summarize.every: 2h at first."
        ),
    ] = None,
    once: Annotated[
        bool, typer.Option("--once", help="One round of --every, for an outside scheduler.")
    ] = False,
    as_of: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TIME", help="Backfill the snapshot of that time; with --every, later ones too."
        ),
    ] = None,
    full: Annotated[
        bool, typer.Option("--full", help="Reuse nothing of the last snapshot.")
    ] = False,
    recipe: Recipe = None,
    overrides: Overrides = None,
) -> None:
    """Write and publish a snapshot of every user's summary."""
    if full + once + bool(every or as_of) > 1:
        raise VistaError("--full and --once go neither together nor with --every or --as-of.")
    if every not in (None, BARE):
        overrides = [*(overrides or ()), f"summarize.every={every}"]
    workspace, config = opened(root, recipe, overrides)
    if as_of:
        from vista.platform.batch_summarize.step import backfill

        backfill(workspace, as_of, every and config.summarize.every, config, Terminal())
    elif every or once:
        from vista.platform.schedule import run_once, run_schedule

        if once:
            run_once(workspace, config, Terminal())
        else:
            run_schedule(workspace, lambda: opened(root, recipe, overrides)[1], Terminal())
    else:
        from vista.platform.batch_summarize.step import summarize

        summarize(workspace, config, Terminal(), full=full)


@app.command()
def serve(
    root: Root,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=1, max=65535)] = 8000,
    store: Store = None,
    detach: Annotated[
        bool, typer.Option("--detach", help="Leave it running on the cluster in RAY_ADDRESS.")
    ] = False,
    stop: Annotated[bool, typer.Option("--stop", help="End what --detach left running.")] = False,
    unguarded: Annotated[
        bool, typer.Option("--open", help="Listen beyond loopback with no API key.")
    ] = False,
    page: Annotated[bool, typer.Option("--page", help="Offer a page for trying lists.")] = False,
    recipe: Recipe = None,
    overrides: Overrides = None,
) -> None:
    """Rank over HTTP until stopped. New snapshots are picked up as they are published."""
    overrides = [*(overrides or ()), *["serve.open=true"] * unguarded, *["serve.page=true"] * page]
    workspace, config = opened(root, recipe, overrides, store=store)
    from vista.platform.serve.step import serving, stop_serving

    if stop:
        stop_serving(workspace, Terminal())
        return
    with serving(workspace, config, host, port, Terminal(), detach=detach) as url:
        ender = "`vista serve --stop`" if detach else "Ctrl-C"
        out.print(
            f"Serving {url}/v1/score and /v1/recommend. Docs are at {url}/docs. {ender} stops it."
        )
        if config.serve.page:
            out.print(f"Try lists at {url}/page.")
        if not detach:
            threading.Event().wait()


@app.command()
def rollback(
    root: Root,
    to: Annotated[
        str | None, typer.Option(metavar="SNAPSHOT", help="Unset: the one before the current.")
    ] = None,
    release: Annotated[bool, typer.Option("--release", help="End the hold.")] = False,
    recipe: Recipe = None,
    overrides: Overrides = None,
) -> None:
    """Return to the previous snapshot and its model, and hold them until released."""
    if release and to:
        raise VistaError("Give --to or --release, not both.")
    workspace, config = opened(root, recipe, overrides)
    from vista.platform.admin import rollback

    if release:
        rollback.release(workspace, Terminal())
    else:
        rollback.rollback(workspace, config, to, Terminal())


@app.command()
def promote(
    root: Root,
    model: Annotated[str | None, typer.Argument(help="Unset: the one that is held back.")] = None,
) -> None:
    """Publish the model that was held back, or another that is stored."""
    from vista.platform.admin.promote import promote

    promote(opened(root, None, None)[0], model, Terminal())


@app.command()
def deliver(
    root: Root,
    store: Store = None,
    region: Annotated[str | None, typer.Option(help="Names the Kafka consumer group.")] = None,
    load: Annotated[
        bool, typer.Option("--load", help="Write the whole current snapshot, and exit.")
    ] = False,
    recipe: Recipe = None,
    overrides: Overrides = None,
) -> None:
    """Keep a Valkey or Redis store filled with the published summaries."""
    workspace, config = opened(root, recipe, overrides, store=store, region=region)
    from vista.platform.delivery import step

    (step.load if load else step.deliver)(workspace, config, Terminal())


@app.command()
def forget(
    users: Annotated[list[str], typer.Argument(metavar="USER...")],
    root: Root,
    store: Store = None,
    recipe: Recipe = None,
    overrides: Overrides = None,
) -> None:
    """Remove users from histories, snapshots and the key-value store, and keep them out."""
    workspace, config = opened(root, recipe, overrides, store=store)
    from vista.platform.admin.forget import forget

    forget(users, workspace, config, Terminal())


@app.command()
def submit(
    command: Annotated[list[str], typer.Argument(metavar="-- COMMAND...")],
    address: Annotated[
        str, typer.Option(envvar="RAY_API_SERVER_ADDRESS", help="Such as http://HEAD:8265.")
    ],
    detach: Annotated[bool, typer.Option("--detach", help="Return once it has begun.")] = False,
    token_file: Annotated[
        str | None, typer.Option(help="The cluster's token. Unset: where Ray looks for it.")
    ] = None,
) -> None:
    """Run any other command as a Ray job, and exit with its status."""
    from vista.platform.cluster.submit import submit

    def write(text: str) -> None:
        print(text, end="", flush=True)

    raise typer.Exit(
        submit(address, command, write, Terminal(aside=True), detach=detach, token_file=token_file)
    )
