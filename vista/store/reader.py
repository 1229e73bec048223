"""Summaries as NumPy arrays, for other people's models. Neither torch nor Ray is imported."""

import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from vista.data.logs import canonical_id, parse_time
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
        if times is not None and len(times) != len(users):
            raise VistaError(f"There are {len(users):,} users and {len(times):,} times.")
        names = [canonical_id(each) for each in _plain(users)]
        ids = pa.array(names, pa.large_string()).dictionary_encode()
        layout, time = self._newest.manifest.layout, None
        if times is not None:
            time = np.array([parse_time(each, layout) for each in _plain(times)], np.int64)
        cached = self._archive.join(ids.dictionary, ids.indices.to_numpy(), time)
        return Lookup(cached.tokens(cached.entry), cached.entry > 0)

    def batches(self) -> Iterator[tuple[list[str], NDArray[np.float32]]]:
        """Every user of the newest snapshot with their tokens, a few megabytes at a time."""
        for bucket in range(self._newest.manifest.buckets):
            for rows in self._newest.summaries(bucket):
                values = rows.values.reshape(-1, *self.shape)
                yield rows.users.to_pylist(), dequantize(values, rows.scale)


def _plain(values: Sequence) -> list:
    """Python's own values, from NumPy's and from dates too."""
    plain = (each.item() if isinstance(each, np.number) else each for each in values)
    return [each if isinstance(each, str | int | float) else _text(each) for each in plain]


def _text(value: object) -> object:
    return str(value) if hasattr(value, "isoformat") or isinstance(value, np.datetime64) else value
