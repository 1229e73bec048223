"""Summaries as NumPy arrays, for other people's models. Neither torch nor Ray is imported."""

import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from vista.data.logs import as_plain, canonical_ids, parse_times
from vista.errors import VistaError
from vista.store.archive import Archive
from vista.store.quantization import dequantize
from vista.store.workspace import Workspace


class Lookup(NamedTuple):
    tokens: NDArray[np.float32]
    """`[rows, tokens, dim]`. A user who is not found gets the summary of an empty history."""
    found: NDArray[np.bool_]


class SnapshotReader:
    """The snapshots that one model made, as they stand when this is built.

    Summaries of different models cannot be mixed. The default is the model being served.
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
