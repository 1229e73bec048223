"""A sample of a snapshot's summaries, on their first two principal components."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from vista.data.columns import Array, contiguous, from_arrow
from vista.data.schema import USER
from vista.files import Location
from vista.store.quantization import dequantize
from vista.store.snapshot import PartReader, SnapshotManifest, part_name

USERS = 1000


@dataclass(frozen=True)
class SummaryMap:
    snapshot: SnapshotManifest
    users: list[str]
    events: Array
    points: Array
    """`[users, 2]`."""
    explained: Array
    """Each component's share of the variance. Zeros if the summaries are all the same."""


def map_summaries(folder: Location) -> SummaryMap:
    # Users stand in order of their hash, so the first are a random sample.
    manifest, parts, wanted = SnapshotManifest.read(folder), [], USERS
    for name in map(part_name, range(manifest.buckets)):
        if wanted and name in manifest.checksums:
            with (folder / name).open(seeks=True) as source:
                part = PartReader(source)
                rows = np.arange(min(wanted, part.bounds[-1]))
                parts.append(part.rows(rows, [USER, "events", "summary", "scale"]))
            wanted -= len(rows)
    table = pa.concat_tables(parts)
    events, values, scale = (
        from_arrow(contiguous(table[name])) for name in ("events", "summary", "scale")
    )
    summaries = dequantize(values.reshape(*scale.shape, -1), scale).reshape(len(table), -1)
    return SummaryMap(manifest, table[USER].to_pylist(), events, *principal_components(summaries))


def principal_components(rows: Array) -> tuple[Array, Array]:
    """The rows' first two coordinates, and the share of the variance along each."""
    rows = rows - rows[0]  # So that equal rows become exact zeros.
    rows -= rows.mean(0)
    # A summary can have far more numbers than the sample has users.
    variances, vectors = np.linalg.eigh((rows @ rows.T).astype(np.float64))
    if variances[-1] <= 0:
        return np.zeros((len(rows), 2)), np.zeros(2)
    top = variances[[-1, -2]].clip(0)
    return vectors[:, [-1, -2]] * np.sqrt(top), top / variances.sum()
