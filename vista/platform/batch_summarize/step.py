"""`vista summarize`: write a snapshot of every user's summary, now or as of an earlier time."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING

import pyarrow as pa

from vista.config.load import Config
from vista.data.logs.request import parse_times
from vista.errors import VistaError
from vista.files import Location
from vista.platform.batch_summarize.reuse import Since, not_needed
from vista.platform.batch_summarize.written import Written
from vista.platform.cluster import workers
from vista.platform.cluster.connect import one_cluster
from vista.platform.delivery.announce import announce
from vista.platform.loader import suited
from vista.progress import QUIET, Progress
from vista.store.live import Live
from vista.store.models.manifests import ModelManifest
from vista.store.prepared.dataset import Dataset, copy_catalog
from vista.store.prepared.sources import read_forgotten
from vista.store.removal.exclusion import restarted_on_change
from vista.store.removal.retention import retain
from vista.store.snapshots.snapshot import Snapshot, SnapshotManifest
from vista.store.versioning.formats import verify
from vista.store.versioning.lease import Lease, leased
from vista.store.versioning.workspace import LIVE, Workspace
from vista.timetable import Timetable, moment

if TYPE_CHECKING:
    from vista.platform.batch_summarize.contents import Contents
    from vista.platform.inference import Inference

Runner = Callable[[Callable[["Inference"], Callable[[int], pa.Table]]], Iterable[pa.Table]]
"""Loads the model, builds a summarizer from it, and calls that on every bucket."""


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
    served = workspace.current("snapshots")
    with one_cluster():
        publish = partial(lease.publish, due=due)
        dataset, folder, manifest, counts = _publish(
            workspace, None if full else served, publish, config, progress
        )
        workspace.remember(config)
        reuse = ": {carried:,} unchanged, {resumed:,} resumed, {events:,} events read"
        reuse = reuse.format_map(counts) if counts["carried"] or counts["resumed"] else ""
        progress.say(f"Published snapshot {folder.name} of {manifest.rows:,} users{reuse}.")
        retain(lease, config.summarize.keep, progress)
        announce(lease, config, progress)
    judge_served(workspace, dataset, served, config, progress)
    return manifest


@restarted_on_change
def _publish(
    workspace: Workspace,
    last: Location | None,
    publish: Callable[[Location], None],
    config: Config,
    progress: Progress,
) -> tuple[Dataset, Location, SnapshotManifest, Counter[str]]:
    from vista.platform.scoring.scorer import check_snapshot

    dataset, model = Dataset.open(workspace.require("data")), workspace.require("models")
    with workspace.draft("snapshots", publish) as folder:
        manifest, counts = run_job(workspace, dataset, model, last, folder, config, progress)
        check_snapshot(workspace, folder)
    return dataset, folder, manifest, counts


def judge_served(
    workspace: Workspace,
    dataset: Dataset,
    served: Location | None,
    config: Config,
    progress: Progress,
) -> None:
    """Add a round to the live quality, if events have come. A failure does not fail the refresh."""
    if served is None or dataset.schema.own_history:
        return
    try:
        judged = [each.append for each in Live.of(workspace).rounds[-1:]]
        known = SnapshotManifest.read(served).append
        if (after := max([-1 if known is None else known, *judged])) >= dataset.manifest.append:
            return
        from vista.platform.evaluate.live import judge_round

        if found := judge_round(workspace, dataset, served, after, config):
            live = Live.change(workspace.root / LIVE, lambda live: live.after(found))
            progress.say(live.last_round())
            for alarm in live.rounds[-1].alarms.values():
                progress.warn(f"Alarm: {alarm}")
    except Exception as error:  # The snapshot is published, and a retry would only repeat that.
        progress.warn(f"Live quality was not measured: {type(error).__name__}: {error}")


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

    trained, settings = ModelManifest.read(model), config.summarize
    if trained.upstream is None:
        with workers.cluster_for(dataset, settings, progress, workspace):
            run = partial(workers.over_buckets, dataset=dataset, model=model, config=settings)
            return write_snapshot(dataset, model, last, folder, run, progress)
    job = partial(run_job, config=config, progress=progress)
    with source_snapshot(workspace, trained, folder / "source", job, progress) as source:
        contents = _contents(model, dataset)
        copy = BucketCopier(source, dataset, contents, read_forgotten(workspace), folder)
        size = source.manifest.rows + dataset.manifest.events
        with workers.tasks(size <= workers.SMALL_JOB, progress, workspace, "summarize") as each:
            parts = (written for _, written in each(copy, copy.buckets))
            return finish_snapshot(contents, folder, parts, copy.buckets, progress, source)


def write_snapshot(
    dataset: Dataset,
    model: Location,
    last: Location | None,
    folder: Location,
    run: Runner,
    progress: Progress = QUIET,
) -> tuple[SnapshotManifest, Counter[str]]:
    from vista.platform.batch_summarize.bucket import BucketSummarizer

    contents, buckets = _contents(model, dataset), len(dataset.manifest.buckets)
    previous = Snapshot.open(last) if last else None
    if previous and previous.manifest.model_version != model.name:
        previous = None
    since = Since.of(previous, dataset, contents.resumed_from) if previous else None
    work = partial(
        BucketSummarizer,
        dataset=dataset,
        previous=previous,
        folder=folder,
        contents=contents,
        since=since,
    )
    resumed = previous if since and since.resumes_tables else None
    return finish_snapshot(contents, folder, run(work), buckets, progress, resumed=resumed)


def _contents(model: Location, dataset: Dataset) -> "Contents":
    from vista.platform.batch_summarize.contents import Contents

    return suited(ModelManifest.read(model), Contents)(model, dataset)


def finish_snapshot(
    contents: "Contents",
    folder: Location,
    parts: Iterable[pa.Table],
    buckets: int,
    progress: Progress,
    source: Snapshot | None = None,
    resumed: Snapshot | None = None,
) -> tuple[SnapshotManifest, Counter[str]]:
    """Check the parts and write the manifest. A copy of a `source` is as old as that is.

    The parts' events are added to the item tables of the `resumed` snapshot.
    """
    dataset, model, rows = contents.dataset, contents.model, [0] * buckets
    checksums: dict[str, str] = {}
    counts: Counter[str] = Counter()
    with not_needed():
        totals = contents.totals(resumed)
    with progress.bar("Summarizing", buckets) as advance:
        for done, written in enumerate(map(Written.from_table, parts), 1):
            rows[written.bucket] = written.rows
            checksums |= written.checksums
            counts.update(written.counts)
            totals.add(written.collected)
            advance(done, "")
        check_users(rows, dataset)
        advance(buckets, "writing the items' tables")
        whole = source is None and dataset.until is None
        shared = totals.write(folder, resumable=whole) | copy_catalog(dataset, folder)
    for name, checksum in shared.items():
        verify(folder / name, checksum)
    checksums |= shared
    newest = dataset.manifest.newest_time
    manifest = SnapshotManifest(
        model_version=model.name,
        data_version=dataset.version,
        layout=dataset.manifest.layout,
        seeds=contents.summary_tokens,
        dim=source.manifest.dim if source else contents.config.dim,
        rows=sum(rows),
        bucket_rows=rows,
        newest_time=max(newest, source.manifest.newest_time) if source else newest,
        created=source.manifest.created if source else time.time(),
        checksums=dict(sorted(checksums.items())),
        append=dataset.manifest.append if whole else None,
    )
    manifest.write(folder)
    return manifest, counts


def check_users(rows: Sequence[int], dataset: Dataset) -> None:
    """`rows` are the snapshot's by bucket, which may be finer than the data's."""
    share = len(rows) // len(dataset.manifest.buckets)
    for number, bucket in enumerate(dataset.manifest.buckets):
        if (found := sum(rows[number * share : (number + 1) * share])) < bucket.users:
            raise VistaError(
                f"Bucket {number} has {bucket.users:,} users and only {found:,} summaries, "
                "so no snapshot was published."
            )


_MOST = 1000


@restarted_on_change
def backfill(
    workspace: Workspace,
    times: Sequence[str],
    every: str | None,
    config: Config,
    progress: Progress = QUIET,
) -> None:
    """One for each time and, with `every`, for each step from the last of them to the log's end."""
    cutoffs = _cutoffs(Dataset.open(workspace.require("data")), times, every)
    if not ModelManifest.read(workspace.require("models")).model.summarizes:
        raise VistaError("This model makes no summaries of its own, so there are none to backfill.")
    read = cache(SnapshotManifest.read)

    def as_of(cutoff: int, last: Location | None, lease: Lease) -> Location:
        dataset, model = Dataset.open(workspace.require("data")), workspace.require("models")
        when = moment(cutoff, dataset.schema.clock)
        folders = workspace.finished("backfills")
        known = {(read(each).model_version, read(each).cutoff): each for each in folders}
        made = known.get((model.name, cutoff))
        if made and read(made).data_version == dataset.version:
            progress.say(f"The snapshot as of {when} is there already.")
            return made
        # Nothing points to a backfill. Its manifest, written last, is what makes it count.
        with workspace.draft("backfills", lambda _: lease.change(lambda same: same)) as folder:
            run_job(workspace, dataset.as_of(cutoff), model, made or last, folder, config, progress)
        progress.say(f"Backfilled {folder}, as of {when}.")
        return folder

    with one_cluster():
        last = None
        for cutoff in cutoffs:
            # Taken for one at a time, so that scheduled rounds go on between them.
            with leased(workspace, config.summarize.lease_seconds, progress) as lease:
                last = as_of(cutoff, last, lease)


def _cutoffs(dataset: Dataset, times: Sequence[str], every: str | None) -> list[int]:
    if dataset.schema.own_history:
        raise VistaError(
            "--as-of needs events with a time, and these rows bring their own history."
        )
    try:
        cutoffs = sorted(set(parse_times(times, dataset.manifest.layout)))
    except VistaError as error:
        raise VistaError(f"--as-of: {error}") from None
    newest = dataset.manifest.newest_time
    if cutoffs[-1] > newest + 1:
        raise VistaError(
            "--as-of is after the log's newest event. Plain `vista summarize` covers it."
        )
    if every is not None:
        if not dataset.schema.clock:
            raise VistaError("This log's times are positions, so give each with its own --as-of.")
        timetable = Timetable.parse(every)
        while True:
            last = cutoffs[-1] / 1e6
            following = last + timetable.period if timetable.period else timetable.after(last)
            if (step := round(1e6 * following)) > newest:
                break
            if len(cutoffs) == _MOST:
                raise VistaError(
                    f"--every {every} makes over {_MOST:,} backfills. Take longer steps."
                )
            cutoffs.append(step)
    return cutoffs
