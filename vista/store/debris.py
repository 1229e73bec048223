"""Remove what commands that were killed left behind, and nothing that a live one still needs."""

import os
import time
from contextlib import suppress

from vista.files import TEMPORARY, Location
from vista.store.drafting import remove_draft
from vista.store.formats import MANIFEST
from vista.store.workspace import Kind, Workspace

STALE_SECONDS = 600.0
"""No small file takes this long to write, and no probe this long to be looked for."""


def clear_data_debris(workspace: Workspace) -> None:
    """A `prepare` that began before the current version was published can no longer publish."""
    current = workspace.pointer("data").version or ""
    for draft in _older_drafts(workspace, "data"):
        remove_draft(draft)
    for inbox in workspace.versions("inbox"):
        if inbox.name < current:
            inbox.remove()
    clear_half_written(workspace)


def clear_training_debris(workspace: Workspace) -> None:
    """Only the last run can be resumed or publish, so what the others have written is of no use."""
    for draft in _older_drafts(workspace, "models") + _older_drafts(workspace, "runs"):
        draft.remove()
    current = workspace.pointer("runs").version or ""
    for run in workspace.versions("runs"):
        if run.name < current:
            for name in ("checkpoints", "ray"):
                (run / name).remove()
    clear_half_written(workspace)


def _older_drafts(workspace: Workspace, kind: Kind) -> list[Location]:
    current = workspace.pointer(kind).version or ""
    older = (folder for folder in workspace.versions(kind) if folder.name < current)
    return [folder for folder in older if not (folder / MANIFEST).is_file()]


def clear_half_written(workspace: Workspace) -> None:
    """Those inside a draft go with it, and S3 shows none."""
    if not workspace.root.is_local:
        return
    names = ("data", "rejects", "runs", "models", "snapshots", "claims")
    folders = [workspace.root, *(workspace.root / name for name in names)]
    for file in (f for folder in folders + workspace.versions("runs") for f in folder.children()):
        with suppress(FileNotFoundError):
            if file.name.endswith(TEMPORARY) and (
                os.stat(file.path).st_mtime < time.time() - STALE_SECONDS
            ):
                file.remove()
