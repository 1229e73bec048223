"""Tell a killed command's draft from a live one's, so that its disk space can be had back first.

Each writer holds a lock beside its draft, which the system frees when the writer dies. S3 has no
such lock and does not fill up, so there a draft waits until a later version is published.
"""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from vista.files import Location
from vista.store.formats import MANIFEST, is_version


@contextmanager
def drafting(folder: Location) -> Iterator[None]:
    """Remove the abandoned drafts beside `folder`, and mark it as being written."""
    if not folder.is_local:
        yield
        return
    for lock in folder.parent.children():
        if is_version(name := lock.name[1:-5]) and lock == _lock_of(folder.parent / name):
            _clear_if_abandoned(folder.parent / name)
    os.makedirs(folder.parent.path, exist_ok=True)
    with open(_lock_of(folder).path, "w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        try:
            yield
        finally:
            _lock_of(folder).remove()


def remove_draft(folder: Location) -> None:
    """With the rejects that a `prepare` has written for it."""
    (folder.parent.parent / "rejects" / f"{folder.name}.csv").remove()
    folder.remove()


def _clear_if_abandoned(folder: Location) -> None:
    with suppress(BlockingIOError, FileNotFoundError), open(_lock_of(folder).path, "r+") as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if not (folder / MANIFEST).is_file():
            remove_draft(folder)
        _lock_of(folder).remove()


def _lock_of(folder: Location) -> Location:
    return folder.parent / f".{folder.name}.lock"
