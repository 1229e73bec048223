"""Latency while a server with 3 million items takes in a new snapshot, against steady latency."""

import http.client
import json
import tempfile
import time
from collections.abc import Callable
from operator import methodcaller
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.local import fit_locally, summarize_here
from vista.data.synthetic import generate
from vista.platform.cluster.connect import free_port
from vista.platform.prepare.step import prepare
from vista.platform.serve.step import serving
from vista.store.versioning.workspace import Workspace

_ITEMS, _STEADY_SECONDS, _PAUSE = 3_000_000, 15, 0.005
_BODY = json.dumps({"user_id": 1, "items": list(range(0, _ITEMS, _ITEMS // 100))}).encode()


def during_a_swap() -> dict[str, Any]:
    """The default recipe after 20 steps. Both snapshots are made before the server starts."""
    with tempfile.TemporaryDirectory(prefix="vista-benchmark-") as folder:
        log = pa.concat_tables(generate(100_000, 1000, _ITEMS)).drop_columns("category")
        item = np.arange(_ITEMS)
        pq.write_table(log, f"{folder}/log.parquet")
        pq.write_table(
            pa.table({"item_id": item, "category": item % 12}), f"{folder}/items.parquet"
        )
        settings = [f"data.item_table={folder}/items.parquet", "serve.poll_seconds=1"]
        settings += ["train.max_steps=20", "train.refit=false", "train.holdout=0.0002"]
        workspace = Workspace.at(f"{folder}/ws")
        config = workspace.config(None, settings)
        prepare([f"{folder}/log.parquet"], workspace, config)
        fit_locally(workspace, config)
        first = workspace.require("snapshots").name
        summarize_here(workspace)
        snapshots = [first, workspace.require("snapshots").name]
        with serving(workspace, config, "127.0.0.1", port := free_port()):
            return measure(workspace, snapshots, port)


def measure(workspace: Workspace, snapshots: list[str], port: int) -> dict[str, Any]:
    """One client, which pauses between requests. The snapshots are published in turn."""
    times: dict[str, list[float]] = {"steady": [], "swap": []}
    seconds = []
    for snapshot in snapshots:
        end = time.monotonic() + _STEADY_SECONDS
        times["steady"] += _ask(port, lambda _, end=end: time.monotonic() > end)
        workspace.change("snapshots", methodcaller("advanced", snapshot))
        start = time.monotonic()
        times["swap"] += _ask(port, lambda served, to=snapshot: served == to)
        seconds.append(time.monotonic() - start)
    ms = {
        name: {f"p{share}": float(np.percentile(each, share) * 1e3) for share in (50, 99, 100)}
        for name, each in times.items()
    }
    return {"ms": ms, "swap_seconds": seconds, "p99_ratio": ms["swap"]["p99"] / ms["steady"]["p99"]}


def _ask(port: int, done: Callable[..., bool]) -> list[float]:
    """Until one request after `done` holds of the served snapshot, when the old one is freed."""
    connection, times, served = http.client.HTTPConnection("127.0.0.1", port), [], [None, None]
    while not done(served[-2]):
        start = time.perf_counter()
        connection.request("POST", "/v1/score", _BODY)
        reply = json.load(connection.getresponse())
        times.append(time.perf_counter() - start)
        served.append(reply["snapshot_id"])
        time.sleep(_PAUSE)
    connection.close()
    return times
