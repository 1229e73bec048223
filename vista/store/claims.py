"""Readers say which snapshots they use, so that retention leaves those alone."""

import time
from collections.abc import Iterable

from vista.store.documents import Document
from vista.store.lease import process_name
from vista.store.workspace import Workspace

CLAIM_SECONDS = 600.0


class _Claimed(Document):
    snapshots: tuple[str, ...] = ()
    expires: float = 0


class Claim:
    """One reader's. It lapses unless it is made again, so a crash pins nothing for long."""

    def __init__(self, workspace: Workspace) -> None:
        self.file = workspace.root / "claims" / f"{process_name()}.json"
        self.last = _Claimed()

    def on(self, snapshots: Iterable[str]) -> None:
        """Cheap to repeat: it writes only for a change, or when a renewal is due."""
        new = _Claimed(snapshots=tuple(sorted(set(snapshots))), expires=time.time() + CLAIM_SECONDS)
        if new.snapshots != self.last.snapshots or new.expires - self.last.expires > 60:
            new.write(self.file)
            self.last = new

    def drop(self) -> None:
        if self.last.snapshots:
            self.file.remove()
            self.last = _Claimed()


def claimed(workspace: Workspace, *, sweep: bool = False) -> set[str]:
    """The snapshots in use. `sweep` also removes the claims that have lapsed."""
    snapshots: set[str] = set()
    for file in (workspace.root / "claims").children():
        if file.name.endswith(".json"):
            claim = _Claimed.read(file)
            if claim.expires > time.time():
                snapshots.update(claim.snapshots)
            elif sweep:
                file.remove()
    return snapshots
