"""Keep commands that overlap from reading what another rewrites or removes.

Most simply start again. But `vista forget` waits for a training run, and that for it.
Each side writes a claim and only then looks for the other's, so at least one of them sees the
other. If both do, `forget` gives way. A claim lapses unless it is renewed.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Literal, ParamSpec, TypeVar

import pyarrow as pa

from vista.errors import VistaError
from vista.progress import QUIET, Progress
from vista.store.versioning.formats import Damaged
from vista.store.versioning.lease import Claimed, Lease, leased, process_name
from vista.store.versioning.workspace import Workspace
from vista.timetable import ticking

Command = Literal["train", "forget"]
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_ATTEMPTS = 3


@contextmanager
def reading_histories(workspace: Workspace, seconds: float, progress: Progress) -> Iterator[None]:
    """Prepared data that is opened inside the block stays as it is. Claims last for `seconds`."""
    workspace.require("data")
    with _claim(workspace, "train", seconds):
        _wait_for(workspace, "forget", seconds, progress)
        yield


@contextmanager
def rewriting_histories(
    workspace: Workspace, seconds: float, progress: Progress
) -> Iterator[Lease]:
    """Hold the snapshots' lease, at a time when no training run is under way."""
    while True:
        # Without the lease, so that refreshes go on for as long as training does.
        _wait_for(workspace, "train", seconds, progress)
        # The lease comes first, since a round that holds it may be about to train.
        with leased(workspace, seconds, progress) as lease, _claim(workspace, "forget", seconds):
            if not _running(workspace, "train"):
                yield lease
                return


def restarted_on_change(step: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a step again if its files went, or were rewritten, because its workspace changed."""

    @wraps(step)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        given = [*args, *kwargs.values()]
        workspace = next(each for each in given if isinstance(each, Workspace))
        progress = next((each for each in given if isinstance(each, Progress)), QUIET)
        for _ in range(_ATTEMPTS):
            before = _sequences(workspace)
            try:
                return step(*args, **kwargs)
            except (Damaged, FileNotFoundError, pa.ArrowInvalid):
                if not _running(workspace, "forget") and _sequences(workspace) == before:
                    raise
            progress.say("The workspace changed meanwhile. Starting again.")
            _wait_for(workspace, "forget", 10, progress)
        raise VistaError(
            f"The workspace changed under each of {_ATTEMPTS} attempts. Run this again."
        )

    return run


def _sequences(workspace: Workspace) -> list[int]:
    return [workspace.pointer(kind).sequence for kind in ("data", "models", "snapshots")]


def is_training(workspace: Workspace) -> bool:
    return bool(_running(workspace, "train"))


@contextmanager
def _claim(workspace: Workspace, command: Command, seconds: float) -> Iterator[None]:
    file = workspace.root / "claims" / f"{command}.{process_name()}.json"

    def renew() -> None:
        Claimed(expires=time.time() + seconds).write(file)

    renew()
    try:
        with ticking(seconds / 4, renew):
            yield
    finally:
        file.remove()


def _running(workspace: Workspace, command: Command) -> list[str]:
    """The names of the processes."""
    return [
        file.name.removeprefix(f"{command}.").removesuffix(".json")
        for file in (workspace.root / "claims").children()
        if file.name.startswith(f"{command}.") and Claimed.read(file).expires > time.time()
    ]


def _wait_for(workspace: Workspace, command: Command, seconds: float, progress: Progress) -> None:
    if others := _running(workspace, command):
        progress.say(f"Waiting for `vista {command}` to end, in {', '.join(others)}.")
        while _running(workspace, command):
            time.sleep(min(seconds / 10, 1))
