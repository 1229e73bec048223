"""One model's snapshots over time, and the summary that each user had at a given moment.

Other people's models read them too, so neither torch nor Ray is imported.
"""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from vista.data.columns import Array, contiguous, from_arrow, index_in
from vista.data.examples import Cached
from vista.data.hashing import bucket_of, hash_ids
from vista.data.histories import Histories
from vista.data.logs.request import as_plain, canonical_ids, parse_times
from vista.data.schema import TIME, USER
from vista.errors import VistaError
from vista.files import Location
from vista.store.snapshots.snapshot import UNKNOWN_USER, Snapshot, dequantize, part_name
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


class Lookup(NamedTuple):
    tokens: NDArray[np.float32]
    """`[rows, tokens, dim]`. A user who is not found gets the summary of an empty history."""
    found: NDArray[np.bool_]


class SnapshotReader:
    """Reads users' summaries as NumPy arrays, from the snapshots that exist when it is made.

    Args:
        workspace: A folder or an `s3://` URI.
        model_version: Whose snapshots to read, since different models' summaries cannot be mixed.
            Unset, it is the model being served.

    Example:
        >>> tokens, found = vista.SnapshotReader("ws").lookup(["u42", "u43"])
    """

    def __init__(self, workspace: str | os.PathLike[str], model_version: str | None = None) -> None:
        self._archive = Archive.of(Workspace.at(workspace), model_version)
        self._newest = self._archive.snapshots[-1]
        self.model_version: str = self._newest.manifest.model_version
        self.shape: tuple[int, int] = self._newest.manifest.seeds, self._newest.manifest.dim

    def lookup(
        self, users: Sequence[str | int], times: Sequence[str | int | float] | None = None
    ) -> Lookup:
        """Each user's newest summary or, given `times`, the newest from strictly earlier events.

        Times are written as the log writes them. Each call reads the files that it needs anew.
        """
        names = canonical_ids(_listed("users", users))
        ids, time = pa.array(names, pa.large_string()).dictionary_encode(), None
        if times is not None:
            layout = self._newest.manifest.layout
            time = np.array(parse_times(_listed("times", times), layout), np.int64)
            if len(time) != len(names):
                raise VistaError(f"There are {len(names):,} users and {len(time):,} times.")
        cached = self._archive.join(ids.dictionary, ids.indices.to_numpy(), time)
        return Lookup(cached.tokens(cached.entry), cached.entry > 0)

    def batches(self) -> Iterator[tuple[list[str], NDArray[np.float32]]]:
        """Every user of the newest snapshot with their tokens, a few megabytes at a time."""
        for bucket in range(self._newest.manifest.buckets):
            for rows in self._newest.summaries(bucket):
                values = rows.values.reshape(-1, *self.shape)
                yield rows.users.to_pylist(), dequantize(values, rows.scale)


def _listed(name: str, values: object) -> list[object]:
    if not isinstance(plain := as_plain(values), list):
        raise VistaError(f"{name} must be a list or an array, even for one row.")
    return plain
