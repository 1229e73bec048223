"""`vista run` on 50 million events of a million items, its validation, and `vista serve`."""

import json
import signal
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from benchmarks.tastes import write_large_log
from benchmarks.timing import bytes_in, peak_memory, wall
from vista.models.runtime import threads
from vista.platform.admin.status import status
from vista.platform.cluster.connect import free_port
from vista.platform.evaluate.replay import Replay
from vista.platform.evaluate.validation import validate
from vista.platform.inference import Inference
from vista.store.models.manifests import ModelManifest, RunManifest
from vista.store.prepared.dataset import Dataset
from vista.store.versioning.workspace import Kind, Workspace

EVENTS, USERS, ITEMS = 50_000_000, 500_000, 1_000_000
_TRAINING = ["--set=train.workers=2", "--set=train.minutes=30"]
_PUBLISHED: dict[str, Kind] = {"prepare": "data", "train": "models", "summarize": "snapshots"}
_REQUESTS = 500


def whole_loop() -> dict[str, Any]:
    with tempfile.TemporaryDirectory(prefix="vista-benchmark-") as name:
        write_large_log(Path(name) / "log.parquet", EVENTS, USERS, ITEMS)
        return {step.__name__: step(Path(name)) for step in (run, validation, serve)}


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
    state, facts = RunManifest.read(last := workspace.require("runs")).state, status(workspace)
    early_stopping = EventAccumulator(f"{last.path}/tensorboard").Reload()
    result["prepare"] |= {"staging_gb": max(staged) / 1e9}
    result["train"] |= {
        "steps": state.steps,
        "epochs_before_the_refit": state.epochs,
        "early_stopping_seconds": sum(
            e.value for e in early_stopping.Scalars("validation/seconds")
        ),
    }
    metrics = ModelManifest.read(workspace.require("models")).metrics["label"].flat()
    lists = {name: value for name, value in metrics.items() if "/" not in name}
    return result | {name: facts[name] for name in ("events", "users", "items")} | {"lists": lists}


def validation(folder: Path) -> dict[str, Any]:
    """Training's last validation again, on one thread as it was there.

    It is timed with and without the replay up to its first snapshot, which the heads need anyway.
    """
    workspace, snapshots, shared = Workspace.at(folder / "ws"), Replay.snapshots, []

    def timed(replay: Replay, wanted: Iterable[int]) -> Iterator[Any]:
        every, start = snapshots(replay, wanted), time.perf_counter()
        first = next(every)
        shared.append(time.perf_counter() - start)
        yield first
        yield from every

    model, dataset = workspace.require("models"), Dataset.open(workspace.require("data"))
    with threads(1), patch.object(Replay, "snapshots", timed):
        inference = Inference.load(model, "cpu", "float32", None, "validated", dataset.catalog)
        seconds = wall(lambda: validate(dataset, model, inference))
    return {"seconds": seconds - sum(shared), "with_the_replay_before_it": seconds}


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
