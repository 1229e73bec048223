"""`train.every`: when a scheduler trains afresh, and the process in which it does.

That is a `vista train --if-better` of its own, so that refreshes go on beside it, and neither its
memory nor its death is the scheduler's.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import yaml

from vista.config.load import Config
from vista.errors import VistaError
from vista.files import scratch
from vista.progress import Progress
from vista.store.removal.exclusion import is_training
from vista.store.versioning.pointer import Failure, ModelPointer
from vista.store.versioning.workspace import Workspace
from vista.timetable import Timetable

_STARTING_SECONDS = 30.0
"""A run has made its claim by then, which keeps other schedulers from starting one."""
_FIRST_RETRY = 10
"""In `summarize.retry_seconds`."""


def take_turn(workspace: Workspace, config: Config) -> bool:
    """Whether a run is due, and this scheduler is the one to start it."""
    if not config.train.every:
        return False
    now = time.time()
    due = Timetable.parse(config.train.every).latest(now)

    def wanted(pointer: ModelPointer) -> bool:
        if pointer.failure and due <= pointer.failure.at:
            waits = pointer.failure.retry_at or 0
            return now >= max(waits, pointer.scheduled + _STARTING_SECONDS)
        starting = pointer.trained < pointer.scheduled > now - _STARTING_SECONDS
        return pointer.trained < due and not starting

    if not wanted(workspace.pointer("models")):
        return False
    if workspace.pointer("snapshots").held or is_training(workspace):
        return False
    taken: ModelPointer
    taken = workspace.change("models", lambda p: p.but(scheduled=now) if wanted(p) else p)
    return taken.scheduled == now


def record_failure(workspace: Workspace, config: Config, error: str) -> None:
    def edit(pointer: ModelPointer) -> ModelPointer:
        wait = _FIRST_RETRY * config.summarize.retry_seconds
        return pointer.but(failure=Failure.after(pointer.failure, error, wait))

    workspace.change("models", edit)


class Retraining:
    """At most one run at a time. Closing it stops the run, which the next one then resumes."""

    def __init__(self, workspace: Workspace, progress: Progress) -> None:
        self.workspace, self.progress = workspace, progress
        self._running: Future[None] | None = None
        self._open, self._stopping = ExitStack(), False

    def poll(self, settings: Callable[[], Config]) -> None:
        if self._running and not self._running.done():
            return
        ended, self._running = self._running, None
        self._open.close()
        if ended:
            ended.result()
        if take_turn(self.workspace, config := settings()):
            self.progress.say("Starting the scheduled training.")
            self._start(config)

    def close(self) -> None:
        self._stopping = True
        self._open.close()

    def _start(self, config: Config) -> None:
        # A setting that the scheduler was told to unset has to be unset for the run too.
        stored, chosen = self.workspace.config().chosen(), config.chosen()
        given = {s: dict.fromkeys(stored.get(s, ())) | chosen.get(s, {}) for s in stored | chosen}
        recipe = Path(self._open.enter_context(tempfile.TemporaryDirectory(dir=scratch()))) / "run"
        recipe.write_text(yaml.safe_dump(given))
        words = "train", "--if-better", "-w", self.workspace.root.url, "-c", str(recipe)
        process = subprocess.Popen(
            [sys.executable, "-m", "vista", *words],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        self._open.enter_context(process)
        pool = self._open.enter_context(ThreadPoolExecutor(1))
        self._open.callback(process.terminate)
        self._running = pool.submit(self._follow, process, config)

    def _follow(self, process: "subprocess.Popen[str]", config: Config) -> None:
        assert process.stdout
        line = ""
        for line in process.stdout:
            self.progress.say(f"train: {line.rstrip()}")
        if (status := process.wait()) and not self._stopping:
            error = f"It ended with status {status}, after: {line.strip()[:1000]}"
            record_failure(self.workspace, config, error)
            raise VistaError(f"The scheduled training failed. {error}")
