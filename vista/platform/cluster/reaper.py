"""End an embedded cluster's processes, and remove its folder, even if its owner gets SIGKILL.

Ray's servers die with the owner. Its two agents would spend a minute trying to report that first.
"""

import select
import shutil
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil


def with_descendants(processes: Iterable[psutil.Process]) -> set[psutil.Process]:
    family = set(processes)
    for process in list(family):
        with suppress(psutil.NoSuchProcess):
            family.update(process.children(recursive=True))
    return family


def kill(processes: Iterable[psutil.Process]) -> None:
    """psutil spares a later process that has been given the same id."""
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()


@contextmanager
def reaper(started: Iterable[psutil.Process], folder: Path) -> Iterator[None]:
    """Run a process that waits for this one to die, and then clears up after it."""
    pids = [str(process.pid) for process in with_descendants(started)]
    # In a session of its own, so that a signal to the whole group does not end it too.
    with subprocess.Popen(
        [sys.executable, "-P", __file__, str(folder), *pids],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        start_new_session=True,
    ) as process:
        try:
            yield
        finally:
            process.kill()


def _reap(folder: str, *pids: str) -> None:
    first = []
    for pid in pids:
        with suppress(psutil.NoSuchProcess):
            first.append(psutil.Process(int(pid)))
    known, running = with_descendants(first), None
    # The input ends when the owner does, however that happens. By then later processes, such as
    # HAProxy, may have lost the parents that they can be found through.
    while not select.select([sys.stdin], [], [], 1)[0]:
        if running != (running := psutil.pids()):
            known = {each for each in known if each.is_running()} | with_descendants(first)
    kill(with_descendants(known))
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _reap(*sys.argv[1:])
