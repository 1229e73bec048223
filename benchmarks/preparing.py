"""`vista prepare` on generated Parquet, beside DuckDB sorting the same file."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.timing import peak_memory, wall
from vista.data.synthetic import write_log
from vista.files import Location
from vista.platform.admin.status import status
from vista.store.versioning.workspace import Workspace


def against_duckdb() -> dict[str, Any]:
    small, large = _measure(5_000_000), _measure(50_000_000)
    growth = large["seconds"]["vista"] / small["seconds"]["vista"]
    return {"5_million": small, "50_million": large, "growth": growth} | {
        "5_million_with_one_user_of_1_million": _measure(5_000_000, heaviest=1_000_000)
    }


def _measure(events: int, heaviest: int = 0) -> dict[str, Any]:
    """The whole command, with Ray's start and stop."""
    with tempfile.TemporaryDirectory(prefix="vista-benchmark-") as name:
        folder = Path(name)
        log = folder / "log.parquet"
        write_log(Location.of(log), events, users=events // 100, items=100_000)
        if heaviest:
            table = pq.read_table(log)
            users = table["user_id"].to_numpy().copy()
            users[:: events // heaviest] = -1
            pq.write_table(table.set_column(0, "user_id", pa.array(users)), log)
        start = time.perf_counter()
        command = [sys.executable, "-m", "vista", "prepare", str(log), "-w", str(folder / "ws")]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        with peak_memory(process.pid) as memory:
            assert process.wait() == 0
            ours = time.perf_counter() - start
        assert status(Workspace.at(folder / "ws"))["events"] == events
        query = f"copy (from '{log}' order by user_id, timestamp) to '{folder}/sorted.parquet'"
        with duckdb.connect() as database:
            theirs = wall(lambda: database.execute(query))
    return {
        "seconds": {"vista": ours, "duckdb": theirs},
        "events_per_second": {"vista": events / ours, "duckdb": events / theirs},
        "times_duckdb": ours / theirs,
        "peak_gb": max(memory),
    }
