"""A scheduled round's intake, which sets aside the sources that cannot be read, or are unusual.

Sources are tried one by one only after taking them in together has failed, so healthy ones are
read once. Nothing of a source that is set aside counts as read. Each round tries an unreadable one
again. An unusual one waits until it changes, is prepared by hand, or has become the rule.
"""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from shlex import quote

from vista.config.load import Config
from vista.data.logs.discover import LogFile, find_files
from vista.data.logs.infer import infer_layout
from vista.data.logs.rejects import RowCount, check_file
from vista.data.logs.splits import plan_splits, read_split
from vista.errors import VistaError
from vista.files import STORAGE_ERRORS
from vista.platform.cluster.workers import tasks
from vista.platform.kafka import Topic, is_topic
from vista.platform.prepare.intake import intake_of, still_there
from vista.platform.prepare.step import UnusualSources, take_in
from vista.platform.prepare.topics import drain, group_of
from vista.progress import QUIET, Progress
from vista.store.prepared.dataset import DatasetManifest
from vista.store.prepared.sources import SetAside, Sources, Unusual
from vista.store.versioning.formats import new_version
from vista.store.versioning.workspace import Workspace

_ROUNDS = 3
"""Unusual sources that go on coming after so many rounds are a real change, such as a launch."""


def take_in_readable(workspace: Workspace, config: Config, progress: Progress) -> None:
    """Take in what is new. Raises only for a failure that is no single source's."""
    last, trial = SetAside.of(workspace), partial(_Trial, workspace, config, progress)
    unread = last.sources.keys() - last.unusual.keys()
    problems = trial().run(unread.__contains__) if unread else {}
    unusual = {n: each for n, each in last.unusual.items() if each.stamp == _stamp(n, each) != ""}
    before, came, trusting, tried = _events(workspace), set[str](), False, False

    def is_taken(name: str) -> bool:
        return name not in problems and name not in unusual

    def recorded(streak: tuple[tuple[str, ...], ...]) -> dict[str, str]:
        told = problems | {
            name: f"It is unlike the earlier batches: {each.evidence}. To accept it, run "
            f"`vista prepare {quote(name)} -w {quote(workspace.root.url)}`."
            for name, each in unusual.items()
        }
        SetAside(sources=told, unusual=unusual, streak=streak).store(workspace)
        return told

    while True:
        try:
            take_in(workspace, config, progress, recorded(last.streak), trusting=trusting)
            break
        except UnusualSources as error:
            found = {
                n: e.model_copy(update={"stamp": _stamp(n, e)}) for n, e in error.found.items()
            }
            unusual |= found
            new = {name for name, each in found.items() if each.is_new(last.unusual.get(name))}
            came |= {name for name in new if not found[name].lasts}
            if came and len(last.streak) >= _ROUNDS and not trusting:
                trusting, accepted = True, came.union(*last.streak)
                unusual = {name: each for name, each in unusual.items() if name not in accepted}
                progress.warn(f"Unusual sources have come in {_ROUNDS + 1} rounds. Taking them in.")
        except (VistaError, *STORAGE_ERRORS):
            more = {} if tried else trial().run(is_taken)
            if not more:
                raise
            problems, tried = problems | more, True
    streak = (*last.streak, tuple(sorted(came))) if came else last.streak
    ended = trusting or (not came and _events(workspace) > before)
    for source, problem in recorded(() if ended else streak).items():
        progress.warn(f"Set aside {source}: {problem}")


def _events(workspace: Workspace) -> int:
    return DatasetManifest.read(workspace.require("data")).events


def _stamp(source: str, unusual: Unusual) -> str:
    """Empty for one that each round reads again."""
    if not (unusual.retried or is_topic(source)):
        with suppress(VistaError):  # The round says why, if it is still to be read.
            stamps = " ".join(file.stamp for file in find_files([source]))
            return hashlib.sha256(stamps.encode()).hexdigest()
    return ""


class _Trial:
    """Reads what is new in each source by itself, and stores none of it."""

    def __init__(self, workspace: Workspace, config: Config, progress: Progress) -> None:
        self.workspace, self.config, self.progress = workspace, config, progress
        self.old = DatasetManifest.read(workspace.require("data"))
        self.sources = Sources.of(workspace)
        self.problems: dict[str, str] = {}
        self.new: dict[str, Sequence[LogFile]] = {}

    def run(self, wanted: Callable[[str], bool]) -> dict[str, str]:
        """The problem of each `wanted` source that has one."""
        units: dict[str, set[LogFile]] = defaultdict(set)
        for location in self.sources.locations:
            with self._blaming(location):
                for file in still_there([location], QUIET):
                    if wanted(file.unit) and not self.workspace.owns(file.url):
                        units[file.unit].add(file)
        for unit, files in units.items():
            # A table changes by losing files too.
            if any(file.table or not self._was_read(file) for file in files):
                with self._blaming(unit):
                    intake = intake_of(sorted(files), self.old, self.sources, self.workspace, QUIET)
                    self.new[unit] = intake.files
        inbox = self.workspace.root / "inbox" / new_version()
        try:
            for number, url in enumerate(filter(wanted, filter(is_topic, self.sources.locations))):
                with self._blaming(url):
                    topic, group = Topic.parse(url, self.config.kafka), group_of(self.workspace)
                    _, written = drain(topic, group, self.old.topics, inbox / str(number), QUIET)
                    self.new[url] = find_files(written) if written else []
            self._read_new()
        finally:
            inbox.remove()
        return {source: problem for source, problem in self.problems.items() if wanted(source)}

    def _was_read(self, file: LogFile) -> bool:
        stamp, fingerprint = self.sources.fingerprints.get(file.url, ("", ""))
        return stamp == file.stamp and (
            fingerprint in self.old.sources or fingerprint in self.old.removed
        )

    def _read_new(self) -> None:
        data, owners, splits = self.config.data, [], []
        for source, files in self.new.items():
            with self._blaming(source):
                if files:
                    planned = plan_splits(files, infer_layout(files, data, self.old.layout), data)
                    splits += planned
                    owners += [source] * len(planned)
        if not splits:
            return

        def count(number: int) -> RowCount | str:
            rows = RowCount()
            try:
                for chunk in read_split(splits[number]):
                    rows.add(chunk.rows, chunk.rejects)
            except (VistaError, *STORAGE_ERRORS) as error:
                return str(error)
            return rows

        counts: dict[tuple[str, str], list[RowCount]] = defaultdict(list)
        from vista.platform.prepare.job import is_small

        small = is_small({split.source.file for split in splits})
        with tasks(small, self.progress, self.workspace, "check") as each:
            for number, result in sorted(each(count, len(splits))):
                if isinstance(result, str):
                    self.problems.setdefault(owners[number], result)
                else:
                    counts[owners[number], splits[number].url].append(result)
        for (source, _), parts in counts.items():
            with self._blaming(source):
                check_file(parts, data)

    @contextmanager
    def _blaming(self, source: str) -> Iterator[None]:
        try:
            yield
        except VistaError as error:
            self.problems.setdefault(source, str(error))
