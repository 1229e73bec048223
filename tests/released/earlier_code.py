"""The code of an earlier release, from git."""

import subprocess
import sys
from pathlib import Path

COMMITS = {"0.1.0": "bf85a0b", "0.2.0": "a77839f"}


def unpack_release(version, folder):
    command = ["git", "archive", COMMITS[version], "vista", "configs"]
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[2])
    subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
