"""`vista rollback`: return to an earlier snapshot and its model, and stay there until released."""

from vista.config.load import Config
from vista.errors import VistaError
from vista.platform.delivery.announce import announce
from vista.progress import QUIET, Progress
from vista.store.models.settings import models_after, restore_settings
from vista.store.snapshots.snapshot import SnapshotManifest
from vista.store.versioning.lease import Lease
from vista.store.versioning.pointer import SnapshotPointer
from vista.store.versioning.workspace import Workspace


def rollback(
    workspace: Workspace, config: Config, to: str | None = None, progress: Progress = QUIET
) -> str:
    """Returns the snapshot that is now current: `to`, or else the one before.

    It takes several writes, of which the first records the target. So running it again after an
    interruption finishes that rollback, and does not go back further.
    """
    workspace.require("snapshots")
    target = to or _default_target(workspace, progress)
    lease = Lease(workspace, config.summarize.lease_seconds)

    def retained(pointer: SnapshotPointer) -> tuple[str, ...]:
        """What came after the target is dropped, so that no later rollback returns to it."""
        if target not in pointer.history:
            raise VistaError(f"{target} is not a retained snapshot: {', '.join(pointer.history)}.")
        return pointer.history[: pointer.history.index(target) + 1]

    def begin(pointer: SnapshotPointer) -> SnapshotPointer:
        retained(pointer)
        # The lease is seized: a refresh must not hold this up, and can then publish nothing.
        return pointer.but(returning_to=target, held=True, lease=lease.holder())

    retained(workspace.pointer("snapshots"))
    model = SnapshotManifest.read(workspace.root / "snapshots" / target).model_version
    workspace.change("snapshots", begin)
    with lease.kept():
        if model != workspace.pointer("models").version:
            folder = workspace.root / "models" / model
            restore_settings(workspace, folder, models_after(workspace, folder), progress)
        # The model goes first. Left current, the newer one would return with the next refresh.
        workspace.change("models", lambda pointer: pointer.advanced(model))
        lease.change(lambda pointer: pointer.advanced(target).but(history=retained(pointer)))
        progress.say(
            f"Returned to snapshot {target} and model {model}. "
            "No other is published until `vista rollback --release`."
        )
        announce(lease, config, progress)
    workspace.change("snapshots", lambda p: p.but(returning_to=None) if p.version == target else p)
    return target


def _default_target(workspace: Workspace, progress: Progress) -> str:
    pointer = workspace.pointer("snapshots")
    if pointer.returning_to:
        progress.say(f"Finishing the interrupted rollback to {pointer.returning_to}.")
        return pointer.returning_to
    earlier = [name for name in pointer.history if name != pointer.version]
    if not earlier:
        raise VistaError(f"{workspace.root} has no snapshot before {pointer.version} to return to.")
    return earlier[-1]


def release(workspace: Workspace, progress: Progress = QUIET) -> None:
    workspace.require("snapshots")
    before = workspace.pointer("snapshots")
    workspace.change("snapshots", lambda pointer: pointer.but(held=False, returning_to=None))
    if before.returning_to not in (None, before.version):
        progress.warn(
            f"The rollback to {before.returning_to} was interrupted and is now abandoned. "
            f"The current model is {workspace.require('models').name}."
        )
    progress.say("Released: the next refresh publishes." if before.held else "Nothing was held.")
