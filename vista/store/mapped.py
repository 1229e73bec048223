"""A snapshot's summaries, memory-mapped from a local copy that all readers on a node share."""

import bisect
import fcntl
import hashlib
import os
import shutil
import weakref
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from vista.data.columns import Array
from vista.data.hashing import hash_id, hash_ids
from vista.data.schema import USER
from vista.files import scratch
from vista.store.entry import Entry
from vista.store.formats import verify
from vista.store.snapshot import Snapshot, Summaries, part_name, row_groups

_KEY = "key"


class MappedSummaries:
    def __init__(self, snapshot: Snapshot) -> None:
        self.unknown = Entry.unknown(snapshot)
        marks = f"{snapshot.folder}{snapshot.manifest.checksums}{snapshot.manifest.superseded}"
        name = hashlib.sha256(marks.encode()).hexdigest()[:24]
        root = scratch() / "summaries"
        root.mkdir(exist_ok=True)
        with open(root / "lock", "w") as turn:
            fcntl.flock(turn, fcntl.LOCK_EX)
            if not (root / name).exists():
                _sweep(root)
                _copy(snapshot, root / f"{name}-draft")
                (root / f"{name}-draft").rename(root / name)
            # Held for as long as this reader lives. The kernel lets go if its process dies.
            claim = os.open(root / name, os.O_RDONLY)
            fcntl.flock(claim, fcntl.LOCK_SH)
        weakref.finalize(self, _release, claim, root)

        self._batches = [
            batch for file in sorted((root / name).glob("part-*")) for batch in _mapped(file)
        ]
        self._last_keys = [batch[_KEY][-1].as_py() for batch in self._batches]
        self._views: dict[int, tuple[Array, Summaries]] = {}

    def get(self, user: str | None) -> Entry:
        """The user's row, or the cold-start one."""
        if user is None:
            return self.unknown
        key = hash_id(user)
        for number in range(bisect.bisect_left(self._last_keys, key), len(self._batches)):
            keys, summaries = self._view(number)
            for row in range(keys.searchsorted(np.uint64(key)), len(keys)):
                if keys[row] != key:
                    return self.unknown
                if summaries.users[row].as_py() == user:
                    return Entry.of(summaries, row)
        return self.unknown

    def _view(self, number: int) -> tuple[Array, Summaries]:
        if number not in self._views:
            batch = self._batches[number]
            self._views[number] = batch[_KEY].to_numpy(), Summaries.from_batch(batch)
        return self._views[number]


def _mapped(file: Path) -> list[pa.RecordBatch]:
    return list(pa.ipc.open_file(pa.memory_map(str(file))).read_all().to_batches())


def _copy(snapshot: Snapshot, destination: Path) -> None:
    """Check each part and rewrite it, a row group at a time, as Arrow that can be mapped."""
    destination.mkdir()
    folder, manifest = snapshot.folder, snapshot.manifest
    parts = [name for name in map(part_name, range(manifest.buckets)) if name in manifest.checksums]
    for name in parts:
        verify(folder / name, *manifest.accepted(name))
        with (folder / name).open() as source:
            part = pq.ParquetFile(source)
            schema = part.schema_arrow.append(pa.field(_KEY, pa.uint64()))
            with pa.ipc.new_file(str(destination / Path(name).name), schema) as writer:
                for batch in row_groups(part):
                    writer.write_batch(batch.append_column(_KEY, pa.array(hash_ids(batch[USER]))))


def _release(claim: int, root: Path) -> None:
    os.close(claim)
    # If another reader is busy here, the next copy to be made sweeps instead.
    with suppress(BlockingIOError, FileNotFoundError), open(root / "lock", "w") as turn:
        fcntl.flock(turn, fcntl.LOCK_EX | fcntl.LOCK_NB)
        _sweep(root)


def _sweep(root: Path) -> None:
    """Remove the copies that no process claims."""
    for copy in filter(Path.is_dir, root.iterdir()):
        probe = os.open(copy, os.O_RDONLY)
        with suppress(BlockingIOError):
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(copy)
        os.close(probe)
