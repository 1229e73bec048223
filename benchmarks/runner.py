"""Run measurements, each in a process of its own, and keep the result of each as it ends."""

import multiprocessing
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any

import torch
from threadpoolctl import threadpool_limits  # type: ignore[import-untyped]

from benchmarks.figures import Result
from vista.platform.cluster.connect import one_cluster


@dataclass(frozen=True)
class Run:
    name: str
    job: Callable[[], Result]
    alone: bool = False
    """It measures speed, so nothing runs beside it. Any other run is held to one core."""


def results_of(runs: Sequence[Run], cores: Sequence[int]) -> Iterator[tuple[Run, Result | None]]:
    """One run goes on each core. A run that fails prints its traceback, and gives None."""
    spawn, waiting, free = multiprocessing.get_context("spawn"), list(runs), list(cores)
    running: dict[Any, tuple[Run, BaseProcess, int]] = {}

    def has_room(run: Run) -> bool:
        sharing = not run.alone and not any(other.alone for other, *_ in running.values())
        return not running or (sharing and bool(free))

    try:
        while waiting or running:
            while waiting and has_room(waiting[0]):
                run, (receiver, sender) = waiting.pop(0), spawn.Pipe(duplex=False)
                core = free.pop()
                process: BaseProcess = spawn.Process(target=_work, args=(run, core, sender))
                process.start()
                sender.close()
                running[receiver] = run, process, core
            for ready in wait(running):
                assert isinstance(ready, Connection)
                try:
                    result = ready.recv()
                except EOFError:
                    result = None
                run, process, core = running.pop(ready)
                free.append(core)
                if result is None:  # If it was killed, the commands that it began still run.
                    _stop(process)
                process.join()
                yield run, result
    finally:
        for _, process, _ in running.values():
            _stop(process)


def _work(run: Run, core: int, sender: Connection) -> None:
    os.setsid()  # So that `_stop` reaches the commands that the job starts.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    start = time.monotonic()
    with one_cluster(), ExitStack() as stack:
        if not run.alone:
            os.sched_setaffinity(0, [core])  # A command takes a thread for each core that it sees.
            torch.set_num_threads(1)
            stack.enter_context(threadpool_limits(1))
        result = run.job()
    sender.send(result | {"minutes": (time.monotonic() - start) / 60})


def _stop(process: BaseProcess) -> None:
    assert process.pid
    try:
        os.killpg(process.pid, signal.SIGTERM)
    except ProcessLookupError:  # It has no group yet, or none any more.
        process.terminate()
    process.join()
