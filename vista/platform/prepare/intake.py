"""Which files a `prepare` has to read: the new ones, or all of them if a table was rewritten."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

from vista.data.logs.discover import LogFile, NothingThere, find_files, fingerprint
from vista.errors import VistaError
from vista.platform.kafka import is_topic
from vista.progress import Progress
from vista.store.prepared.dataset import DatasetManifest
from vista.store.prepared.sources import Sources
from vista.store.versioning.workspace import Workspace

Stamped = Mapping[str, tuple[str, str]]
"""Each file's stamp and fingerprint, by URL."""


@dataclass(frozen=True)
class Intake:
    files: list[LogFile]
    """The new ones."""
    read: dict[str, str]
    """Every file's URL by its fingerprint, with the new ones."""
    fingerprints: dict[str, tuple[str, str]]
    homes: dict[str, str]
    """For each file of a table that lies outside its folder, that folder."""
    afresh: bool = False
    """Whether `files` replace the stored events."""


def intake_of(
    found: Sequence[LogFile],
    old: DatasetManifest | None,
    watched: Sources | None,
    workspace: Workspace,
    progress: Progress,
) -> Intake:
    """A scheduled run passes what it has `watched`, and trusts a file's unchanged stamp."""
    marks = _fingerprints(found, watched.fingerprints if watched else {})
    if old and (gone := _superseded(found, marks, old)):
        return _afresh(found, marks, old, gone, workspace, progress)
    read, homes = (dict(old.sources), old.homes) if old else ({}, {})
    files, names, skipped = [], set(read.values()), set()
    for file in found:
        if (mark := marks[file.url][1]) not in read:
            if watched and file.url in names:
                raise VistaError(
                    f"{file.url} has changed since it was read, and reading it again could count "
                    "events twice. Put new events in new files. If all its rows are new, run "
                    "`vista prepare` on it."
                )
            read[mark] = file.url
            files.append(file)
        elif not watched and file.table and file.table not in skipped:
            skipped.add(file.table)
            progress.say(f"Skipped the files of {file.table.root} that were already read.")
        elif not (watched or file.table):
            same = "" if workspace.owns(read[mark]) else f"the same as {read[mark]}, "
            progress.say(f"Skipped {file.url}: {same}already read.")
    outside = (f for f in files if f.table and not _is_under(f.url, f.table.root.url))
    return Intake(files, read, marks, homes | {f.url: f.table.root.url for f in outside if f.table})


def still_there(locations: Sequence[str], progress: Progress) -> list[LogFile]:
    """The files in these locations. People clear out logs that have been read."""
    found: set[LogFile] = set()
    for location in locations:
        try:
            found.update(() if is_topic(location) else find_files([location]))
        except NothingThere as error:
            progress.say(f"Passed over {error}")
    return sorted(found)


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
            changed = url not in current or marks.get(url, ("", mark))[1] != mark
            if changed and (_is_under(url, root) or old.homes.get(url) == root):
                gone[mark] = root
    return gone


def _afresh(
    found: Sequence[LogFile],
    marks: Stamped,
    old: DatasetManifest,
    gone: Mapping[str, str],
    workspace: Workspace,
    progress: Progress,
) -> Intake:
    """Stored events do not say which file they came from, so none can be taken out by itself."""
    sources, root = Sources.of(workspace), next(iter(gone.values()))
    others = (f for f in still_there(sources.locations, progress) if not workspace.owns(f.url))
    files = sorted({*found, *others})
    known = Sources(fingerprints={**sources.fingerprints, **marks})
    intake = intake_of(files, None, known, workspace, progress)
    gone = {**gone, **_superseded(files, intake.fingerprints, old)}
    accounted = intake.read.keys() | gone.keys()
    lost = [url for mark, url in old.sources.items() if mark not in accounted]
    if lost or old.topics:
        raise VistaError(
            f"Rows of the table {root} were deleted, changed or compacted, so the whole log has to "
            f"be read again. But {lost[0] if lost else 'a Kafka topic'} cannot be. Use a new "
            "workspace."
        )
    progress.say(f"Reading the whole log again: the table {root} was rewritten in part.")
    return replace(intake, afresh=True)


def _is_under(url: str, root: str) -> bool:
    return f"{url}/".startswith(f"{root}/")
