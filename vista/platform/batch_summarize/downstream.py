"""A downstream ranker's snapshot: its source's summaries, beside its own catalog and profiles."""

import hashlib
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from vista.data.catalog import blank
from vista.data.columns import contiguous, index_in, overwrite, take
from vista.data.hashing import bucket_of, hash_ids, overlapping
from vista.data.histories import Histories, Packed
from vista.data.schema import USER
from vista.errors import VistaError
from vista.files import STORAGE_ERRORS, Location
from vista.platform.batch_summarize.contents import Contents
from vista.platform.batch_summarize.written import Written, for_everyone
from vista.progress import Progress
from vista.store.models.manifests import ModelManifest
from vista.store.prepared.dataset import Dataset
from vista.store.prepared.sources import among
from vista.store.snapshots.snapshot import (
    UNKNOWN_USER,
    PartWriter,
    Snapshot,
    Summaries,
    part_name,
    read_back,
)
from vista.store.versioning.formats import MANIFEST, Damaged
from vista.store.versioning.lease import Claimed
from vista.store.versioning.workspace import Workspace

_ROW_GROUP = 4096
CLAIM_DAYS = 30
"""A source keeps the models that a downstream ranker needs for this long after its last refresh."""

Summarize = Callable[[Workspace, Dataset, Location, Location | None, Location], object]
"""Takes a workspace, its data, a model, a snapshot to reuse, and the folder to write."""


@contextmanager
def source_snapshot(
    workspace: Workspace,
    trained: ModelManifest,
    scratch: Location,
    summarize: Summarize,
    progress: Progress,
) -> Iterator[Snapshot]:
    """Up-to-date summaries by the model that `trained` learned from.

    They are the source's own while it serves that model. After that they are made in `scratch`,
    by that model from the source's histories.
    """
    assert trained.upstream
    assert trained.model.source
    source, wanted = Workspace.at(trained.model.source), trained.upstream.model_version
    _claim_models(workspace, source, progress)
    served = Snapshot.open(source.require("snapshots"))
    if served.manifest.model_version == wanted:
        yield served
        return
    model = source.root / "models" / wanted
    change = (
        f"This ranker learned the summaries of model {wanted}, and {source.root} now serves "
        f"{served.manifest.model_version}."
    )
    advice = "backfill the newer with `vista summarize --as-of`, and run `vista train` here."
    if not (model / MANIFEST).is_file():
        raise VistaError(f"{change} The older is gone, so {advice}")
    progress.warn(f"{change} Running the older over its histories. To spare that work, {advice}")
    summarize(source, Dataset.open(source.require("data")), model, None, scratch)
    yield Snapshot.open(scratch)
    scratch.remove()


def _claim_models(workspace: Workspace, source: Workspace, progress: Progress) -> None:
    """For each of this workspace's models, since a rollback may return to any."""
    name = hashlib.sha256(workspace.root.url.encode()).hexdigest()[:12]
    try:
        own = map(ModelManifest.read, workspace.finished("models"))
        needed = sorted({each.upstream.model_version for each in own if each.upstream})
        claim = Claimed(models=tuple(needed), expires=time.time() + CLAIM_DAYS * 86_400)
        claim.write(source.root / "claims" / f"downstream.{name}.json")
    except (Damaged, *STORAGE_ERRORS) as error:
        progress.warn(f"The source may remove the model that this ranker learned from: {error}")


@dataclass(frozen=True)
class BucketCopier:
    source: Snapshot
    dataset: Dataset
    contents: Contents
    forgotten: frozenset[str]
    folder: Location

    @property
    def buckets(self) -> int:
        return max(self.source.manifest.buckets, len(self.dataset.manifest.buckets))

    def __call__(self, bucket: int) -> pa.Table:
        ours = overlapping(bucket, self.buckets, len(self.dataset.manifest.buckets))
        own = self.dataset.read(ours, everyone=True)
        own = own.select(np.flatnonzero(bucket_of(own.keys, self.buckets) == bucket))
        (theirs,) = overlapping(bucket, self.buckets, self.source.manifest.buckets)
        table = unknown = self.source.read(UNKNOWN_USER)
        if part_name(theirs) in self.source.manifest.checksums:
            part = self.source.read(part_name(theirs))
            table = pa.concat_tables([unknown, part], promote_options="permissive")
        known = contiguous(table[USER])[1:]
        users = pa.concat_arrays([known, own.users]).unique()
        keys = hash_ids(users)
        here = bucket_of(keys, self.buckets) == bucket
        mine = np.flatnonzero(here & ~among(users, self.forgotten))
        users = users.take(mine[np.argsort(keys[mine], kind="stable")])
        # A user whom the source lacks gets its first row here, the summary of an empty history.
        rows = index_in(users, known) + 1

        with ExitStack() as stack:
            names = part_name(bucket), UNKNOWN_USER
            writers = [PartWriter(self.folder / name, stack) for name in names]
            for at in range(0, len(users), _ROW_GROUP):
                group = slice(at, at + _ROW_GROUP)
                writers[0].write(self._rows(users[group], table.take(rows[group]), own))
            if bucket == 0:
                writers[1].write(self._rows(contiguous(unknown[USER]), unknown, own))
        collected = self.contents.collect(own.events, np.ones(own.events.offsets[-1], bool))
        collected = for_everyone(collected, own.users, users)
        checked = read_back(self.folder, bucket, writers)
        return Written(bucket, *checked, Counter(), users, collected).to_table()

    def _rows(self, users: pa.Array, theirs: pa.Table, own: Histories) -> pa.Table:
        schema = self.dataset.schema
        row = index_in(users, own.users)
        profiles = blank(schema.features_of("user"), len(users))
        overwrite(profiles, np.flatnonzero(row >= 0), take(own.profiles, row[row >= 0]))
        none = {n: own.events.columns[n][:0] for n in self.contents.kept_columns}
        recent = Packed(none, np.zeros(len(users) + 1, np.int64))
        copied = Summaries.from_batch(theirs.combine_chunks().to_batches()[0])
        return replace(copied, users=users, recent=recent, profiles=profiles, state={}).to_table()
