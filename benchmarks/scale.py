"""`vista run` on 50 million events of a million items, its index, and `vista serve`."""

import json
import os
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

from benchmarks.tastes import write_large_log
from benchmarks.timing import bytes_in, peak_memory
from vista.data.histories import Packed
from vista.data.schema import ITEM, TIME
from vista.platform.admin.status import status
from vista.platform.cluster.connect import free_port
from vista.platform.ranking.ranking import Requests
from vista.platform.ranking.users import Users
from vista.platform.scoring.messages import RecommendRequest
from vista.platform.scoring.rules import list_rules
from vista.platform.scoring.scorer import current_scorer
from vista.store.models.manifests import ModelManifest, RunManifest
from vista.store.versioning.workspace import Kind, Workspace

EVENTS, USERS, ITEMS = 50_000_000, 500_000, 1_000_000
_TRAINING = ["--set=train.workers=2", "--set=train.minutes=30"]
_PUBLISHED: dict[str, Kind] = {"prepare": "data", "train": "models", "summarize": "snapshots"}
_REQUESTS, _TOP = 500, 100


def whole_loop() -> dict[str, Any]:
    with tempfile.TemporaryDirectory(prefix="vista-benchmark-") as name:
        write_large_log(Path(name) / "log.parquet", EVENTS, USERS, ITEMS)
        return {step.__name__: step(Path(name)) for step in (run, index, serve)}


def run(folder: Path) -> dict[str, Any]:
    """Each step's seconds, from the publishing of the one before to its own."""
    workspace, staged, ends = Workspace.at(folder / "ws"), [0], {"start": time.perf_counter()}

    def watch(process: subprocess.Popen[bytes]) -> None:
        running = True
        while running:
            running = process.poll() is None
            staged.append(bytes_in(folder, "ws/data/*/staging/**/*"))
            for step, kind in _PUBLISHED.items():
                if step not in ends and workspace.current(kind):
                    ends[step] = time.perf_counter()
            time.sleep(0.5)

    result = _command(folder, ["run", f"{folder}/log.parquet", *_TRAINING], watch)
    for (step, kind), seconds in zip(_PUBLISHED.items(), np.diff([*ends.values()]), strict=True):
        result[step] = {"seconds": seconds, "stored_gb": bytes_in(folder, f"ws/{kind}/**/*") / 1e9}
    facts = status(workspace)
    result["prepare"] |= {"staging_gb": max(staged) / 1e9}
    result["summarize"] |= {"users_gb": bytes_in(folder, "ws/snapshots/*/summaries/*") / 1e9}
    result["train"] |= {"epochs": RunManifest.read(workspace.require("runs")).state.epochs}
    metrics = ModelManifest.read(workspace.require("models")).metrics["label"].flat()
    lists = {name: value for name, value in metrics.items() if "/" not in name}
    result["cores"] = len(os.sched_getaffinity(0))
    return result | {name: facts[name] for name in ("events", "users", "items")} | {"lists": lists}


def index(folder: Path) -> dict[str, Any]:
    """The share of the retriever's exact top 100 that the index finds, for 200 users."""
    scorer = current_scorer(Workspace.at(folder / "ws"), "auto", None)
    entries = [scorer.summaries.get(str(user)) for user in range(0, USERS, USERS // 200)]
    times = {TIME: np.array([scorer.now(entry) for entry in entries])}
    asked = Requests(Users.of(entries, scorer.statistics), np.arange(len(entries)), times)
    queries, search = scorer.ranking.queries(asked), scorer.search
    nothing = Packed({ITEM: np.zeros(0, np.int64)}, np.zeros(len(queries) + 1, np.int64))
    subset, shares = list_rules(scorer, RecommendRequest())[0].subset, []
    for query, rows in zip(queries, search.nearest(queries, _TOP, nothing, subset), strict=True):
        scores = np.where(subset.passes, search.vectors @ query, -np.inf)
        shares.append(np.mean(scores[rows] >= np.partition(scores, -_TOP)[-_TOP] - 1e-6))
    return {"share_of_exact_top": float(np.mean(shares))}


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
