"""`vista prepare` on generated Parquet, beside a sort by DuckDB."""

import subprocess
import sys
import tempfile
from statistics import median

import duckdb

from benchmarks.figures import Result
from benchmarks.timing import wall
from vista.data.synthetic import write_log
from vista.files import Location
from vista.platform.admin.status import status
from vista.store.versioning.workspace import Workspace

EVENTS, _TURNS = 50_000_000, 3


def against_duckdb() -> Result:
    """Median seconds. Ours are of the whole command, with Ray's start and stop."""
    with tempfile.TemporaryDirectory(prefix="vista-benchmark-") as folder:
        log, workspace = f"{folder}/log.parquet", Workspace.at(f"{folder}/ws")
        write_log(Location.of(log), EVENTS, users=EVENTS // 100, items=100_000)
        command = [sys.executable, "-m", "vista", "prepare", log, "-w", workspace.root.path]
        query = f"copy (from '{log}' order by user_id, timestamp) to '{folder}/sorted.parquet'"
        ours, theirs = [], []
        for _ in range(_TURNS):
            ours.append(wall(lambda: subprocess.check_output(command)))
            assert status(workspace)["events"] == EVENTS
            workspace.root.remove()
            theirs.append(wall(lambda: duckdb.execute(query)))
    return {"vista": median(ours), "duckdb": median(theirs)}
