"""`vista rollback`: return to an earlier snapshot and its model, and stay there until released."""

from vista.config.load import Config
from vista.errors import VistaError
from vista.platform.delivery.announce import announce
from vista.progress import QUIET, Progress
from vista.store.snapshots.snapshot import SnapshotManifest
from vista.store.versioning.lease import Lease
from vista.store.versioning.pointer import SnapshotPointer
from vista.store.versioning.workspace import Workspace


def rollback(
    workspace: Workspace, config: Config, to: str | None = None, progress: Progress = QUIET
) -> str:
    """Returns the snapshot that is now current: `to`, or else the one before."""
    workspace.require("snapshots")
    before = workspace.pointer("snapshots")
    earlier = [name for name in before.history if name != before.version]
    if to is None and not earlier:
        raise VistaError(f"{workspace.root} has no snapshot before {before.version} to return to.")
    target = to or earlier[-1]
    if target not in before.history:
        raise VistaError(f"{target} is not a retained snapshot: {', '.join(before.history)}.")
    model = SnapshotManifest.read(workspace.root / "snapshots" / target).model_version
    lease = Lease(workspace, config.summarize.lease_seconds)

    def edit(pointer: SnapshotPointer) -> SnapshotPointer:
        if target not in pointer.history:
            raise VistaError(f"{target} has just been removed by retention. Run this again.")
        # What came after is dropped, so that no later rollback returns to it. The lease is seized:
        # a refresh that is under way must not hold this up, and can then publish nothing.
        history = pointer.history[: pointer.history.index(target) + 1]
        return pointer.advanced(target).but(history=history, held=True, lease=lease.holder())

    workspace.change("snapshots", edit)
    with lease.kept():
        # Or the first refresh after the release would bring the newer model back.
        workspace.change("models", lambda pointer: pointer.advanced(model))
        progress.say(
            f"Returned to snapshot {target} and model {model}. "
            "No other is published until `vista rollback --release`."
        )
        announce(lease, config, progress)
    return target


def release(workspace: Workspace, progress: Progress = QUIET) -> None:
    workspace.require("snapshots")
    was_held = workspace.pointer("snapshots").held
    workspace.change("snapshots", lambda pointer: pointer.but(held=False))
    progress.say("Released: the next refresh publishes." if was_held else "Nothing was held.")
