"""Write a snapshot: have each bucket summarized, and add what covers all of them."""

import time
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial

from vista.data.trends import no_sums, trend_features
from vista.files import Location
from vista.platform.batch_summarize.bucket import BucketSummarizer
from vista.platform.batch_summarize.parts import Written, check_users
from vista.platform.inference import Inference
from vista.progress import QUIET, Progress
from vista.store.catalog import copy_catalog
from vista.store.dataset import Dataset
from vista.store.formats import verify
from vista.store.model_manifest import ModelManifest
from vista.store.snapshot import Snapshot, SnapshotManifest
from vista.store.trends import TRENDS, write_trends

Runner = Callable[[Callable[[Inference], BucketSummarizer]], Iterable[Written]]
"""Loads the model, builds a summarizer from it, and calls that on every bucket."""


def write_snapshot(
    dataset: Dataset,
    model: Location,
    last: Location | None,
    folder: Location,
    run: Runner,
    progress: Progress = QUIET,
) -> tuple[SnapshotManifest, Counter[str]]:
    trained, buckets = ModelManifest.read(model), len(dataset.manifest.buckets)
    previous = Snapshot.open(last) if last else None
    if previous and previous.manifest.model_version != model.name:
        previous = None
    work = partial(
        BucketSummarizer, dataset=dataset, previous=previous, folder=folder, span=trained.span
    )
    return finish_snapshot(dataset, model, folder, run(work), buckets, progress)


def finish_snapshot(
    dataset: Dataset,
    model: Location,
    folder: Location,
    parts: Iterable[Written],
    buckets: int,
    progress: Progress,
    source: Snapshot | None = None,
) -> tuple[SnapshotManifest, Counter[str]]:
    """Check the parts and write the manifest. A copy of a `source` is as old as that is."""
    trained, rows = ModelManifest.read(model), [0] * buckets
    checksums: dict[str, str] = {}
    counts: Counter[str] = Counter()
    activity = no_sums(len(dataset.catalog.popularity) if trained.span else 0, dataset.schema)
    with progress.bar("Summarizing", buckets) as advance:
        for done, written in enumerate(parts, 1):
            rows[written.bucket] = written.rows
            checksums |= written.checksums
            counts.update(written.counts)
            if written.activity:
                activity[written.activity[0]] += written.activity[1]
            advance(done, "")
    check_users(rows, dataset)
    if trained.span:
        checksums[TRENDS] = write_trends(trend_features(activity), folder)
    checksums |= copy_catalog(dataset.folder, folder)
    for name, checksum in checksums.items():
        if name.startswith(("catalog/", TRENDS)):
            verify(folder / name, checksum)
    newest = dataset.manifest.newest_time
    manifest = SnapshotManifest(
        model_version=model.name,
        data_version=dataset.version,
        layout=dataset.manifest.layout,
        seeds=trained.model.summary_tokens,
        dim=source.manifest.dim if source else trained.model.dim,
        rows=sum(rows),
        bucket_rows=rows,
        newest_time=max(newest, source.manifest.newest_time) if source else newest,
        created=source.manifest.created if source else time.time(),
        checksums=dict(sorted(checksums.items())),
    )
    manifest.write(folder)
    return manifest, counts
