"""Which of a log's files a workspace has not read yet."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from vista.data.logs import LogFile, NothingThere, find_files, fingerprint
from vista.errors import VistaError
from vista.progress import Progress
from vista.store.sources import Sources


@dataclass(frozen=True)
class Intake:
    files: list[LogFile]
    """The new ones."""
    read: dict[str, str]
    """Every file's URL by its fingerprint, with the new ones."""
    fingerprints: dict[str, tuple[str, str]]


def sift(
    found: Sequence[LogFile],
    read: Mapping[str, str],
    watched: Sources | None,
    progress: Progress,
) -> Intake:
    """A scheduled run passes what it has `watched`, and trusts a file's unchanged stamp."""
    cache = watched.fingerprints if watched else {}

    def mark_of(file: LogFile) -> str:
        stamp, mark = cache.get(file.url, ("", ""))
        return mark if stamp == file.stamp else fingerprint(file)

    with ThreadPoolExecutor(8) as pool:
        marks = list(pool.map(mark_of, found))
    files, read, names = [], dict(read), set(read.values())
    for mark, file in zip(marks, found, strict=True):
        if mark not in read:
            if watched and file.url in names:
                raise VistaError(
                    f"{file.url} has changed since it was read, and reading it again could count "
                    "events twice. Put new events in new files. If all its rows are new, run "
                    "`vista prepare` on it."
                )
            read[mark] = file.url
            files.append(file)
        elif not watched:
            progress.say(f"Skipped {file.url}: the same as {read[mark]}, already read.")
    return Intake(files, read, {f.url: (f.stamp, m) for f, m in zip(found, marks, strict=True)})


def still_there(locations: Sequence[str], progress: Progress) -> list[LogFile]:
    """The files in these locations. People clear out logs that have been read."""
    found: set[LogFile] = set()
    for location in locations:
        try:
            found.update(find_files([location]))
        except NothingThere as error:
            progress.say(f"Passed over {error}")
    return sorted(found)
