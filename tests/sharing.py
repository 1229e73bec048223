"""How xdist's workers divide the tests, and what they make only once."""

import fcntl
import os
import shutil

import pytest

LONGEST = [
    "tests/platform/test_serve.py",  # One worker makes `trained`, which the next two do not need.
    "tests/ops/test_triton.py",
    "tests/platform/test_spoiled.py",
    "tests/faults/test_storage.py",
    "tests/released/test_released.py",
    "tests/cli/test_commands.py",
    "tests/faults/test_kills.py",
]
"""Files that start first, so that no worker is left alone with one at the end."""


def pytest_collection_modifyitems(items):
    """The longest files, then the platform's, and last those of the data, which are all short."""

    def place(item):
        file = item.nodeid.partition("::")[0]
        rank = LONGEST.index(file) if file in LONGEST else len(LONGEST)
        return rank, not file.startswith("tests/platform/"), file.startswith("tests/data/")

    if "PYTEST_XDIST_WORKER" in os.environ:
        items.sort(key=place)


@pytest.fixture(scope="session")
def made_once(tmp_path_factory):
    """`made_once(name, make)` gives a folder that `make(folder)` has filled, on any one worker."""
    root = tmp_path_factory.getbasetemp()
    root = root.parent if "PYTEST_XDIST_WORKER" in os.environ else root

    def made_once(name, make):
        folder, done = root / name, root / f"{name}.done"
        with open(root / f"{name}.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not done.exists():
                shutil.rmtree(folder, ignore_errors=True)  # Another worker may have failed.
                folder.mkdir()
                make(folder)
                done.touch()
        return folder

    return made_once
