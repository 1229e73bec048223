"""`vista summarize`: write a snapshot of every user's summary, and publish it."""

from functools import partial

from vista.config.load import Config
from vista.platform.cluster import cluster
from vista.progress import QUIET, Progress
from vista.store.dataset import Dataset
from vista.store.snapshot import SnapshotManifest
from vista.store.workspace import Workspace


def summarize(
    workspace: Workspace, config: Config, progress: Progress = QUIET, *, full: bool = False
) -> SnapshotManifest:
    """Under the same model, reuse what the last snapshot holds, unless `full`."""
    dataset = Dataset.open(workspace.require("data"))
    model = workspace.require("models")
    last = None if full else workspace.current("snapshots")

    with workspace.draft("snapshots") as folder, cluster(progress):
        from vista.platform.batch_summarize.job import write_snapshot
        from vista.platform.model_actors import over_buckets

        on_actors = partial(over_buckets, dataset=dataset, model=model, config=config.summarize)
        manifest, counts = write_snapshot(dataset, model, last, folder, on_actors, progress)
    workspace.remember(config)
    reuse = ": {carried:,} unchanged, {resumed:,} resumed, {events:,} events read"
    reuse = reuse.format_map(counts) if counts["carried"] or counts["resumed"] else ""
    progress.say(f"Published snapshot {folder.name} of {manifest.rows:,} users{reuse}.")
    return manifest
