"""What a list's controls and a change of stock cost, with a million items."""

import subprocess
import sys
import tempfile
import time
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from benchmarks.retrieval import IN_STOCK, ITEMS, million_workspace, write_items
from benchmarks.timing import best, cpu_until_done
from vista.platform.cluster.connect import cluster
from vista.platform.scoring.fields import request_of
from vista.platform.scoring.messages import RecommendRequest
from vista.platform.scoring.requests import answer, encode
from vista.platform.scoring.scorer import Scorer, current_scorer
from vista.platform.serve.service import Service
from vista.store.versioning.workspace import Workspace

_USERS = range(1000, 1050)
_WHOLE_CATALOGUE: dict[str, dict[str, Any]] = {
    "offset": {"offset": 10},
    "exclude": {"exclude": list(range(20)), "seen": "exclude"},
    "where": {"where": {"in_stock": True, "shelf": {"not": [3, 4]}}},
    "at_most": {"at_most": {"category": 3}},
    "boost": {"boost": [{"where": {"shelf": list(range(10, 20))}, "by": 1.5}]},
    "explain": {"explain": True},
}


def controls_and_stock() -> dict[str, Any]:
    with tempfile.TemporaryDirectory(prefix="vista-benchmark-") as folder:
        with cluster():
            workspace = million_workspace(folder)
        return controls(current_scorer(workspace, "auto", None)) | stock(workspace, folder)


def controls(scorer: Scorer) -> dict[str, Any]:
    """From a request's JSON object to its reply's, on one thread."""
    import faiss

    faiss.omp_set_num_threads(1)
    every = {name: value for each in _WHOLE_CATALOGUE.values() for name, value in each.items()}
    items = {"items": np.random.default_rng(0).integers(0, ITEMS, 1000).tolist()}
    requests = {"plain": {}, **_WHOLE_CATALOGUE, "items": items, "only": {"seen": "only"}}
    requests |= {"all": every | items, "all but items": every}
    requests["all, only seen"] = every | {"seen": "only"}
    requests["all but items and explain"] = every | {"explain": False}

    def ask(body: dict[str, Any]) -> None:
        for user in _USERS:
            answer(
                scorer, [encode(scorer, request_of(RecommendRequest, body | {"user_id": user}))], 0
            )

    seconds = best({name: partial(ask, body) for name, body in requests.items()}, 30)
    return {
        "plain_ms": 1e3 * seconds["plain"] / len(_USERS),
        "over_plain": {name: each / seconds["plain"] for name, each in seconds.items()},
    }


def stock(workspace: Workspace, folder: str) -> dict[str, Any]:
    """CPU seconds of a command with all its processes, and of a server's taking up the result."""
    changed = IN_STOCK ^ (np.arange(ITEMS) % 100 == 1)
    config, seconds = workspace.config(None, ["serve.poll_seconds=3600"]), {}
    asked = RecommendRequest(items=[1, 101], where={"in_stock": False})
    with closing(Service(workspace, config)) as service:
        write_items(folder, changed)
        for name, words in {"stock": ["prepare"], "full": ["summarize", "--full"]}.items():
            command = [sys.executable, "-m", "vista", *words, "-w", workspace.root.url]
            spent, start = cpu_until_done(subprocess.Popen(command), 0.02), time.process_time()
            service.follower.poll()
            scorer = service.follower.scorer
            (reply,) = answer(scorer, [encode(scorer, asked)], 0)
            seconds[name] = {"command": spent, "server": time.process_time() - start}
            if len(reply["item_ids"]) != 2:
                raise RuntimeError("The change of stock is not served.")
    share = sum(seconds["stock"].values()) / sum(seconds["full"].values())
    return {"cpu_seconds": seconds, "share_of_a_full_refresh": share}
