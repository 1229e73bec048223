"""What goes through Kafka: the rows in which a snapshot has changed, as MessagePack maps."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import msgpack
import numpy as np
from pydantic import BaseModel, Field, TypeAdapter

from vista.data.hashing import bucket_of, hash_ids, overlapping
from vista.errors import VistaError
from vista.store.prepared.sources import among, read_forgotten
from vista.store.snapshots.lookup import Entry
from vista.store.snapshots.snapshot import Snapshot
from vista.store.versioning.formats import Damaged, check_format
from vista.store.versioning.pointer import Pointer
from vista.store.versioning.workspace import Workspace

FORMAT = 1


class Release(BaseModel, frozen=True, protected_namespaces=()):
    """One state of the snapshots' pointer."""

    origin: str
    sequence: int
    snapshot_id: str
    model_version: str


class Totals(BaseModel, frozen=True):
    """Of a whole snapshot. A store that has the same ones holds the same rows."""

    rows: int = 0
    checksum: int = 0
    """The sum of the rows' fingerprints."""

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(rows=self.rows + other.rows, checksum=self.checksum + other.checksum)


class Change(BaseModel):
    type: Literal["summary"] = "summary"
    release: Release
    user_id: str
    fingerprint: int = 0
    row: bytes | None = None
    """An encoded `Entry`. None for a user who is no longer in the snapshot."""


class End(BaseModel):
    """Sent to every partition, after all of a release's changes."""

    type: Literal["end"] = "end"
    release: Release
    totals: Totals
    partitions: int


_MESSAGE: TypeAdapter[Change | End] = TypeAdapter(
    Annotated[Change | End, Field(discriminator="type")]
)


def encode(message: Change | End) -> bytes:
    return msgpack.packb({"format": FORMAT} | message.model_dump())


def decode(content: bytes, where: str) -> Change | End:
    try:
        fields = msgpack.unpackb(content)
        check_format(where, fields["format"], FORMAT)
        return _MESSAGE.validate_python(fields)
    except VistaError:
        raise
    except (ValueError, TypeError, KeyError) as error:
        raise _foreign(where) from error


def tombstone_headers(origin: str) -> dict[str, str]:
    """A message that says to forget its key has no value, so that compaction drops the user."""
    return {"format": str(FORMAT), "origin": origin}


def decode_tombstone(key: bytes | None, headers: Any, where: str) -> tuple[str, str]:
    """The user's key, and the workspace that forgot them."""
    try:
        fields = dict(headers)
        found, origin = int(fields["format"]), fields["origin"].decode()
    except (ValueError, TypeError, KeyError) as error:
        raise _foreign(where) from error
    check_format(where, found, FORMAT)
    if key is None or not re.fullmatch(b"[0-9a-f]{32}", key):
        raise _foreign(where)
    return key.decode(), origin


def _foreign(where: str) -> VistaError:
    return VistaError(f"{where} is not one of VISTA's summary messages.")


@dataclass(frozen=True)
class Changes:
    release: Release
    snapshot: Snapshot
    base: Snapshot | None
    """Without one, every row is a change."""
    forgotten: frozenset[str]

    @classmethod
    def of(cls, workspace: Workspace, pointer: Pointer, since: str | None) -> "Changes":
        """`since` counts only if it is still there and whole, and the same model made it."""
        assert pointer.version
        assert pointer.origin
        snapshot, base = Snapshot.open(workspace.root / "snapshots" / pointer.version), None
        model = snapshot.manifest.model_version
        with suppress(Damaged):  # A base only saves messages.
            base = Snapshot.open(workspace.root / "snapshots" / since) if since else None
        release = Release(
            origin=pointer.origin,
            sequence=pointer.sequence,
            snapshot_id=pointer.version,
            model_version=model,
        )
        base = base if base and base.manifest.model_version == model else None
        return cls(release, snapshot, base, read_forgotten(workspace))

    def send(self, bucket: int, out: Callable[[Change], None]) -> tuple[Totals, int]:
        """Pass on one bucket's changes. Returns its totals, and the number of changes."""
        old, totals, count = {}, Totals(), 0
        # Without the base's rows all are sent, and the totals reveal any that should have gone.
        with suppress(Damaged):
            old = self._base_rows(bucket)
        for rows in self.snapshot.summaries(bucket):
            marks, users = rows.fingerprints(), rows.users.to_pylist()
            kept = np.flatnonzero(~among(rows.users, self.forgotten))
            totals += Totals(rows=len(kept), checksum=int(marks[kept].sum()))
            for row, mark in zip(kept.tolist(), marks[kept].tolist(), strict=True):
                if old.pop(users[row], None) != mark:
                    user, encoded = users[row], Entry.of(rows, row).to_bytes()
                    out(Change(release=self.release, user_id=user, fingerprint=mark, row=encoded))
                    count += 1
        for user in old:
            out(Change(release=self.release, user_id=user))
        return totals, count + len(old)

    def _base_rows(self, bucket: int) -> dict[str, int]:
        marks: dict[str, int] = {}
        if self.base:
            buckets = self.snapshot.manifest.buckets
            for theirs in overlapping(bucket, buckets, self.base.manifest.buckets):
                for rows in self.base.summaries(theirs):
                    here = bucket_of(hash_ids(rows.users), buckets) == bucket
                    users = rows.users.filter(here).to_pylist()
                    marks.update(zip(users, rows.fingerprints()[here].tolist(), strict=True))
        return marks
