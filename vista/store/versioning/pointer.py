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

    @classmethod
    def after(cls, last: "Failure | None", error: str, first_wait: float | None) -> Self:
        """The wait doubles with each attempt."""
        attempts, now = last.attempts + 1 if last else 1, time.time()
        retry_at = first_wait and now + first_wait * 2 ** min(attempts - 1, 10)
        return cls(at=now, error=error, attempts=attempts, retry_at=retry_at)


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

    def names(self, version: str) -> bool:
        """Whether it needs this version to stay."""
        return version == self.version

    def advanced(self, version: str) -> Self:
        if version == self.version:
            return self
        return self.but(version=version, origin=self.origin or version, sequence=self.sequence + 1)


class RunPointer(Pointer):
    trainer: str | None = None
    """The model version that the command carrying out the current run is writing."""

    def advanced(self, version: str) -> Self:
        return self if version == self.version else super().advanced(version).but(trainer=None)


class Held(BaseModel):
    version: str
    reason: str


class ModelPointer(Pointer):
    FORMAT = 2

    held_back: Held | None = None
    """The last fully trained model, if it was held back."""
    trained: float = 0
    """When the last full run that ended was begun."""
    scheduled: float = 0
    """When a scheduler last began one."""
    failure: Failure | None = None
    """Of that one, unless a run has ended since."""

    def names(self, version: str) -> bool:
        return version in (self.version, self.held_back and self.held_back.version)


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
