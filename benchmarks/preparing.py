"""`vista prepare` on generated Parquet: its time beside DuckDB's, its staging and its requests."""

import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any
from unittest.mock import patch

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
from aiobotocore.httpsession import AIOHTTPSession

from benchmarks.s3 import new_bucket, s3_environment
from benchmarks.timing import bytes_in, peak_memory, wall
from benchmarks.workspaces import preparing_here
from vista.data.synthetic import generate, write_log
from vista.files import Location
from vista.platform.admin.status import status
from vista.platform.cluster.connect import cluster
from vista.platform.prepare.step import prepare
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


def staging_peak(sizes: tuple[int, ...] = (10_000_000, 20_000_000)) -> dict[str, Any]:
    """On a log sorted by user, with 1,000 events a user and an item for every 20 events."""
    results = {}
    for events in sizes:
        with tempfile.TemporaryDirectory(prefix="vista-benchmark-") as name:
            folder, workspace = Path(name), Workspace.at(f"{name}/ws")
            write_log(Location.of(folder / "log.parquet"), events, events // 1000, events // 20)
            log = f"{name}/sorted.parquet"
            duckdb.execute(
                f"copy (from '{name}/log.parquet' order by user_id, timestamp) to '{log}'"
            )
            with ThreadPoolExecutor(1) as pool:
                job, staged, in_all = (
                    pool.submit(prepare, [log], workspace, workspace.config()),
                    0,
                    0,
                )
                while wait([job], 0.05).not_done:
                    staged = max(staged, bytes_in(folder / "ws", "data/*/staging/**/*"))
                    in_all = max(in_all, bytes_in(folder / "ws", "data/**/*"))
                job.result()
            size = bytes_in(folder / "ws", "data/**/*")
        results[f"{events:,}"] = {
            "prepared_mb": size / 1e6,
            "staging_peak": staged / size,
            "with_the_histories": in_all / size,
        }
    return results


def s3_requests(sizes: tuple[int, int] = (5_000_000, 50_000_000)) -> dict[str, Any]:
    """HTTP requests of a first `prepare`, with the log and the workspace on a local S3 server."""
    requests, send = Counter[str](), AIOHTTPSession.send

    async def counted(session: AIOHTTPSession, request: Any) -> Any:
        requests[request.method] += 1
        return await send(session, request)

    results: dict[str, Any] = {}
    with (
        tempfile.TemporaryDirectory(prefix="vista-benchmark-") as folder,
        s3_environment() as ports,
        new_bucket(ports, Path(folder)) as bucket,
        cluster(),
        preparing_here(),
        patch.object(AIOHTTPSession, "send", counted),
    ):
        for kind, write in {"two_files": _two_files, "small_files": _small_files}.items():
            counts = []
            for events in sizes:
                place = Location.of(f"{bucket}/{kind}-{events}")
                write(place / "log", events)
                workspace = Workspace(place / "ws")
                requests.clear()
                dataset = prepare([(place / "log").url], workspace, workspace.config())
                counts.append(requests.total())
                assert dataset.manifest.events == events
                place.remove()
            results[kind] = {"events": sizes, "requests": counts, "growth": counts[1] / counts[0]}
    return results


def _two_files(folder: Location, events: int) -> None:
    for seed in range(2):
        write_log(folder / f"{seed}.parquet", events // 2, events // 100, 100_000, seed)


def _small_files(folder: Location, events: int, rows: int = 1 << 16) -> None:
    tables = generate(events, events // 100, 100_000)
    pieces = (table.slice(at, rows) for table in tables for at in range(0, len(table), rows))
    for number, piece in enumerate(pieces):
        pq.write_table(piece, out := pa.BufferOutputStream())
        (folder / f"{number:05d}.parquet").write_bytes(out.getvalue().to_pybytes())
