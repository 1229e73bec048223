"""The arguments that several commands take."""

from typing import Annotated

import typer

from vista.config.load import Config
from vista.store.workspace import Workspace

Logs = Annotated[
    list[str], typer.Argument(help="Files, folders or globs, local or s3://; or kafka:// topics.")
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
