"""The programs that tests start."""

import os
import shutil
import sys
from pathlib import Path

import pytest


def installed(name: str) -> str | None:
    return shutil.which(name, path=Path(sys.prefix) / "servers/bin") or shutil.which(name)


def program(name: str) -> str:
    """The path of a program. Without it a test is skipped, or, in CI, fails."""
    if not (found := installed(name)):
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up(f"{name} is not installed. CONTRIBUTING.md says how to get it.")
    assert found
    return found
