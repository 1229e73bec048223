"""The right to change a workspace's snapshots, which lapses if its holder stops renewing it."""

import logging
import os
import socket
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from vista.errors import VistaError
from vista.files import STORAGE_ERRORS, Location
from vista.progress import QUIET, Progress
from vista.store.pointer import Holder, Pointer
from vista.store.workspace import Workspace
from vista.ticker import ticking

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

    def take(self, wanted: Callable[[Pointer], bool] = lambda pointer: True) -> bool:
        """Take it, if nobody holds it and the pointer is as `wanted`."""

        def edit(pointer: Pointer) -> Pointer:
            free = pointer.holder is None and wanted(pointer)
            return pointer.but(lease=self.holder()) if free else pointer

        return self._holds(self.workspace.change("snapshots", edit))

    def wait(self, progress: Progress = QUIET) -> None:
        """Take it as soon as it is free."""
        told = False
        while not self.take():
            if not told and (holder := self.workspace.pointer("snapshots").holder):
                progress.say(f"Waiting for {holder.name}, which holds the snapshots' lease.")
                told = True
            time.sleep(min(self.seconds / 10, 1))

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

    def change(self, edit: Callable[[Pointer], Pointer]) -> Pointer:
        def fenced(pointer: Pointer) -> Pointer:
            if not self._holds(pointer):
                pointer.check_free()
                raise LostLease("This run lost its lease to another, so it published nothing more.")
            return edit(pointer)

        return self.workspace.change("snapshots", fenced)

    def publish(self, snapshot: Location, due: float | None = None) -> None:
        """Make `snapshot` the current one. `due` marks a scheduled round as done by it."""

        def edit(pointer: Pointer) -> Pointer:
            pointer.check_free()
            history = (*(name for name in pointer.history if name != snapshot.name), snapshot.name)
            return pointer.advanced(snapshot.name).but(history=history, round=due or pointer.round)

        self.change(edit)

    def holder(self) -> Holder:
        """This lease, renewed."""
        return Holder(name=self.name, expires=time.time() + self.seconds)

    def _holds(self, pointer: Pointer) -> bool:
        return pointer.lease is not None and pointer.lease.name == self.name


@contextmanager
def leased(workspace: Workspace, seconds: float, progress: Progress = QUIET) -> Iterator[Lease]:
    lease = Lease(workspace, seconds)
    lease.wait(progress)
    with lease.kept():
        yield lease
