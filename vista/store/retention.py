"""Remove the snapshots, models and runs that nothing needs any longer."""

from vista.files import Location
from vista.progress import Progress
from vista.store.claims import claimed
from vista.store.debris import clear_half_written
from vista.store.formats import MANIFEST, Damaged
from vista.store.lease import Lease
from vista.store.run import RunManifest
from vista.store.snapshot import SnapshotManifest
from vista.store.workspace import Workspace


def retain(lease: Lease, keep: int, progress: Progress) -> None:
    """Keep the last `keep` snapshots, those in use, the backfills, and the models of them all."""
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
        _prune_models(workspace)
    except Damaged as error:
        progress.warn(f"No model is removed until this is mended or its folder deleted: {error}")


def _prune_models(workspace: Workspace) -> None:
    models = {SnapshotManifest.read(folder).model_version for folder in stored_snapshots(workspace)}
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
