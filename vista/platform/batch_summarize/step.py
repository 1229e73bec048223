"""`vista summarize`: write a snapshot of every user's summary, and publish it."""

from collections import Counter
from functools import partial

from vista.config.load import Config
from vista.files import Location
from vista.platform.cluster import cluster, one_cluster
from vista.platform.delivery.announce import announce
from vista.progress import QUIET, Progress
from vista.store.dataset import Dataset
from vista.store.forgotten import read_forgotten
from vista.store.lease import Lease, leased
from vista.store.model_manifest import ModelManifest
from vista.store.retention import retain
from vista.store.snapshot import SnapshotManifest
from vista.store.workspace import Workspace


def summarize(
    workspace: Workspace, config: Config, progress: Progress = QUIET, *, full: bool = False
) -> SnapshotManifest:
    """Under the same model, reuse what the last snapshot holds, unless `full`."""
    workspace.require("data")
    workspace.require("models")
    with leased(workspace, config.summarize.lease_seconds, progress) as lease:
        return publish_snapshot(lease, config, progress, full=full)


def publish_snapshot(
    lease: Lease,
    config: Config,
    progress: Progress,
    *,
    full: bool = False,
    due: float | None = None,
) -> SnapshotManifest:
    """Also tell Kafka of it, and apply retention. `due` is the scheduled round that this is."""
    workspace = lease.workspace
    workspace.pointer("snapshots").check_free()
    dataset, model = Dataset.open(workspace.require("data")), workspace.require("models")
    last = None if full else workspace.current("snapshots")
    with one_cluster():
        with workspace.draft("snapshots", partial(lease.publish, due=due)) as folder:
            manifest, counts = run_job(workspace, dataset, model, last, folder, config, progress)
        workspace.remember(config)
        reuse = ": {carried:,} unchanged, {resumed:,} resumed, {events:,} events read"
        reuse = reuse.format_map(counts) if counts["carried"] or counts["resumed"] else ""
        progress.say(f"Published snapshot {folder.name} of {manifest.rows:,} users{reuse}.")
        retain(lease, config.summarize.keep, progress)
        announce(lease, config, progress)
    return manifest


def run_job(
    workspace: Workspace,
    dataset: Dataset,
    model: Location,
    last: Location | None,
    folder: Location,
    config: Config,
    progress: Progress,
) -> tuple[SnapshotManifest, Counter[str]]:
    from vista.platform.batch_summarize.downstream import BucketCopier, source_snapshot

    trained = ModelManifest.read(model)
    source = source_snapshot(trained) if trained.upstream else None
    with cluster(progress, workspace):
        from vista.platform.batch_summarize.job import finish_snapshot, write_snapshot
        from vista.platform.fan_out import on_tasks
        from vista.platform.model_actors import over_buckets

        if source is None:
            run = partial(over_buckets, dataset=dataset, model=model, config=config.summarize)
            return write_snapshot(dataset, model, last, folder, run, progress)
        copy = BucketCopier(source, dataset, trained, read_forgotten(workspace), folder)
        parts = (written for _, written in on_tasks(copy, copy.buckets))
        return finish_snapshot(dataset, model, folder, parts, copy.buckets, progress, source)
