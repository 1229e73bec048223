"""Take users out of stored data and snapshots, which otherwise never change.

Only their own buckets are rewritten. Each step is safe to repeat, and leaves every file readable.
"""

import re
from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from vista.data.hashing import bucket_of, hash_ids
from vista.data.histories import Histories
from vista.data.schema import USER
from vista.files import Location
from vista.store.prepared.dataset import Bucket, Dataset
from vista.store.prepared.segments import write_segment
from vista.store.snapshots.snapshot import PartWriter, Snapshot, part_name, row_groups, state_name
from vista.store.versioning.formats import is_version


def erase_histories(folder: Location, users: Sequence[str]) -> int:
    """Returns the number of events removed."""
    dataset, ids = Dataset.open(folder), pa.array(users, pa.large_string())
    manifest, buckets = dataset.manifest, list(dataset.manifest.buckets)
    for bucket in np.unique(bucket_of(hash_ids(ids), len(buckets))):
        parts = []
        # Other versions may share these segments. Their counts are mended in their turn.
        for segment in dataset.segments(bucket, whole=True).all:
            kept = np.flatnonzero(pc.invert(pc.is_in(segment.index.users, ids)))
            parts.append(segment.read(kept))
            if len(kept) < len(segment.index.users):
                write_segment(segment.file, parts[-1], segment.index.changed[kept], dataset.schema)
        buckets[bucket] = Bucket.of(Histories.merge(parts), buckets[bucket].segments)
    if buckets == manifest.buckets:
        return 0
    after = manifest.model_copy(update={"buckets": buckets, "grown_since": manifest.append + 1})
    after.write(folder)
    return manifest.events - after.events


def erase_rejects(folder: Location, users: Sequence[str]) -> int:
    """Rejected rows have no columns to go by, so any with one of the ids as a word is removed."""
    word, removed = re.compile(rf"(?<!\w)({'|'.join(map(re.escape, users))})(?!\w)"), 0
    for file in (each for each in folder.children() if is_version(each.name.removesuffix(".csv"))):
        table = pyarrow.csv.read_csv(
            pa.BufferReader(file.read_bytes()),
            pyarrow.csv.ReadOptions(block_size=1 << 28),
            pyarrow.csv.ParseOptions(newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types={"text": pa.string()}),
        )
        kept = table.filter(np.array([not word.search(t) for t in table["text"].to_pylist()], bool))
        if len(kept) < len(table):
            with file.create() as out:
                pyarrow.csv.write_csv(kept, out)
            removed += len(table) - len(kept)
    return removed


def erase_summaries(folder: Location, users: Sequence[str]) -> None:
    ids = pa.array(users, pa.large_string())
    for bucket in np.unique(bucket_of(hash_ids(ids), Snapshot.open(folder).manifest.buckets)):
        for name in (part_name(bucket), state_name(bucket)):
            _rewrite(Snapshot.open(folder), name, bucket, ids)


def _rewrite(snapshot: Snapshot, name: str, bucket: int, ids: pa.Array) -> None:
    folder, manifest = snapshot.folder, snapshot.manifest
    file, draft = folder / name, folder / ".rewritten"
    if name not in manifest.checksums:
        file.remove()
        return
    part, rows = snapshot.parquet(name), 0
    with ExitStack() as stack:
        writer = PartWriter(draft, stack)
        for batch in row_groups(part):
            kept = batch.filter(pc.invert(pc.is_in(batch[USER], ids)))
            writer.write(pa.table(kept))
            rows += len(kept)
    if rows < part.metadata.num_rows or name in manifest.superseded:
        checksums, counts = dict(manifest.checksums), list(manifest.bucket_rows)
        del checksums[name]
        if name == part_name(bucket):
            counts[bucket] = rows
        if writer.checksum:
            checksums[name] = writer.checksum
        others = {key: value for key, value in manifest.superseded.items() if key != name}
        changes = {"checksums": checksums, "bucket_rows": counts, "rows": sum(counts)}
        after = manifest.model_copy(update=changes | {"superseded": others})
        if writer.checksum:
            # For as long as either file may be there, the manifest accepts both.
            after.model_copy(update={"superseded": others | {name: file.sha256()}}).write(folder)
            file.write_bytes(draft.read_bytes())
        after.write(folder)
        if not writer.checksum:
            file.remove()
    draft.remove()
