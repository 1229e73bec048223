"""Who may change a workspace's snapshots, and who is reading them. Both lapse unless renewed.

The lease is in the same file as the snapshots' pointer, and publishing is one conditional write of
it. So a process that was paused and lost its lease cannot publish, even if its clock is wrong.
"""

import logging
import os
import socket
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from vista.errors import VistaError
from vista.files import STORAGE_ERRORS, Location
from vista.progress import QUIET, Progress
from vista.store.versioning.formats import Document
from vista.store.versioning.pointer import Holder, SnapshotPointer
from vista.store.versioning.workspace import Workspace
from vista.timetable import ticking

logger = logging.getLogger(__name__)


class LostLease(VistaError):
    pass


def process_name() -> str:
    return f"{socket.gethostname()}-{os.getpid()}-{uuid.uuid4().hex[:6]}"


@dataclass(frozen=True)
class Lease:
    workspace: Workspace
    seconds: float
    name: str = field(default_factory=process_name)

    def take(self, wanted: Callable[[SnapshotPointer], bool] = lambda pointer: True) -> bool:
        """Take it, if nobody holds it and the pointer is as `wanted`."""

        def edit(pointer: SnapshotPointer) -> SnapshotPointer:
            free = pointer.holder is None and wanted(pointer)
            return pointer.but(lease=self.holder()) if free else pointer

        return self._holds(self.workspace.change("snapshots", edit))

    @contextmanager
    def kept(self) -> Iterator["Lease"]:
        """Renew the lease that was taken, and give it up at the end."""

        def set_to(holder: Holder | None) -> None:
            try:
                self.workspace.change(
                    "snapshots", lambda p: p.but(lease=holder) if self._holds(p) else p
                )
            except (VistaError, *STORAGE_ERRORS) as error:
                # It then lapses by itself, and `change` refuses once another has taken it.
                logger.warning("Cannot write the lease: %s", error)

        try:
            with ticking(self.seconds / 4, lambda: set_to(self.holder())):
                yield self
        finally:
            set_to(None)

    def change(self, edit: Callable[[SnapshotPointer], SnapshotPointer]) -> SnapshotPointer:
        def fenced(pointer: SnapshotPointer) -> SnapshotPointer:
            if not self._holds(pointer):
                pointer.check_free()
                raise LostLease("This run lost its lease to another, so it published nothing more.")
            return edit(pointer)

        return self.workspace.change("snapshots", fenced)

    def publish(self, snapshot: Location, due: float | None = None) -> None:
        """Make `snapshot` the current one. `due` marks a scheduled round as done by it."""

        def edit(pointer: SnapshotPointer) -> SnapshotPointer:
            pointer.check_free()
            history = (*(name for name in pointer.history if name != snapshot.name), snapshot.name)
            return pointer.advanced(snapshot.name).but(history=history, round=due or pointer.round)

        self.change(edit)

    def holder(self) -> Holder:
        """This lease, renewed."""
        return Holder(name=self.name, expires=time.time() + self.seconds)

    def _holds(self, pointer: SnapshotPointer) -> bool:
        return pointer.lease is not None and pointer.lease.name == self.name


@contextmanager
def leased(workspace: Workspace, seconds: float, progress: Progress = QUIET) -> Iterator[Lease]:
    """Take the lease as soon as it is free, and keep it for the block."""
    lease, told = Lease(workspace, seconds), False
    while not lease.take():
        if not told and (holder := workspace.pointer("snapshots").holder):
            progress.say(f"Waiting for {holder.name}, which holds the snapshots' lease.")
            told = True
        time.sleep(min(seconds / 10, 1))
    with lease.kept():
        yield lease


CLAIM_SECONDS = 600.0


class Claimed(Document):
    """A file in `claims/`. It has one writer."""

    snapshots: tuple[str, ...] = ()
    models: tuple[str, ...] = ()
    expires: float = 0


class Claim:
    """One reader's. It lapses unless it is made again, so a crash pins nothing for long."""

    def __init__(self, workspace: Workspace) -> None:
        self.file = workspace.root / "claims" / f"{process_name()}.json"
        self.last = Claimed()

    def on(self, snapshots: Iterable[str]) -> None:
        """Cheap to repeat: it writes only for a change, or when a renewal is due."""
        new = Claimed(snapshots=tuple(sorted(set(snapshots))), expires=time.time() + CLAIM_SECONDS)
        if new.snapshots != self.last.snapshots or new.expires - self.last.expires > 60:
            new.write(self.file)
            self.last = new

    def drop(self) -> None:
        if self.last.snapshots:
            self.file.remove()
            self.last = Claimed()


def claimed(workspace: Workspace, *, sweep: bool = False) -> set[str]:
    """The snapshots in use. `sweep` also removes the claims that have lapsed."""
    return {name for claim in _live_claims(workspace, sweep) for name in claim.snapshots}


def claimed_models(workspace: Workspace) -> set[str]:
    """The models whose summaries a downstream ranker has learned."""
    return {name for claim in _live_claims(workspace, False) for name in claim.models}


def _live_claims(workspace: Workspace, sweep: bool) -> Iterator[Claimed]:
    for file in (workspace.root / "claims").children():
        if file.name.endswith(".json"):
            claim = Claimed.read(file)
            if claim.expires > time.time():
                yield claim
            elif sweep:
                file.remove()
