"""The rows in which a snapshot differs from an earlier one."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from vista.data.hashing import bucket_of, hash_ids, overlapping
from vista.store.entry import Entry
from vista.store.forgotten import among, read_forgotten
from vista.store.formats import Damaged
from vista.store.messages import Change, Release, Totals
from vista.store.pointer import Pointer
from vista.store.snapshot import Snapshot
from vista.store.workspace import Workspace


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
            snapshot_id=snapshot.id,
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
                    packed = Entry.of(rows, row).pack()
                    out(
                        Change(
                            release=self.release, user_id=users[row], fingerprint=mark, row=packed
                        )
                    )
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
