"""Write a snapshot: have each bucket summarized, and add what covers all of them."""

import time
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial

from vista.data.trends import no_sums, trend_features
from vista.files import Location
from vista.platform.batch_summarize.bucket import BucketSummarizer, Written
from vista.platform.batch_summarize.previous import Previous
from vista.platform.inference import Inference
from vista.progress import QUIET, Progress
from vista.store.dataset import Dataset
from vista.store.model_manifest import ModelManifest
from vista.store.snapshot import SnapshotManifest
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
    previous = Previous(last, SnapshotManifest.read(last)) if last else None
    if previous and previous.manifest.model_version != model.name:
        previous = None
    work = partial(
        BucketSummarizer, dataset=dataset, previous=previous, folder=folder, span=trained.span
    )
    checksums: dict[str, str] = {}
    counts: Counter[str] = Counter()
    activity = no_sums(len(dataset.catalog.popularity) if trained.span else 0, dataset.schema)
    with progress.bar("Summarizing", buckets) as advance:
        for done, written in enumerate(run(work), 1):
            checksums |= written.checksums
            counts.update(written.counts)
            if written.activity:
                activity[written.activity[0]] += written.activity[1]
            advance(done, "")
    if trained.span:
        write_trends(trend_features(activity), folder)
        checksums[TRENDS] = (folder / TRENDS).sha256()
    for file in (dataset.folder / "catalog").children():
        (folder / "catalog" / file.name).write_bytes(file.read_bytes())
        checksums[f"catalog/{file.name}"] = file.sha256()
    manifest = SnapshotManifest(
        model_version=model.name,
        data_version=dataset.version,
        layout=dataset.manifest.layout,
        seeds=trained.model.summary_tokens,
        dim=trained.model.dim,
        buckets=buckets,
        rows=counts["carried"] + counts["resumed"] + counts["computed"],
        newest_time=dataset.manifest.newest_time,
        created=time.time(),
        checksums=dict(sorted(checksums.items())),
    )
    manifest.write(folder)
    return manifest, counts
