"""Ranking 100 candidates with the production recipe: in process, and over HTTP."""

import http.client
import json
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from benchmarks.timing import best, children_cpu
from benchmarks.workspaces import ITEMS, workspace_of
from vista.models.runtime import threads
from vista.platform.batch_summarize.step import summarize
from vista.platform.cluster.connect import free_port
from vista.platform.scoring.messages import Request
from vista.platform.scoring.requests import answer, encode
from vista.platform.scoring.scorer import Scorer
from vista.platform.serve.step import serving
from vista.store.prepared.dataset import Dataset
from vista.store.versioning.workspace import Workspace

_CACHED_REQUESTS, _LATENCY_REQUESTS = 20, 1000
_TURNS, _TURN_REQUESTS = 8, 160


def request_for(user: int) -> dict[str, Any]:
    return {"user_id": user, "items": np.random.default_rng(0).integers(0, ITEMS, 100).tolist()}


def in_process(scorer: Scorer, request: dict[str, Any]) -> dict[str, Any]:
    return answer(scorer, [encode(scorer, Request(**request))], 3600)[0]


def scorer_of(workspace: Workspace) -> Scorer:
    """Publish a snapshot, and score from it."""
    summarize(workspace, workspace.config())
    return Scorer(workspace, workspace.require("snapshots"), "auto")


def cached_against(
    scorer: Scorer, name: str, other: Callable[[], object], repeats: int
) -> dict[str, Any]:
    """The seconds of one request from the cache and of `other`, and their ratio."""
    requests = [request_for(0)] * _CACHED_REQUESTS
    runs = {"cached": lambda: [in_process(scorer, each) for each in requests], name: other}
    seconds = best(runs, repeats=repeats)
    seconds["cached"] /= _CACHED_REQUESTS
    return {"seconds": seconds, "cheaper": seconds[name] / seconds["cached"]}


def cache_against_summarizing() -> dict[str, Any]:
    """A whole request from the cache, against stage 1 alone on 12,000 events."""
    with workspace_of([12_000], "production") as workspace:
        scorer = scorer_of(workspace)
        dataset = Dataset.open(workspace.require("data"))
        events = dataset.read(range(len(dataset.manifest.buckets))).events
        events = events.select(np.flatnonzero(events.lengths))
        stage1 = partial(scorer.inference.summarize, events)
        return cached_against(scorer, "summarize", stage1, repeats=8)


def over_http() -> dict[str, Any]:
    """One replica. The server's CPU is that of the whole cluster, idle processes included."""
    with workspace_of([100, 1_000_000], "production") as workspace:
        scorer, port = scorer_of(workspace), free_port()
        bodies = [json.dumps(request_for(user)).encode() for user in range(2)]
        result: dict[str, Any] = {}
        with serving(workspace, workspace.config(), "127.0.0.1", port):
            _send(port, bodies * 200)
            short, long = _send(port, bodies * (_LATENCY_REQUESTS // 2)).reshape(-1, 2).T
            result["latency_ms"] = {"100": _quantiles(short), "1000000": _quantiles(long)}
            result["long_over_short"] = float(np.median(long) / np.median(short))

            for clients in (1, 8):
                result[f"{clients}_clients"] = _throughput(scorer, port, clients)
    return result


def _throughput(scorer: Scorer, port: int, clients: int) -> Any:
    """The two take turns, so that a busy spell on the machine touches both."""
    request, direct, served = request_for(0), 0.0, 0.0
    times: list[np.ndarray] = []
    work = [[json.dumps(request).encode()] * (_TURN_REQUESTS // clients)] * clients
    with threads(1), ThreadPoolExecutor(clients) as pool:
        for _ in range(_TURNS):
            direct -= time.process_time()
            for _ in range(_TURN_REQUESTS):
                in_process(scorer, request)
            direct += time.process_time()
            served -= children_cpu()
            times += pool.map(partial(_send, port), work)
            served += children_cpu()
    requests = _TURNS * _TURN_REQUESTS
    return {
        "per_cpu_second": {"http": requests / served, "in_process": requests / direct},
        "share": direct / served,
        "latency_ms": _quantiles(np.concatenate(times)),
    }


def _send(port: int, bodies: list[bytes]) -> np.ndarray:
    connection, times = http.client.HTTPConnection("127.0.0.1", port), []
    for body in bodies:
        start = time.perf_counter()
        connection.request("POST", "/v1/score", body)
        response = connection.getresponse()
        content = response.read()
        times.append(time.perf_counter() - start)
        assert json.loads(content)["summary"]["status"] == "hit"
    connection.close()
    return np.array(times)


def _quantiles(seconds: np.ndarray) -> dict[str, float]:
    return {f"p{share}": float(np.percentile(seconds, share) * 1e3) for share in (50, 99)}
