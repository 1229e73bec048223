"""What a worker reports of the files that it wrote for one bucket, and the checks on them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow.parquet as pq

from vista.data.columns import Array
from vista.data.histories import Histories
from vista.data.trends import Span, decayed_sums
from vista.errors import VistaError
from vista.files import Location
from vista.store.dataset import Dataset
from vista.store.formats import verify
from vista.store.snapshot import PartWriter, part_name


@dataclass(frozen=True)
class Written:
    bucket: int
    rows: int
    checksums: dict[str, str]
    counts: Counter[str]
    """Users `carried` over, `resumed` from a state and `computed` whole; and `events` read."""
    activity: tuple[Array, Array] | None
    """The bucket's part of the items' trends."""


def read_back(
    folder: Location, bucket: int, writers: Sequence[PartWriter]
) -> tuple[int, dict[str, str]]:
    """Check that the storage holds what was sent. Returns the part's rows, and the checksums."""
    checksums, rows = {}, 0
    for writer in writers:
        if writer.checksum:
            verify(writer.file, writer.checksum)
            checksums[writer.file.url.removeprefix(f"{folder}/")] = writer.checksum
    if part_name(bucket) in checksums:
        with (folder / part_name(bucket)).open(seeks=True) as file:
            rows = pq.read_metadata(file).num_rows
    return rows, checksums


def check_users(rows: Sequence[int], dataset: Dataset) -> None:
    """`rows` are the snapshot's by bucket, which may be finer than the data's."""
    share = len(rows) // len(dataset.manifest.buckets)
    for number, bucket in enumerate(dataset.manifest.buckets):
        if (found := sum(rows[number * share : (number + 1) * share])) < bucket.users:
            raise VistaError(
                f"Bucket {number} has {bucket.users:,} users and only {found:,} summaries, "
                "so no snapshot was published."
            )


def activity_of(
    histories: Histories, dataset: Dataset, span: Span | None
) -> tuple[Array, Array] | None:
    events, newest = histories.events.columns, dataset.manifest.newest_time
    return decayed_sums(events, dataset.schema, span, newest) if span else None
