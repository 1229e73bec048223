"""`vista summarize`: write a snapshot of every user's summary, now or as of an earlier time."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from vista.config.load import Config
from vista.data.catalog import Listed
from vista.data.logs import parse_times
from vista.data.schema import ITEM
from vista.data.signals.base import ItemTable
from vista.errors import VistaError
from vista.files import Location
from vista.platform.batch_summarize.reuse import Since, write_totals
from vista.platform.cluster.connect import cluster, one_cluster
from vista.platform.delivery.announce import announce
from vista.progress import QUIET, Progress
from vista.store.models.manifests import ModelManifest
from vista.store.prepared.dataset import Dataset, copy_catalog, write_item_tables
from vista.store.prepared.sources import read_forgotten
from vista.store.removal.retention import retain
from vista.store.snapshots import index
from vista.store.snapshots.snapshot import Snapshot, SnapshotManifest, Written
from vista.store.versioning.formats import verify
from vista.store.versioning.lease import Lease, leased
from vista.store.versioning.workspace import Workspace
from vista.timetable import Timetable, stamp

if TYPE_CHECKING:
    from vista.platform.inference import Inference

Runner = Callable[[Callable[["Inference"], Callable[[int], Written]]], Iterable[Written]]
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
    with cluster(progress, workspace):
        from vista.platform.cluster.workers import on_tasks, over_buckets

        if trained.upstream is None:
            run = partial(over_buckets, dataset=dataset, model=model, config=config.summarize)
            return write_snapshot(dataset, model, last, folder, run, progress)
        job = partial(run_job, config=config, progress=progress)
        with source_snapshot(workspace, trained, folder / "source", job, progress) as source:
            copy = BucketCopier(source, dataset, trained, read_forgotten(workspace), folder)
            parts = (written for _, written in on_tasks(copy, copy.buckets))
            return finish_snapshot(dataset, model, folder, parts, copy.buckets, progress, source)


def write_snapshot(
    dataset: Dataset,
    model: Location,
    last: Location | None,
    folder: Location,
    run: Runner,
    progress: Progress = QUIET,
) -> tuple[SnapshotManifest, Counter[str]]:
    from vista.platform.batch_summarize.bucket import BucketSummarizer

    signals, buckets = ModelManifest.read(model).signals, len(dataset.manifest.buckets)
    previous = Snapshot.open(last) if last else None
    if previous and previous.manifest.model_version != model.name:
        previous = None
    since = Since.of(previous, dataset, signals) if previous else None
    totals = since.totals(previous, dataset, signals) if previous and since else None
    work = partial(
        BucketSummarizer,
        dataset=dataset,
        previous=previous,
        folder=folder,
        signals=signals,
        since=since,
    )
    return finish_snapshot(dataset, model, folder, run(work), buckets, progress, totals=totals)


def finish_snapshot(
    dataset: Dataset,
    model: Location,
    folder: Location,
    parts: Iterable[Written],
    buckets: int,
    progress: Progress,
    source: Snapshot | None = None,
    totals: dict[str, Any] | None = None,
) -> tuple[SnapshotManifest, Counter[str]]:
    """Check the parts and write the manifest. A copy of a `source` is as old as that is.

    The parts of the signals' item tables are added to `totals`.
    """
    trained, rows = ModelManifest.read(model), [0] * buckets
    checksums: dict[str, str] = {}
    counts: Counter[str] = Counter()
    signals, totals, ahead = trained.signals, dict(totals or {}), []

    def add(collected: dict[str, Any]) -> None:
        for each in signals.with_tables:
            part, size = collected[each.name], len(dataset.catalog.popularity)
            totals[each.name] = each.merge(totals.get(each.name), part, size)

    with progress.bar("Summarizing", buckets) as advance:
        for done, written in enumerate(parts, 1):
            rows[written.bucket] = written.rows
            checksums |= written.checksums
            counts.update(written.counts)
            add(written.collected)
            ahead += [written.ahead] if written.ahead else []
            advance(done, "")
    check_users(rows, dataset)
    whole = source is None and dataset.until is None
    shared = write_totals(totals, signals, folder) if whole else {}
    for collected in ahead:
        add(collected)
    made = np.array([dataset.manifest.newest_time])
    tables = {
        each.name: ItemTable(made, each.table(totals[each.name])[None])
        for each in signals.with_tables
    }
    shared |= write_item_tables(tables, folder) | copy_catalog(dataset, folder)
    items = dataset.catalog.vocabularies[ITEM]
    if trained.lists and isinstance(items, Listed) and items.rows > index.EXACT_UP_TO:
        from vista.platform.inference import Inference

        with progress.bar("Indexing the items"):
            inference = Inference.load(model, "cpu", "float32", catalog=dataset.catalog)
            vectors = inference.searched_vectors(dataset.catalog, signals, tables)
            shared |= index.Index.build(vectors).write(folder)
    for name, checksum in shared.items():
        verify(folder / name, checksum)
    checksums |= shared
    newest = dataset.manifest.newest_time
    manifest = SnapshotManifest(
        model_version=model.name,
        data_version=dataset.version,
        layout=dataset.manifest.layout,
        seeds=signals.summary_tokens,
        dim=source.manifest.dim if source else trained.model.dim,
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
    with one_cluster():
        last = None
        known: dict[Location, SnapshotManifest] = {}
        for cutoff in cutoffs:
            # Taken for one at a time, so that scheduled rounds go on between them.
            with leased(workspace, config.summarize.lease_seconds, progress) as lease:
                last = _backfill_one(lease, cutoff, last, known, config, progress)


def _backfill_one(
    lease: Lease,
    cutoff: int,
    last: Location | None,
    known: dict[Location, SnapshotManifest],
    config: Config,
    progress: Progress,
) -> Location:
    """`known` holds the manifests of the backfills, and gains any that it lacks."""
    workspace = lease.workspace
    dataset, model = Dataset.open(workspace.require("data")), workspace.require("models")
    when = stamp(cutoff / 1e6) if dataset.schema.clock else f"position {cutoff:,}"
    for folder in workspace.finished("backfills"):
        if folder not in known:
            known[folder] = SnapshotManifest.read(folder)
    made = [
        folder
        for folder, each in known.items()
        if (each.model_version, each.cutoff) == (model.name, cutoff)
    ]
    if made and known[made[-1]].data_version == dataset.version:
        progress.say(f"The snapshot as of {when} is there already.")
        return made[-1]
    # Nothing points to a backfill. Its manifest, written last, is what makes it count.
    with workspace.draft("backfills", lambda _: lease.change(lambda same: same)) as folder:
        before = made[-1] if made else last
        run_job(workspace, dataset.as_of(cutoff), model, before, folder, config, progress)
    progress.say(f"Backfilled {folder}, as of {when}.")
    return folder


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
            step = round(
                1e6 * (last + timetable.period if timetable.period else timetable.after(last))
            )
            if step > newest:
                break
            if len(cutoffs) == _MOST:
                raise VistaError(
                    f"--every {every} makes over {_MOST:,} backfills. Take longer steps."
                )
            cutoffs.append(step)
    return cutoffs
