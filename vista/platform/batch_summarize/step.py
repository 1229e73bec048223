"""`vista summarize`: write a snapshot of every user's summary, and publish it."""

import time
from collections import Counter
from functools import partial

from vista.config.load import Config
from vista.platform.cluster import cluster
from vista.progress import QUIET, Progress
from vista.store.dataset import Dataset
from vista.store.model_manifest import ModelManifest
from vista.store.snapshot import SnapshotManifest
from vista.store.workspace import Workspace


def summarize(
    workspace: Workspace, config: Config, progress: Progress = QUIET, *, full: bool = False
) -> SnapshotManifest:
    """Under the same model, reuse what the last snapshot holds, unless `full`."""
    dataset = Dataset.open(workspace.require("data"))
    model = workspace.require("models")
    architecture = ModelManifest.read(model).model
    last = None if full else workspace.current("snapshots")
    buckets = len(dataset.manifest.buckets)

    with workspace.draft("snapshots") as folder, cluster(progress):
        from vista.platform.batch_summarize.bucket import BucketSummarizer
        from vista.platform.batch_summarize.previous import Previous
        from vista.platform.model_actors import over_buckets

        previous = Previous(last, SnapshotManifest.read(last)) if last else None
        if previous and previous.manifest.model_version != model.name:
            previous = None
        work = partial(BucketSummarizer, dataset=dataset, previous=previous, folder=folder)
        checksums: dict[str, str] = {}
        counts: Counter[str] = Counter()
        with progress.bar("Summarizing", buckets) as advance:
            for done, written in enumerate(over_buckets(work, dataset, model, config.summarize), 1):
                checksums |= written.checksums
                counts.update(written.counts)
                advance(done, "")
        for file in (dataset.folder / "catalog").children():
            (folder / "catalog" / file.name).write_bytes(file.read_bytes())
            checksums[f"catalog/{file.name}"] = file.sha256()
        manifest = SnapshotManifest(
            model_version=model.name,
            data_version=dataset.version,
            layout=dataset.manifest.layout,
            seeds=architecture.seeds,
            dim=architecture.dim,
            buckets=buckets,
            rows=counts["carried"] + counts["resumed"] + counts["computed"],
            newest_time=dataset.manifest.newest_time,
            created=time.time(),
            checksums=dict(sorted(checksums.items())),
        )
        manifest.write(folder)
    workspace.remember(config)
    reuse = ": {carried:,} unchanged, {resumed:,} resumed, {events:,} events read"
    reuse = reuse.format_map(counts) if previous else ""
    progress.say(f"Published snapshot {folder.name} of {manifest.rows:,} users{reuse}.")
    return manifest
