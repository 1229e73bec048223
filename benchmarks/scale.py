"""The commands, one after another, on a log of 200 million events that is sorted by user."""

import json
import signal
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks.timing import bytes_in, peak_memory
from vista.data.synthetic import generate
from vista.platform.admin.status import status
from vista.platform.cluster.connect import free_port
from vista.store.versioning.workspace import Workspace

EVENTS, USERS, ITEMS, _FILES = 200_000_000, 2_000_000, 10_000_000, 40
_TRAINING = ["train.workers=2", "train.max_steps=2000", "train.refit=false"]
_TRAINING += ["train.holdout=0.0005"]
_REQUESTS = 500


def whole_loop() -> dict[str, Any]:
    with tempfile.TemporaryDirectory(prefix="vista-benchmark-") as name:
        write_sorted_log(Path(name) / "log")
        return {step.__name__: step(Path(name)) for step in (prepare, train, summarize, serve)}


def write_sorted_log(folder: Path) -> None:
    """Each file has its own users. All have the same items, and each item is in some file."""
    folder.mkdir()
    users, items = USERS // _FILES, ITEMS // _FILES
    for number in range(_FILES):
        table = pa.concat_tables(generate(EVENTS // _FILES, users, ITEMS, number))
        item = table["item_id"].to_numpy().copy()
        item[:: len(item) // items] = np.arange(items) + number * items
        table = table.set_column(0, "user_id", pc.add(table["user_id"], number * users))
        table = table.set_column(1, "item_id", pa.array(item))
        table = table.set_column(3, "category", pa.array(item % 12))
        pq.write_table(table.sort_by("user_id"), folder / f"{number:02}.parquet")


def prepare(folder: Path) -> dict[str, Any]:
    staged = [0]

    def watch(process: subprocess.Popen[bytes]) -> None:
        while process.poll() is None:
            staged.append(bytes_in(folder, "ws/data/*/staging/**/*"))
            time.sleep(0.5)

    costs = _command(folder, ["prepare", f"{folder}/log"], watch)
    size, facts = bytes_in(folder, "ws/data/**/*"), status(Workspace.at(folder / "ws"))
    costs |= {name: facts[name] for name in ("events", "users", "items")}
    return costs | {"stored_gb": size / 1e9, "staging_peak": max(staged) / size}


def train(folder: Path) -> dict[str, Any]:
    costs = _command(folder, ["train", *(f"--set={each}" for each in _TRAINING)])
    return costs | {"stored_gb": bytes_in(folder, "ws/models/**/*") / 1e9}


def summarize(folder: Path) -> dict[str, Any]:
    costs = _command(folder, ["summarize"])
    return costs | {"stored_gb": bytes_in(folder, "ws/snapshots/**/*") / 1e9}


def serve(folder: Path) -> dict[str, Any]:
    """One client asks for random users, so that few rows are in the replica's cache."""
    url, rng = f"http://127.0.0.1:{(port := free_port())}", np.random.default_rng(0)
    result: dict[str, Any] = {}

    def ask(route: str, body: dict[str, Any]) -> float:
        content = json.dumps({"user_id": int(rng.integers(USERS))} | body).encode()
        start = time.perf_counter()
        with urllib.request.urlopen(f"{url}/v1/{route}", content) as reply:
            assert json.load(reply)["summary"]["status"] != "miss"
        return (time.perf_counter() - start) * 1e3

    def load(process: subprocess.Popen[bytes]) -> None:
        try:
            start = time.perf_counter()
            while not _is_ready(url):
                assert process.poll() is None, "the server did not start"
                time.sleep(0.5)
            result["seconds_to_start"] = time.perf_counter() - start
            scores = [{"items": rng.integers(ITEMS, size=100).tolist()} for _ in range(_REQUESTS)]
            lists = [{"top_k": 10}] * _REQUESTS
            routes: dict[str, list[Any]] = {"score": scores, "recommend": lists}
            for route, bodies in routes.items():
                ms = [ask(route, body) for body in bodies]
                result[route] = {f"p{share}_ms": np.percentile(ms, share) for share in (50, 99)}
        finally:
            process.send_signal(signal.SIGTERM)

    return _command(folder, ["serve", f"--port={port}"], load) | result


def _is_ready(url: str) -> bool:
    try:
        urllib.request.urlopen(f"{url}/readyz").close()
    except (urllib.error.URLError, ConnectionError):
        return False
    return True


def _command(
    folder: Path,
    arguments: list[str],
    meanwhile: Callable[[subprocess.Popen[bytes]], None] = lambda process: None,
) -> dict[str, Any]:
    """Its time, with Ray's start and stop, and the peak memory of all its processes."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "vista", *arguments, "-w", f"{folder}/ws"]
    with subprocess.Popen(command) as process, peak_memory(process.pid) as memory:
        meanwhile(process)
        expected = 128 + signal.SIGTERM if arguments[0] == "serve" else 0
        assert process.wait() == expected, f"`vista {arguments[0]}` failed"
    return {"seconds": time.perf_counter() - start, "peak_gb": max(memory)}
