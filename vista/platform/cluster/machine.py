"""This machine's processors and memory, as a process on it sees them without Ray."""

import ctypes
import os
import sys
from contextlib import suppress
from pathlib import Path

import pyarrow as pa

from vista.platform.cluster.connect import EMBEDDED, is_connected

MOST_CPUS = 8
"""For one worker, which gains little from more."""


def without_a_cluster() -> bool:
    """Whether the user has brought none, so that all work stays on this machine anyway."""
    return EMBEDDED in os.environ or not (is_connected() or os.environ.get("RAY_ADDRESS"))


def has_gpu() -> bool:
    import torch

    return torch.cuda.device_count() > 0


def own_cpus() -> int:
    """For a job in this process, within any limit of its container."""
    count = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    with suppress(OSError, ValueError):  # There is no such file, or its quota is "max".
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        count = min(count, quota // period)
    return min(max(count, 1), MOST_CPUS)


def return_freed_memory() -> None:
    """Give the system what glibc and Arrow keep for reuse, before a phase with other needs."""
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
