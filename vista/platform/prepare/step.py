"""`vista prepare`: work out what is new, run the job, and publish or leave no trace."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from vista.config.data import DataConfig
from vista.config.load import Config
from vista.data.catalog import Catalog, Hashed
from vista.data.logs.discover import LogFile, find_files, fingerprint
from vista.data.logs.infer import infer_layout
from vista.data.logs.layout import Layout
from vista.data.objective import Objective
from vista.data.schema import ITEM
from vista.errors import VistaError
from vista.files import Location
from vista.frames import as_parquet
from vista.platform.cluster.connect import cluster
from vista.platform.kafka import Topic, is_topic
from vista.platform.prepare.given import file_name, named
from vista.platform.prepare.intake import Intake, intake_of, still_there
from vista.platform.prepare.topics import Marks, commit, drain, group_of
from vista.progress import QUIET, Progress
from vista.store.models.manifests import ModelManifest, RunManifest
from vista.store.prepared.dataset import (
    Dataset,
    DatasetManifest,
    segments_folder,
    write_catalog,
    write_sightings,
)
from vista.store.prepared.sources import Sources, read_forgotten, remember_sources
from vista.store.prepared.streams import from_streams
from vista.store.removal.retention import clean_up_data, remove_unused_segments
from vista.store.versioning.formats import new_version
from vista.store.versioning.pointer import Pointer
from vista.store.versioning.workspace import Workspace

if TYPE_CHECKING:
    from vista.platform.prepare.job import Job


def prepare(
    logs: Sequence[str | pa.Table], workspace: Workspace, config: Config, progress: Progress = QUIET
) -> Dataset:
    places = [log for log in logs if isinstance(log, str)]
    paths = [log for log in places if not is_topic(log)]
    found = find_files(paths) if paths or not logs else []
    frames = [as_parquet(log) for log in logs if not isinstance(log, str)]
    dataset, intake = _append(found, places, frames, None, workspace, config, progress)
    locations = [log if is_topic(log) else Location.of(log).url for log in places]
    kept = {url: mark for url, mark in intake.fingerprints.items() if not workspace.owns(url)}
    remember_sources(workspace, locations, kept)
    return dataset


def take_in(
    workspace: Workspace, config: Config, progress: Progress = QUIET, without: Collection[str] = ()
) -> Dataset:
    """Prepare whatever is new in the places that the workspace's logs came from.

    `without` names locations, tables and files to leave out.
    """
    workspace.require("data")
    sources = Sources.of(workspace)
    locations = [each for each in sources.locations if each not in without]
    found = [file for file in still_there(locations, progress) if file.unit not in without]
    dataset, intake = _append(found, locations, (), sources, workspace, config, progress)
    remember_sources(workspace, (), intake.fingerprints)
    return dataset


def _append(
    found: list[LogFile],
    locations: Sequence[str],
    frames: Sequence[bytes],
    watched: Sources | None,
    workspace: Workspace,
    config: Config,
    progress: Progress,
) -> tuple[Dataset, Intake]:
    topics = [Topic.parse(each, config.kafka) for each in locations if is_topic(each)]
    found = [file for file in found if not workspace.owns(file.url)]  # It may be in a log folder.
    if not (found or topics or frames or watched):
        raise VistaError(f"{locations[0]} holds only the workspace's own files.")
    pointer = workspace.pointer("data")
    before = Dataset.open(workspace.root / "data" / pointer.version) if pointer.version else None
    old = before.manifest if before else None
    tables = _table_marks(config.data)
    changed = {name for name in tables if not old or old.tables.get(name) != tables[name]}

    marks, group = dict(old.topics) if old else {}, group_of(workspace)
    # Workers read from here, since the workspace is the one place that all of them can reach.
    inbox = workspace.root / "inbox" / new_version()
    try:
        for number, content in enumerate(frames, 1):
            (file := inbox / file_name(number, len(frames))).write_bytes(content)
            found += find_files([file.url])
        intake = intake_of(found, old, watched, workspace, progress)
        messages: list[LogFile] = []
        for number, topic in enumerate(topics):
            reached, written = drain(topic, group, marks, inbox / str(number), progress)
            marks |= reached
            messages += find_files(written) if written else []
        if not (before or found or messages):
            raise VistaError(f"{topics[0]} has no events yet.")
        files = intake.files + messages
        checked = files if watched else found + messages
        layout = old.layout if old and not checked else None
        layout = layout or infer_layout(checked, config.data, old.layout if old else None)
        hash_rows = _hash_rows(config.data, layout, old)
        Objective.configured(layout.events, config.data.objective)
        for line in layout.describe_unused() if before else layout.describe():
            progress.say(line)
        for line in layout.doubts:
            progress.warn(line)
        dataset = before
        if dataset is None or files or changed or _skipped(dataset.manifest.topics, marks):
            with _draft(workspace, pointer, progress) as folder, cluster(progress, workspace):
                from vista.platform.prepare.job import Job

                new, gone = replace(intake, files=files), read_forgotten(workspace)
                job = Job(new, changed, layout, config.data, hash_rows, gone, before, folder)
                dataset, summary, notes = _write(job, tables, marks, workspace, progress)
            _prune(workspace, before)
            for line in summary:
                progress.say(line)
            for line in notes:
                progress.warn(line)
    finally:
        if topics or frames:
            inbox.remove()
    workspace.remember(config)
    clean_up_data(workspace)
    remove_unused_segments(workspace, progress)
    for topic in topics:
        try:
            commit(topic, group, marks)
        except VistaError as error:
            progress.warn(f"The events are stored, but the consumer group will show a lag: {error}")
    return dataset, intake


@contextmanager
def _draft(workspace: Workspace, after: Pointer, progress: Progress) -> Iterator[Location]:
    """A new version's folder. If it is not published, its segments go with it."""
    written = []
    try:
        with workspace.draft("data", after=after) as folder:
            if folder.is_local:
                remove_unused_segments(workspace, progress)  # Those of a killed command.
            try:
                yield folder
            except BaseException:
                segments_folder(folder).remove()
                raise
            written.append(folder)
    except VistaError:
        if written:  # Another command published first.
            remove_unused_segments(workspace, progress, written)
        raise


def _skipped(before: Marks, after: Marks) -> bool:
    """Whether a mark moved, as it can with no message read."""
    return any(after[name] != mark for name, mark in before.items())


def _write(
    job: "Job", tables: dict[str, str], marks: Marks, workspace: Workspace, progress: Progress
) -> tuple[Dataset, list[str], list[str]]:
    """Write the next version. Returns it, and what to say and to warn of once it is published."""
    result, old = job.run(progress), job.before.manifest if job.before else None
    checksums = write_catalog(result.catalog, job.folder / "catalog")
    checksums |= write_sightings({n: time for n, (time, _) in result.seen.items()}, job.folder)
    rejects = workspace.root / "rejects" / f"{job.folder.name}.csv"
    rejected = _keep_rejects(result.rejects, rejects, workspace)
    job.staging.remove()
    manifest = DatasetManifest(
        layout=job.layout,
        append=job.append,
        hash_rows=job.hash_rows,
        buckets=[each for _, each in sorted(result.buckets.items())],
        items=int(np.count_nonzero(result.catalog.popularity)),
        rejected=rejected + (old.rejected if old and not job.intake.afresh else 0),
        newest_time=result.newest_time,
        funnel=result.funnel,
        checksums=checksums,
        forgotten=len(job.forgotten),
        grown_since=old.grown_since if old and job.only_adds else job.append,
        sources=job.intake.read,
        homes=job.intake.homes,
        tables=tables,
        topics=marks,
    )
    manifest.write(job.folder)
    added = f" ({manifest.events - old.events:,} new)" if old and not job.intake.afresh else ""
    summary = [
        f"Prepared {manifest.events:,} events{added}, "
        f"{manifest.users:,} users, {manifest.items:,} items."
    ]
    notes = []
    if funnel := result.funnel:
        summary.append("Each action is credited to the last impression of its item to its user.")
        if funnel.settled is not None and funnel.settled < result.newest_time:
            wait = timedelta(seconds=-((funnel.settled - result.newest_time) // 10**6))
            summary[-1] += (
                f" Training leaves out the impressions of the last {wait}, "
                "since their actions may still come."
            )
    if rejected:
        notes.append(f"Could not use {rejected:,} rows. They are in {rejects}, with the reasons.")
    if result.forgotten:
        notes.append(f"Left out {result.forgotten:,} events of forgotten users.")
    return Dataset(job.folder, manifest), summary, [*notes, *_collisions(result.catalog)]


def _prune(workspace: Workspace, before: Dataset | None) -> None:
    # A command that started earlier may still be reading the version before, or training on one.
    keep = [before.folder if before else None]
    if run := workspace.current("runs"):
        keep.append(workspace.root / "data" / RunManifest.read(run).data_version)
    if model := workspace.current("models"):
        keep.append(workspace.root / "data" / ModelManifest.read(model).data_version)
    workspace.prune("data", keep)


def _table_marks(data: DataConfig) -> dict[str, str]:
    paths = {"item": data.item_table, "user": data.user_table}
    return {
        name: ",".join(fingerprint(file) for file in find_files([path]))
        for name, path in paths.items()
        if path
    }


def _hash_rows(data: DataConfig, layout: Layout, old: DatasetManifest | None) -> dict[str, int]:
    """`data.hash_rows`, by encoded column."""
    columns = {name.removeprefix("feature:"): name for name in layout.events.inputs.tables}
    for name, rows in data.hash_rows.items():
        if name not in columns:
            raise VistaError(f"data.hash_rows names {name}; it can hash {', '.join(columns)}.")
        if not 0 < rows < 2**31 - 1:
            raise VistaError(f"data.hash_rows.{name} must be between 1 and 2,147,483,646.")
    hash_rows = {columns[name]: rows for name, rows in data.hash_rows.items()}
    if old and hash_rows != old.hash_rows:
        raise VistaError(
            "data.hash_rows differs from what this workspace was prepared with, and known ids "
            "would lose their rows. Prepare a new workspace to change it."
        )
    return hash_rows


def _keep_rejects(parts: list[Location], file: Location, workspace: Workspace) -> int:
    if not parts:
        return 0
    rows = 0
    with file.create() as out:
        for part in parts:
            for batch in from_streams(part.read_bytes()):
                urls = batch["file"].unique()
                names = pa.array([named(workspace, url) for url in urls.to_pylist()], pa.string())
                batch = batch.set_column(0, "file", names.take(pc.index_in(batch["file"], urls)))
                pyarrow.csv.write_csv(batch, out, pyarrow.csv.WriteOptions(include_header=not rows))
                rows += len(batch)
    return rows


def _collisions(catalog: Catalog) -> list[str]:
    return [
        f"Hashed {name.removeprefix('feature:')} into {vocabulary.rows - 1:,} rows: "
        f"{vocabulary.collision_rate():.2%} of its ids share a row."
        + (" Items are counted by row." if name == ITEM else "")
        for name, vocabulary in catalog.vocabularies.items()
        if isinstance(vocabulary, Hashed)
    ]
