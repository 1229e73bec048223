"""Clocks and gauges."""

import random
import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from vista.models.runtime import threads


def best(
    runs: Mapping[str, Callable[[], object]], repeats: int, calls: int = 1
) -> dict[str, float]:
    """Each run's least CPU time on one thread. They take turns, so a busy spell touches all.

    With several `calls`, a turn is their mean, after as many that warm the processor's caches.
    Runs so short are timed by this thread alone, and take their turns in a shuffled order.
    """
    least, order, rng = dict.fromkeys(runs, float("inf")), list(runs.items()), random.Random(0)
    clock = time.thread_time if calls > 1 else time.process_time
    with threads(1):
        for _ in range(repeats):
            for name, run in rng.sample(order, len(order)) if calls > 1 else order:
                for _ in range(calls if calls > 1 else 0):
                    run()
                start = clock()
                for _ in range(calls):
                    run()
                least[name] = min(least[name], (clock() - start) / calls)
    return least


def wall(run: Callable[[], object]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def children_cpu() -> float:
    """CPU seconds so far of this process's living descendants: the whole embedded cluster."""
    total = 0.0
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            total += sum(child.cpu_times()[:2])
    return total


def cpu_until_done(command: subprocess.Popen[bytes], pause: float = 0.5) -> float:
    """CPU seconds of a command and its descendants. These are polled, since Ray waits for none."""
    root, seconds = psutil.Process(command.pid), {}
    while command.poll() is None:
        for process in [root, *root.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                seconds[process] = sum(process.cpu_times()[:2])
        time.sleep(pause)
    if command.returncode:
        raise subprocess.CalledProcessError(command.returncode, command.args)
    return float(sum(seconds.values()))


@contextmanager
def peak_memory(pid: int) -> Iterator[list[float]]:
    """Samples, in GB, of a process and its descendants together, with shared pages counted once."""
    samples, done = [0.0], threading.Event()

    def sample() -> None:
        cost = 0.0
        # Reading the page tables of large processes is slow, and takes a core from what is timed.
        while not done.wait(max(1, 20 * cost)):
            total, start = 0, time.thread_time()
            with suppress(psutil.NoSuchProcess):
                root = psutil.Process(pid)
                for process in [root, *root.children(recursive=True)]:
                    with suppress(psutil.NoSuchProcess):
                        total += process.memory_full_info().pss
            samples.append(total / 1e9)
            cost = time.thread_time() - start

    thread = threading.Thread(target=sample)
    thread.start()
    try:
        yield samples
    finally:
        done.set()
        thread.join()


def bytes_in(folder: Path, pattern: str) -> int:
    total = 0
    with suppress(FileNotFoundError):  # A folder may be removed meanwhile.
        for file in folder.glob(pattern):
            with suppress(FileNotFoundError):
                total += file.stat().st_size * file.is_file()
    return total
