"""Users' summaries for other people's models. It needs no torch, and Ray only for a Dataset."""

import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from vista.data.logs.request import as_plain, canonical_ids, parse_times
from vista.data.schema import USER
from vista.errors import VistaError
from vista.store.snapshots.archive import Archive
from vista.store.snapshots.snapshot import Snapshot, dequantize
from vista.store.versioning.workspace import Workspace

if TYPE_CHECKING:
    import ray.data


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
            yield from _tokens(self._newest, bucket)

    def dataset(self) -> "ray.data.Dataset":
        """The same as a Ray Dataset, with the columns `user_id` and `tokens`. Workers read it.

        Example:
            >>> vista.SnapshotReader("ws").dataset().write_parquet("s3://bucket/tokens")
        """
        import ray.data

        snapshot, buckets = self._newest, self._newest.manifest.buckets

        def read(batch: Any) -> Iterator[dict[str, Any]]:
            for users, tokens in _tokens(snapshot, int(batch["id"][0])):
                yield {USER: users, "tokens": tokens}

        return ray.data.range(buckets, override_num_blocks=buckets).map_batches(read, batch_size=1)


def _tokens(snapshot: Snapshot, bucket: int) -> Iterator[tuple[list[str], NDArray[np.float32]]]:
    for rows in snapshot.summaries(bucket):
        values = rows.values.reshape(-1, snapshot.manifest.seeds, snapshot.manifest.dim)
        yield rows.users.to_pylist(), dequantize(values, rows.scale)


def _listed(name: str, values: object) -> list[object]:
    if not isinstance(plain := as_plain(values), list):
        raise VistaError(f"{name} must be a list or an array, even for one row.")
    return plain
