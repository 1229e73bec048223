"""`vista prepare`: work out what is new, run the job, and publish or leave no trace."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from shlex import quote

from vista.config.data import DataConfig
from vista.config.load import Config
from vista.data.logs.checks import check_without_logs
from vista.data.logs.discover import LogFile, find_files, to_open
from vista.data.logs.infer import infer_layout
from vista.data.logs.layout import Layout
from vista.data.objective import Objective
from vista.errors import VistaError
from vista.files import Location
from vista.platform.cluster.workers import tasks
from vista.platform.kafka import Topic, is_topic
from vista.platform.prepare.given import Log, write_given
from vista.platform.prepare.intake import Intake, intake_of, still_there
from vista.platform.prepare.removal import removal_of
from vista.platform.prepare.tables import Tables
from vista.platform.prepare.topics import Marks, commit, drain, group_of
from vista.progress import QUIET, Progress
from vista.store.models.manifests import ModelManifest, RunManifest
from vista.store.prepared.dataset import Dataset, DatasetManifest, segments_folder
from vista.store.prepared.sources import (
    SetAside,
    Sources,
    Unusual,
    read_forgotten,
    remember_sources,
    stop_watching,
)
from vista.store.removal.exclusion import restarted_on_change
from vista.store.removal.retention import clean_up_data, remove_unused_segments
from vista.store.versioning.formats import new_version
from vista.store.versioning.pointer import Pointer
from vista.store.versioning.workspace import Workspace


class UnusualSources(VistaError):
    """A scheduled round stored nothing, because of these."""

    def __init__(self, found: dict[str, Unusual]) -> None:
        super().__init__(f"These are unlike the earlier batches: {', '.join(found)}.")
        self.found = found


@restarted_on_change
def prepare(
    logs: Sequence[Log] | None,
    workspace: Workspace,
    config: Config,
    progress: Progress = QUIET,
    *,
    remove: bool = False,
) -> Dataset:
    """With no `logs`, only the item and user tables are read again."""
    if logs is None:
        if remove:
            raise VistaError("Name the logs to take out.")
        return _tables_alone(workspace, config, progress)
    places = [log for log in logs if isinstance(log, str)]
    paths = [log for log in places if not is_topic(log)]
    found = find_files(paths) if (paths and not remove) or not logs else []
    frames = [log for log in logs if not isinstance(log, str)]
    locations = [log if is_topic(log) else Location.of(log).url for log in places]
    if remove:
        workspace.require("data")
    dataset, intake = _append(found, locations, frames, workspace, config, progress, remove=remove)
    if remove:
        stop_watching(workspace, locations)
        return dataset
    kept = {url: mark for url, mark in intake.fingerprints.items() if not workspace.owns(url)}
    remember_sources(workspace, locations, kept)
    SetAside.of(workspace).after_accepting(intake.names).store(workspace)
    return dataset


def _tables_alone(workspace: Workspace, config: Config, progress: Progress) -> Dataset:
    layout = DatasetManifest.read(workspace.require("data")).layout
    remembered = workspace.config().data
    if not any(each.item_table or each.user_table for each in (config.data, remembered)):
        raise VistaError("Name a log. With none, only the item and user tables are read.")
    check_without_logs(config.data, remembered, layout)
    return _append([], (), (), workspace, config, progress)[0]


@restarted_on_change
def take_in(
    workspace: Workspace,
    config: Config,
    progress: Progress = QUIET,
    without: Collection[str] = (),
    *,
    trusting: bool = True,
) -> Dataset:
    """Prepare whatever is new in the places that the workspace's logs came from.

    `without` names locations, tables and files to leave out. Unless it is `trusting`, any unusual
    source raises `UnusualSources`. If it is, only one does whose fault lasts.
    """
    workspace.require("data")
    sources = Sources.of(workspace)
    locations = [each for each in sources.locations if each not in without]
    found = [file for file in still_there(locations, progress) if file.unit not in without]
    own = workspace, config, progress, sources
    dataset, intake = _append(found, locations, (), *own, trusting=trusting)
    remember_sources(workspace, (), intake.fingerprints)
    return dataset


def _append(
    found: list[LogFile],
    locations: Sequence[str],
    frames: Sequence[Log],
    workspace: Workspace,
    config: Config,
    progress: Progress,
    watched: Sources | None = None,
    *,
    trusting: bool = True,
    remove: bool = False,
) -> tuple[Dataset, Intake]:
    topics = {e: Topic.parse(e, config.kafka) for e in locations if is_topic(e) and not remove}
    found = [file for file in found if not workspace.owns(file.url)]  # It may be in a log folder.
    if locations and not (found or topics or frames or watched or remove):
        raise VistaError(f"{locations[0]} holds only the workspace's own files.")
    pointer = workspace.pointer("data")
    before = Dataset.open(workspace.root / "data" / pointer.version) if pointer.version else None
    old = before.manifest if before else None
    marks, group = dict(old.topics) if old else {}, group_of(workspace)
    # Workers read from here, since the workspace is the one place that all of them can reach.
    inbox = workspace.root / "inbox" / new_version()
    try:
        found += write_given(frames, inbox, workspace, progress)
        if old and remove:
            intake, found = removal_of(locations, found, old, workspace, progress), []
        else:
            intake = intake_of(
                found, old, watched, workspace, progress, () if watched else locations
            )
        for number, (url, topic) in enumerate(topics.items()):
            reached, written = drain(topic, group, marks, inbox / str(number), progress)
            marks |= reached
            found += (messages := find_files(written) if written else [])
            intake = intake.with_messages(messages, url)
        if not (before or found):
            raise VistaError(f"{next(iter(topics.values()))} has no events yet.")
        checked = to_open(intake.files if watched else found)
        layout = old.layout if old and not checked else None
        layout = layout or infer_layout(checked, config.data, old.layout if old else None)
        hash_rows = _hash_rows(config.data, layout, old)
        Objective.configured(layout.events, config.data.objective)
        for line in layout.describe_unused() if before else layout.describe():
            progress.say(line)
        for line in layout.doubts:
            progress.warn(line)
        tables = Tables.of(workspace, layout, config.data)
        known = old.tables if old and old.profile else {}
        changed = {name for name, mark in tables.marks.items() if known.get(name) != mark}
        outdated = not (old and old.profile and old.settings == config.data.of_cleaning)
        dataset, moved = before, old and _skipped(old.topics, marks)
        if not dataset or intake.files or intake.afresh or remove or changed or outdated or moved:
            with _draft(workspace, pointer, progress) as folder:
                from vista.platform.prepare.findings import Findings
                from vista.platform.prepare.job import Job
                from vista.platform.prepare.version import described, write_version

                gone = read_forgotten(workspace)
                job = Job(intake, changed, layout, config.data, hash_rows, gone, before, folder)
                with tasks(job.small, progress, workspace, "prepare") as each:
                    outcome = job.run(each, progress)
                findings = Findings(job, outcome)
                unusual = findings.unusual()
                refused = {n: own for n, own in unusual.items() if own.lasts or not trusting}
                if watched and refused:
                    raise UnusualSources(refused)
                dataset, lost = write_version(job, outcome, tables.marks, marks, workspace)
                said = [*described(job, dataset.manifest), *findings.notes()]
                warnings = [*lost, *findings.warnings(), *_doubts(unusual, intake, workspace)]
            _prune(workspace, before)
            for line in said:
                progress.say(line)
            for line in (*warnings, *_learned(intake, workspace)):
                progress.warn(line)
    finally:
        if topics or frames:
            inbox.remove()
    workspace.remember(config)
    tables.publish(workspace, progress)
    clean_up_data(workspace)
    remove_unused_segments(workspace, progress)
    for topic in topics.values():
        try:
            commit(topic, group, marks)
        except VistaError as error:
            progress.warn(f"The events are stored, but the consumer group will show a lag: {error}")
    return dataset, intake


def _doubts(unusual: Mapping[str, Unusual], intake: Intake, workspace: Workspace) -> Iterator[str]:
    by_evidence: dict[str, list[str]] = {}
    for name, each in unusual.items():
        by_evidence.setdefault(each.evidence, []).append(name)
    for evidence, (name, *others) in by_evidence.items():
        undo = f"vista prepare {quote(name)} -w {quote(workspace.root.url)} --remove"
        undo = "vista.prepare(frame, workspace, remove=True)" if workspace.owns(name) else undo
        more = f", with {len(others):,} more source(s)," * bool(others)
        grown = is_topic(name) or name in (intake.names[at] for at in intake.again)
        undo = f"`{undo}` takes it out{', with the events that it had before' * grown}."
        yield f"{name}{more} is unlike the earlier batches: {evidence}. {undo}"


def _learned(intake: Intake, workspace: Workspace) -> Iterator[str]:
    model = workspace.current("models") if intake.taken_out else None
    if model and ModelManifest.read(model).append >= min(intake.taken_out):
        yield f"Model {model.name} may have learned from those events, so run `vista train` again."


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


def _prune(workspace: Workspace, before: Dataset | None) -> None:
    # A command that started earlier may still be reading the version before, or training on one.
    keep = [before.folder if before else None]
    if run := workspace.current("runs"):
        keep.append(workspace.root / "data" / RunManifest.read(run).data_version)
    if model := workspace.current("models"):
        keep.append(workspace.root / "data" / ModelManifest.read(model).data_version)
    workspace.prune("data", keep)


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
