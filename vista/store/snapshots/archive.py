"""One model's snapshots over time, and the summary that each user had at a given moment."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from vista.data.columns import Array, contiguous, from_arrow, index_in
from vista.data.examples import Cached
from vista.data.hashing import bucket_of, hash_ids
from vista.data.histories import Histories
from vista.data.schema import TIME, USER
from vista.errors import VistaError
from vista.files import Location
from vista.store.snapshots.snapshot import UNKNOWN_USER, Snapshot, part_name
from vista.store.versioning.workspace import Workspace

_COLUMNS = ["summary", "scale", "events", "last_time"]


@dataclass(frozen=True)
class Archive:
    snapshots: list[Snapshot]
    """By rising cutoff."""

    @classmethod
    def of(cls, workspace: Workspace, model_version: str | None = None) -> "Archive":
        """The published and backfilled snapshots of a model, by default the one being served."""
        current = Snapshot.open(workspace.require("snapshots"))
        version = model_version or current.manifest.model_version
        names = dict.fromkeys([*workspace.pointer("snapshots").history, current.folder.name])
        there = {folder.name: folder for folder in workspace.finished("snapshots")}
        published = [there[name] for name in names if name in there]
        found = map(Snapshot.open, workspace.finished("backfills") + published)
        mine = [each for each in found if each.manifest.model_version == version]
        if not mine:
            raise VistaError(f"{workspace.root} has no snapshot made by model {version}.")
        # Of several with one cutoff, the last made stands.
        by_cutoff = {each.manifest.cutoff: each for each in mine}
        return cls([by_cutoff[cutoff] for cutoff in sorted(by_cutoff)])

    @classmethod
    def at(cls, folders: Sequence[str]) -> "Archive":
        return cls([Snapshot.open(Location(folder)) for folder in folders])

    def for_targets(self, histories: Histories) -> Cached:
        return self.join(histories.users, histories.target_user, histories.targets.columns[TIME])

    def join(self, users: pa.Array, user: Array, time: Array | None) -> Cached:
        """Row `i` gets the summary of `users[user[i]]` from the newest snapshot before `time[i]`.

        With no times, every row gets the newest of all.
        """
        cutoffs = [each.manifest.cutoff for each in self.snapshots]
        chosen = np.full(len(user), len(cutoffs) - 1)
        if time is not None:
            chosen = np.searchsorted(cutoffs, time, "right") - 1
        tables = [self.snapshots[-1].read(UNKNOWN_USER, _COLUMNS)]
        entry, count, keys = np.zeros(len(user), np.int64), 1, hash_ids(users)
        for number in np.unique(chosen[chosen >= 0]):
            snapshot, rows = self.snapshots[number], np.flatnonzero(chosen == number)
            wanted = np.unique(user[rows])
            buckets = bucket_of(keys[wanted], snapshot.manifest.buckets)
            entry_of = np.zeros(len(users), np.int64)
            for bucket in np.unique(buckets):
                if part_name(bucket) not in snapshot.manifest.checksums:
                    continue
                part = snapshot.read(part_name(bucket), [USER, *_COLUMNS])
                here = wanted[buckets == bucket]
                at = index_in(users.take(here), contiguous(part[USER]))
                found = (at >= 0) & (part["events"].to_numpy()[at] > 0)
                if time is not None:
                    # A stray event can be dated after the snapshot that holds it.
                    found &= part["last_time"].to_numpy()[at] < cutoffs[number]
                tables.append(part.select(_COLUMNS).take(at[found]))
                entry_of[here[found]] = count + np.arange(found.sum())
                count += int(found.sum())
            entry[rows] = entry_of[user[rows]]
        values, scale, events, last_time = map(from_arrow, pa.concat_tables(tables).columns)
        return Cached(entry, values.reshape(*scale.shape, -1), scale, events, last_time)
