"""Files that the processes of one node build once, share through memory maps, and then remove."""

import fcntl
import hashlib
import os
import shutil
import uuid
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from vista.data.columns import Array
from vista.files import scratch

CHUNK_ROWS = 1 << 14


class NodeCopy:
    """A folder that stays for as long as any process holds one of these for it."""

    def __init__(self, key: str, build: Callable[[Path], None]) -> None:
        """`key` names the contents. `build` fills an empty folder, unless the node has them."""
        root = scratch() / "mapped"
        root.mkdir(exist_ok=True)
        home = root / hashlib.sha256(key.encode()).hexdigest()[:24]
        self.path = home / "whole"
        with _turn(root / "lock"):
            # Before the claim: a copy that nobody holds may be older than its files' last check,
            # or cut short by a loss of power.
            _sweep(root)
            home.mkdir(exist_ok=True)
            claim = os.open(home, os.O_RDONLY)  # The kernel lets go if this process dies.
            fcntl.flock(claim, fcntl.LOCK_SH)
            weakref.finalize(self, _release, claim, root)
        with _turn(home / "lock"):
            if not self.path.exists():
                shutil.rmtree(draft := home / "draft", ignore_errors=True)
                draft.mkdir()
                build(draft)
                draft.rename(self.path)

    def array(self, name: str) -> Array:
        """What `new_array` made, read-only. The copy stays while the array or a view of it does."""
        mapped = np.load(self.path / f"{name}.npy", mmap_mode="r")
        weakref.finalize(mapped.base, lambda copy: None, self)
        return np.asarray(mapped)


def new_array(folder: Path, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    file = folder / f"{name}.npy"
    array: Array = np.lib.format.open_memmap(file, "w+", dtype, shape)
    # A full disk is an error here, where a write to the map would end the process.
    with open(file, "r+b") as opened:
        os.posix_fallocate(opened.fileno(), 0, file.stat().st_size)
    return array


def mapped_rows(count: int, compute: Callable[[Array], Array], key: str | None = None) -> Array:
    """`compute` of all rows below `count`, a chunk at a time. Processes share those of a `key`."""
    if count <= CHUNK_ROWS:
        return compute(np.arange(count))

    def build(folder: Path) -> None:
        first = compute(np.arange(1))
        array = new_array(folder, "rows", (count, *first.shape[1:]), first.dtype)
        for start in range(0, count, CHUNK_ROWS):
            stop = min(start + CHUNK_ROWS, count)
            array[start:stop] = compute(np.arange(start, stop))

    return NodeCopy(key or uuid.uuid4().hex, build).array("rows")


@contextmanager
def _turn(lock: Path, flags: int = 0) -> Iterator[None]:
    with open(lock, "w") as file:
        fcntl.flock(file, fcntl.LOCK_EX | flags)
        yield


def _release(claim: int, root: Path) -> None:
    os.close(claim)
    # If another process is busy here, the next copy to be opened sweeps instead.
    with suppress(BlockingIOError, FileNotFoundError), _turn(root / "lock", fcntl.LOCK_NB):
        _sweep(root)


def _sweep(root: Path) -> None:
    """Remove the copies that no process claims."""
    for copy in filter(Path.is_dir, root.iterdir()):
        probe = os.open(copy, os.O_RDONLY)
        with suppress(BlockingIOError):
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(copy)
        os.close(probe)
