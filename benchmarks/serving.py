"""What a request costs: in process, and over HTTP."""

import http.client
import json
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import lightgbm
import numpy as np

from benchmarks.cached import hstu_alone
from benchmarks.timing import best, children_cpu
from benchmarks.workspaces import ITEMS, trained_workspace
from vista.platform.cluster.connect import cluster, free_port
from vista.platform.scoring.fields import request_of
from vista.platform.scoring.messages import RecommendRequest, Request
from vista.platform.scoring.requests import answer, encode
from vista.platform.scoring.scorer import Scorer, open_scorer
from vista.platform.serve.step import serving
from vista.store.prepared.dataset import Dataset
from vista.store.versioning.workspace import Workspace

HISTORIES = (100, 1000, 12_000, 1_000_000)
_CANDIDATES, _CLIENTS = 100, 8
_TURNS, _TURN_REQUESTS = 20, 400
_ITEMS = np.random.default_rng(0).integers(0, ITEMS, _CANDIDATES).tolist()


def in_process(scorer: Scorer, user: int, *, lists: bool = False) -> object:
    """From the parsed body to the reply."""
    body: dict[str, Any] = {"user_id": user} if lists else {"user_id": user, "items": _ITEMS}
    kind: Any = RecommendRequest if lists else Request
    return answer(scorer, [encode(scorer, request_of(kind, body))], 3600)


def requests() -> dict[str, Any]:
    """Trained default models, of a log with labels and of one without."""
    trees, results = _boosted_trees(), {}
    for name, labelled in {"labels": True, "positives only": False}.items():
        with trained_workspace(HISTORIES, labelled=labelled) as workspace:
            results[name] = _request_costs(workspace, trees)
    return results


def _request_costs(workspace: Workspace, trees: Callable[[], object]) -> dict[str, Any]:
    scorer = open_scorer(workspace, workspace.require("snapshots"), "auto")
    runs: dict[str, Callable[[], object]] = {"lightgbm": trees}
    row_bytes, cache_bytes = {}, {}
    for user, events in enumerate(HISTORIES):
        entry = scorer.summaries.get(str(user))
        assert entry.events == events
        row_bytes[events] = len(entry.to_bytes())
        runs[f"score {events}"] = partial(in_process, scorer, user)
        runs[f"list {events}"] = partial(in_process, scorer, user, lists=True)
    for events in HISTORIES[1:3]:
        dim = scorer.config.dim
        runs[f"hstu {events}"], cache_bytes[events] = hstu_alone(dim, events, _CANDIDATES)
    seconds = best(runs, 20, calls=5)
    stage_1 = {f"summarize {n}": _stage_1(workspace, scorer, n) for n in HISTORIES}
    ms = {name: each * 1e3 for name, each in (seconds | best(stage_1, 3)).items()}
    return {"ms": ms, "row_bytes": row_bytes, "hstu_cache_bytes": cache_bytes}


def _boosted_trees() -> Callable[[], object]:
    """`predict` alone, on ready-made features: 300 full trees of 31 leaves."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(20_000, 24))
    labels = features @ rng.normal(size=24) + 3 * rng.normal(size=len(features)) > 0
    settings = {"objective": "binary", "num_leaves": 31, "verbose": -1, "num_threads": 1}
    trees = lightgbm.train(settings, lightgbm.Dataset(features, labels), 300)
    return partial(trees.predict, features[:_CANDIDATES], num_threads=1)


def _stage_1(workspace: Workspace, scorer: Scorer, length: int) -> Callable[[], object]:
    dataset = Dataset.open(workspace.require("data"))
    events = dataset.read(range(len(dataset.manifest.buckets))).events
    user = np.flatnonzero(events.lengths == length)[0]
    return partial(scorer.inference.summarize, events.one(user))


def over_http() -> dict[str, Any]:
    """One replica, and an empty application beside it. CPU is that of the whole cluster."""
    with cluster():
        return _beside_an_empty_application()


def _beside_an_empty_application() -> dict[str, Any]:
    from ray import serve

    @serve.deployment(
        max_ongoing_requests=512,
        ray_actor_options={"num_cpus": 0},
        logging_config={"enable_access_log": False},
    )
    async def empty(request: Any) -> bytes:
        await request.body()
        return b"{}"

    score, lists = {"user_id": 1, "items": _ITEMS}, {"user_id": 1}
    asked = {
        "score": ("/v1/score", score),
        "empty score": ("/empty", score),
        "recommend": ("/v1/recommend", lists),
        "empty recommend": ("/empty", lists),
    }
    cpu, times, port = dict.fromkeys(asked, 0.0), dict[str, list[float]](), free_port()
    with (
        trained_workspace(HISTORIES[:2], labelled=True) as workspace,
        serving(workspace, workspace.config(), "127.0.0.1", port),
        ThreadPoolExecutor(_CLIENTS) as pool,
    ):
        serve.run(empty.bind(), name="empty", route_prefix="/empty")
        # They take turns, so that a busy spell touches all. The first turn only warms up.
        for turn in range(1 + _TURNS):
            for name, (path, body) in asked.items():
                send, before = partial(_send, port, path, json.dumps(body)), children_cpu()
                taken = list(pool.map(send, [_TURN_REQUESTS // _CLIENTS] * _CLIENTS))
                if turn:
                    cpu[name] += children_cpu() - before
                    times.setdefault(name, []).extend(np.ravel(taken))
        serve.delete("empty")
    return {
        "per_cpu_second": {name: _TURNS * _TURN_REQUESTS / each for name, each in cpu.items()},
        "share": {name: cpu[f"empty {name}"] / cpu[name] for name in ("score", "recommend")},
        "latency_ms": {
            name: {f"p{share}": float(np.percentile(each, share) * 1e3) for share in (50, 99)}
            for name, each in times.items()
        },
    }


def _send(port: int, path: str, body: str, count: int) -> list[float]:
    connection, times = http.client.HTTPConnection("127.0.0.1", port), []
    for _ in range(count):
        start = time.perf_counter()
        connection.request("POST", path, body.encode())
        response = connection.getresponse()
        content = response.read()
        times.append(time.perf_counter() - start)
        assert response.status == 200, content
    connection.close()
    return times
