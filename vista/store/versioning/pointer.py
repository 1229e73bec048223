"""The small files that say which version is current, and who may change that.

Clocks decide only when a lease may be taken over, and never who publishes.
"""

import time
from typing import Self

from pydantic import BaseModel

from vista.errors import VistaError
from vista.store.versioning.formats import Document


class Holder(BaseModel):
    name: str
    expires: float


class Failure(BaseModel):
    at: float
    error: str
    attempts: int
    retry_at: float | None
    """None for a step that waits for the next round."""


class Publication(BaseModel):
    version: str
    sequence: int


class Pointer(Document):
    """Which version is current."""

    version: str | None = None
    origin: str | None = None
    """Tells this workspace's sequence from another's, wherever it is copied to."""
    sequence: int = 0
    """Rises whenever what should be served changes: a publication, a rollback, a forgetting."""

    def advanced(self, version: str) -> Self:
        if version == self.version:
            return self
        return self.but(version=version, origin=self.origin or version, sequence=self.sequence + 1)


class RunPointer(Pointer):
    trainer: str | None = None
    """The model version that the command carrying out the current run is writing."""

    def advanced(self, version: str) -> Self:
        return self if version == self.version else super().advanced(version).but(trainer=None)


class SnapshotPointer(Pointer):
    """Rollbacks, the lease, the schedule and what went to Kafka.

    One file holds all four parts, so that checking them and publishing is one atomic write.
    """

    FORMAT = 2

    announced: Publication | None = None
    """The last version that went out to Kafka, whole."""
    round: float | None = None
    """When the last scheduled round that finished was due."""
    failure: Failure | None = None
    """Of the last scheduled run, unless one has succeeded since."""
    lease: Holder | None = None
    history: tuple[str, ...] = ()
    """The versions that a rollback can return to, oldest first, and this one."""
    held: bool = False
    returning_to: str | None = None
    """The target of a rollback that has begun and not finished."""

    @property
    def holder(self) -> Holder | None:
        return self.lease if self.lease and self.lease.expires > time.time() else None

    def check_free(self) -> None:
        if self.held:
            raise VistaError(
                f"Snapshot {self.version} is held after a rollback, so no other is published. "
                "`vista rollback --release` ends the hold."
            )
