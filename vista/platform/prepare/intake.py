"""Which files a `prepare` has to read: the new ones, or all of them if a table was rewritten."""

from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

from vista.data.logs.discover import LogFile, NothingThere, find_files, fingerprint
from vista.errors import VistaError
from vista.platform.kafka import is_topic
from vista.progress import Progress
from vista.store.prepared.dataset import DatasetManifest
from vista.store.prepared.sources import Sources
from vista.store.versioning.workspace import Workspace

NOTHING_LEFT = "That would leave no events. Prepare other logs first."
Stamped = Mapping[str, tuple[str, str]]
"""Each file's stamp and fingerprint, by URL."""


@dataclass(frozen=True)
class Intake:
    files: list[LogFile]
    """The new ones."""
    keys: list[str]
    names: list[str]
    """For each of those: its fingerprint, and its URL or its table's. A topic's URL is both."""
    read: dict[str, str]
    """Every file's URL by its fingerprint, with the new ones."""
    fingerprints: dict[str, tuple[str, str]]
    homes: dict[str, str]
    """For each file of a table that lies outside its folder, that folder."""
    removed: dict[str, str]
    again: Collection[int] = ()
    """The places among `files` of those that were read before, perhaps when they were shorter."""
    taken_out: tuple[int, ...] = ()
    """The numbers of the stored sources to remove."""
    afresh: bool = False
    """Whether `files` replace the stored events."""

    def with_messages(self, files: list[LogFile], topic: str) -> "Intake":
        keys, names = (each + [topic] * len(files) for each in (self.keys, self.names))
        return replace(self, files=self.files + files, keys=keys, names=names)


def intake_of(
    found: Sequence[LogFile],
    old: DatasetManifest | None,
    watched: Sources | None,
    workspace: Workspace,
    progress: Progress,
    named: Collection[str] = (),
) -> Intake:
    """A scheduled run passes what it has `watched`, and trusts a file's unchanged stamp.

    A file that was taken out comes back only if it, or its table, is `named`.
    """
    listed, found = found, _as_read(found, old) if old else found
    marks = _fingerprints(found, watched.fingerprints if watched else {})
    if old and (gone := _superseded(found, marks, old)):
        why = f"Rows of the table {next(iter(gone.values()))} were deleted, changed or compacted"
        return read_afresh(listed, marks, old, why, workspace, progress)
    found = [file for file in found if not file.is_no_rows]
    read, homes, removed = (dict(old.sources), old.homes, old.removed) if old else ({}, {}, {})
    wanted = [file for file in found if file.unit in named or workspace.owns(file.url)]
    back = {each for file in wanted for each in (file.url, marks[file.url][1])}
    removed = {mark: url for mark, url in removed.items() if back.isdisjoint((mark, url))}
    files, urls, barred, skipped = [], set(read.values()), set(removed.values()), set()
    for file in found:
        mark = marks[file.url][1]
        if mark not in read and (mark in removed or file.url in barred):
            problem = f"{file.url} was taken out. To take it in again, run `vista prepare` on it."
            if watched and mark not in removed:
                raise VistaError(f"It has changed since {problem}")
            if not watched:
                progress.say(f"Skipped a file: {problem}")
        elif mark not in read:
            if old and file.url in urls and old.layout.time is None:
                problem = (
                    f"{file.url} has changed since it was read. Its rows have no time, so any that "
                    "it had then would count twice."
                )
                if watched:
                    raise VistaError(f"{problem} If all are new, run `vista prepare` on it.")
                progress.warn(f"{problem} `vista prepare --remove` takes this reading out again.")
            read[mark] = file.url
            files.append(file)
        elif not watched and file.table and file.table not in skipped:
            skipped.add(file.table)
            progress.say(f"Skipped the files of {file.table.root} that were already read.")
        elif not (watched or file.table):
            same = "" if workspace.owns(read[mark]) else f"the same as {read[mark]}, "
            progress.say(f"Skipped {file.url}: {same}already read.")
    outside = (f for f in files if f.table and not is_under(f.url, f.table.root.url))
    homes = homes | {f.url: f.table.root.url for f in outside if f.table}
    keys, names = [marks[file.url][1] for file in files], [file.unit for file in files]
    again = {at for at, file in enumerate(files) if file.url in urls}
    return Intake(files, keys, names, read, marks, homes, removed, again)


def still_there(locations: Sequence[str], progress: Progress) -> list[LogFile]:
    """The files in these locations. People clear out logs that have been read."""
    found: set[LogFile] = set()
    for location in locations:
        try:
            found.update(() if is_topic(location) else find_files([location]))
        except NothingThere as error:
            progress.say(f"Passed over {error}")
            found.update([LogFile.no_rows(error.table)] if error.table else ())
    return sorted(found)


def _as_read(found: Sequence[LogFile], old: DatasetManifest) -> list[LogFile]:
    """Release 0.2.0 read a table with deletion vectors whole. It stays read until it changes."""
    tables = {file.table for file in found if file.table}
    whole = {t.root.url: LogFile(t.root.url, 1, t.stamp, t, t.stamp) for t in tables}
    whole = {root: file for root, file in whole.items() if fingerprint(file) in old.sources}
    return list(dict.fromkeys(whole.get(file.unit, file) for file in found))


def _fingerprints(files: Sequence[LogFile], known: Stamped) -> dict[str, tuple[str, str]]:
    def of(file: LogFile) -> tuple[str, str]:
        stamp, mark = known.get(file.url, ("", ""))
        return file.stamp, mark if stamp == file.stamp else fingerprint(file)

    with ThreadPoolExecutor(8) as pool:
        return dict(zip((file.url for file in files), pool.map(of, files), strict=True))


def _superseded(found: Sequence[LogFile], marks: Stamped, old: DatasetManifest) -> dict[str, str]:
    """The fingerprints of files that were read and have since left their table, with its root."""
    gone = {}
    for table in {file.table for file in found if file.table}:
        root, current = table.root.url, table.files()
        for mark, url in old.sources.items():
            changed = marks[url][1] != mark if url in marks else url not in current
            if changed and (is_under(url, root) or old.homes.get(url) == root):
                gone[mark] = root
    return gone


def read_afresh(
    found: Sequence[LogFile],
    marks: Stamped,
    old: DatasetManifest,
    why: str,
    workspace: Workspace,
    progress: Progress,
) -> Intake:
    """For stored events that cannot be taken out by themselves."""
    sources, barred = Sources.of(workspace), set(old.removed.values()) - set(old.sources.values())
    others = (f for f in still_there(sources.locations, progress) if not workspace.owns(f.url))
    files, given = sorted({*found, *others}), set(found)
    marks = _fingerprints(files, {**sources.fingerprints, **marks})
    files = [f for f in files if f.url not in barred and marks[f.url][1] not in old.removed]
    # Other files are still to be judged, and may have been set aside.
    files = [f for f in files if f.table or marks[f.url][1] in old.sources or f in given]
    intake = intake_of(files, None, Sources(fingerprints=marks), workspace, progress)
    accounted = intake.read.keys() | _superseded(files, marks, old).keys()
    lost = [url for mark, url in old.sources.items() if mark not in accounted]
    if lost or old.topics:
        raise VistaError(
            f"{why}, so the whole log has to be read again. But "
            f"{lost[0] if lost else 'a Kafka topic'} cannot be. Use a new workspace."
        )
    progress.say(f"{why}. Reading the whole log again.")
    return replace(intake, removed=old.removed, afresh=True)


def is_under(url: str, root: str) -> bool:
    return f"{url}/".startswith(f"{root}/")
