"""The small file that says which version is current, and who may change that.

The lease and the hold are in the same file as the version, so that checking them and publishing
are one atomic write. Clocks decide only when a lease may be taken over, and never who publishes.
"""

import time

from pydantic import BaseModel

from vista.errors import VistaError
from vista.store.documents import Document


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
    version: str | None = None
    origin: str | None = None
    """Tells this workspace's sequence from another's, wherever it is copied to."""
    sequence: int = 0
    """Rises whenever what should be served changes: a publication, a rollback, a forgetting."""
    history: tuple[str, ...] = ()
    """For snapshots, the versions that a rollback can return to, oldest first, and this one."""
    held: bool = False
    lease: Holder | None = None
    round: float | None = None
    """When the last scheduled round that finished was due."""
    failure: Failure | None = None
    """Of the last scheduled run, unless one has succeeded since."""
    announced: Publication | None = None
    """The last one that went out to Kafka, whole."""
    trainer: str | None = None
    """For runs, the model version that the command carrying out this one is writing."""

    @property
    def holder(self) -> Holder | None:
        return self.lease if self.lease and self.lease.expires > time.time() else None

    def advanced(self, version: str) -> "Pointer":
        if version == self.version:
            return self
        origin, sequence = self.origin or version, self.sequence + 1
        return self.but(version=version, origin=origin, sequence=sequence, trainer=None)

    def check_free(self) -> None:
        if self.held:
            raise VistaError(
                f"Snapshot {self.version} is held after a rollback, so no other is published. "
                "`vista rollback --release` ends the hold."
            )
