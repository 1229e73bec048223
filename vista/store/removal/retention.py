"""Remove the versions and segments that nothing needs, and what killed commands left behind."""

import os
import time
from collections.abc import Collection
from contextlib import suppress

from vista.files import TEMPORARY, Location
from vista.progress import Progress
from vista.store.models.manifests import RunManifest
from vista.store.prepared.dataset import Dataset
from vista.store.snapshots.snapshot import SnapshotManifest
from vista.store.versioning.formats import MANIFEST, Damaged, is_version
from vista.store.versioning.lease import Lease, claimed, claimed_models
from vista.store.versioning.workspace import (
    SEGMENTS,
    Kind,
    Workspace,
    remove_draft,
    remove_finished,
)


def retain(lease: Lease, keep: int, progress: Progress) -> None:
    """Keep the last `keep` snapshots, those in use, their models, and those models' backfills."""
    workspace = lease.workspace
    # Listed while the lease is known to be ours, so none of these is a later holder's draft.
    folders = workspace.versions("snapshots")
    pointer = lease.change(lambda pointer: pointer.but(history=pointer.history[-keep:]))
    needed = {*pointer.history, pointer.version, *claimed(workspace, sweep=True)}
    if pointer.announced:
        needed.add(pointer.announced.version)
    for folder in folders:
        if folder.name not in needed:
            (folder / MANIFEST).remove()  # First, so that what a crash leaves is only a draft.
    clear_drafts(lease)
    clear_half_written(workspace)
    try:
        _prune_backfills(workspace, progress)
        _prune_models(workspace)
    except Damaged as error:
        progress.warn(f"No model is removed until this is mended or its folder deleted: {error}")


def _prune_backfills(workspace: Workspace, progress: Progress) -> None:
    """Keep the last one made for each time, by each model that is still in use."""
    backfills = {each: SnapshotManifest.read(each) for each in workspace.finished("backfills")}
    if not backfills:
        return
    models = {SnapshotManifest.read(each).model_version for each in workspace.finished("snapshots")}
    models |= {workspace.require("models").name, *claimed_models(workspace)}
    last = {(each.model_version, each.cutoff): folder for folder, each in backfills.items()}
    needed = claimed(workspace) | {f.name for (model, _), f in last.items() if model in models}
    unused = [folder for folder in backfills if folder.name not in needed]
    for folder in unused:
        remove_finished(folder)
    if unused:
        progress.say(f"Removed {len(unused):,} backfill(s) that are no longer in use.")


def _prune_models(workspace: Workspace) -> None:
    models = {SnapshotManifest.read(folder).model_version for folder in stored_snapshots(workspace)}
    models |= claimed_models(workspace)
    last = workspace.current("runs")
    if last and (run := RunManifest.read(last)).parent and not run.finished:
        models.add(run.parent.model_version)
    workspace.prune("models", [workspace.root / "models" / name for name in models])
    left = {folder.name for folder in workspace.versions("models")}
    runs = workspace.finished("runs")
    workspace.prune("runs", [run for run in runs if RunManifest.read(run).model_version in left])


def clear_drafts(lease: Lease) -> None:
    """Remove the snapshots that were never finished. Only a lease's holder writes one."""
    folders = lease.workspace.versions("snapshots") + lease.workspace.versions("backfills")
    lease.change(lambda same: same)
    for folder in folders:
        if not (folder / MANIFEST).is_file():
            folder.remove()


def stored_snapshots(workspace: Workspace) -> list[Location]:
    """Every whole snapshot, published or backfilled."""
    return workspace.finished("snapshots") + workspace.finished("backfills")


STALE_SECONDS = 600.0
"""No small file takes this long to write, and no probe this long to be looked for."""


def clean_up_data(workspace: Workspace) -> None:
    """A `prepare` that began before the current version was published can no longer publish."""
    current = workspace.pointer("data").version or ""
    for draft in _older_drafts(workspace, "data"):
        remove_draft(draft)
    for inbox in workspace.versions("inbox"):
        if inbox.name < current:
            inbox.remove()
    clear_half_written(workspace)


def remove_unused_segments(
    workspace: Workspace, progress: Progress, failed: Collection[Location] = ()
) -> None:
    """Spares those of a `prepare` that may yet publish. The drafts in `failed` will not."""
    current = workspace.pointer("data").version or ""
    children = (workspace.root / "data").children()
    drafts = {each.name for each in children if each.name > current and each not in failed}
    used: set[Location] = set()
    try:
        for dataset in map(Dataset.open, workspace.finished("data")):
            for bucket in range(len(dataset.manifest.buckets)):
                used.update(dataset.segment_files(bucket))
    except Damaged as error:
        progress.warn(f"No segment is removed until this is mended or its folder deleted: {error}")
        return
    # A version lists only its own segments and those of the one before. So if the current one
    # is among those that were read, no later one needs anything else.
    if (workspace.pointer("data").version or "") != current:
        return
    for folder in children:
        version = folder.name.removesuffix(SEGMENTS)
        if version != folder.name and is_version(version) and version not in drafts:
            files = folder.children()
            for unused in [folder] if used.isdisjoint(files) else set(files) - used:
                unused.remove()


def clean_up_training(workspace: Workspace) -> None:
    """Only the last run can be resumed or publish, so what the others have written is of no use."""
    for draft in _older_drafts(workspace, "models") + _older_drafts(workspace, "runs"):
        draft.remove()
    current = workspace.pointer("runs").version or ""
    for run in workspace.versions("runs"):
        if run.name < current:
            for name in ("checkpoints", "ray"):
                (run / name).remove()
    clear_half_written(workspace)


def remove_models(workspace: Workspace, names: Collection[str]) -> None:
    """Any of these that were never published: they are neither current, nor held, nor served."""
    pointer = workspace.pointer("models")
    for folder in (workspace.root / "models" / n for n in names if not pointer.names(n)):
        remove_finished(folder)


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
