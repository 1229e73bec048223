"""What each user costs to store and to refresh, and the capacity table that follows from it."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import redis

from benchmarks.local import summarize_here
from benchmarks.valkey import valkey_server
from benchmarks.workspaces import append, preparing_here, workspace_of
from vista.config.steps import DeliveryConfig
from vista.files import Location
from vista.models.runtime import threads
from vista.store.delivery.keyvalue_writer import StoreWriter
from vista.store.delivery.messages import Change, Changes, decode, encode
from vista.store.prepared.dataset import segments_folder
from vista.store.versioning.workspace import Workspace

EVENTS, ACTIVE_SHARE, NEW_EVENTS = 200, 0.1, 5
_USERS = {"default": 10_000, "production": 1000}
_ROUND_SECONDS = 7200


def per_user() -> dict[str, Any]:
    """Bytes and CPU microseconds per user, with each step's work done on one thread here."""
    results = {}
    for recipe, users in _USERS.items():
        with workspace_of([EVENTS] * users, recipe) as workspace, threads(1):
            costs = _measure(workspace, users)
        results[recipe] = costs | {
            "users": {f"{n:,}": _scaled(costs, n) for n in (10**6, 10**8, 10**9)}
        }
    return results


def _measure(workspace: Workspace, users: int) -> dict[str, Any]:
    cpu, size = {}, {}

    def timed(name: str, work: Callable[[], object]) -> None:
        start = time.process_time()
        work()
        cpu[name] = (time.process_time() - start) / users * 1e6

    def send(since: str | None, messages: list[bytes]) -> None:
        changes = Changes.of(workspace, workspace.pointer("snapshots"), since)
        for bucket in range(changes.snapshot.manifest.buckets):
            changes.send(bucket, lambda change: messages.append(encode(change)))

    whole: list[bytes] = []
    changed: list[bytes] = []
    timed("summarize_all", lambda: summarize_here(workspace))
    first = workspace.require("snapshots")
    timed("announce_all", lambda: send(None, whole))
    with preparing_here():
        active = [NEW_EVENTS] * int(users * ACTIVE_SHARE)
        timed("append", lambda: append(workspace, active, 100 * 86_400))
    timed("summarize", lambda: summarize_here(workspace, first))
    timed("announce", lambda: send(first.name, changed))
    assert (len(whole), len(changed)) == (users, len(active))

    with tempfile.TemporaryDirectory() as folder, valkey_server(Path(folder)) as server:
        origin = workspace.pointer("snapshots").origin or ""
        with StoreWriter.open(DeliveryConfig(store=[server.url]), origin) as store:
            _, client = store.servers[0]
            empty = client.info()["used_memory"]
            for name, messages in (("deliver_all", whole), ("deliver", changed)):
                before = _server_seconds(client)
                timed(name, lambda messages=messages: _deliver(store, messages))  # type: ignore[misc]
                cpu[name] += (_server_seconds(client) - before) / users * 1e6
            size["store"] = (client.info()["used_memory"] - empty) / users
    size["histories"] = sum(map(_bytes, _segment_folders(workspace))) / users
    size["snapshot"] = _bytes(workspace.require("snapshots") / "summaries") / users
    size["message"] = sum(map(len, whole)) / users
    return {"bytes": size, "cpu_microseconds": cpu}


def _deliver(store: StoreWriter, messages: list[bytes]) -> None:
    for content in messages:
        change = decode(content, "a message")
        assert isinstance(change, Change)
        store.put(change)
    store.flush()


def _server_seconds(client: redis.Redis) -> float:
    used = client.info("cpu")
    return used["used_cpu_sys"] + used["used_cpu_user"]


def _segment_folders(workspace: Workspace) -> list[Location]:
    return [segments_folder(version) for version in workspace.versions("data")]


def _bytes(folder: Location) -> int:
    return sum(file.stat().st_size for file in Path(folder.path).iterdir())


def _scaled(costs: dict[str, Any], users: int) -> dict[str, float]:
    size, cpu = costs["bytes"], costs["cpu_microseconds"]
    steps = ("summarize", "announce", "deliver")
    usual = cpu["append"] + sum(cpu[step] for step in steps)
    new_model = cpu["append"] + sum(cpu[f"{step}_all"] for step in steps)
    return {
        "histories_gb": size["histories"] * users / 1e9,
        "snapshot_gb": size["snapshot"] * users / 1e9,
        "store_gb": size["store"] * users / 1e9,
        "cores": usual * users / 1e6 / _ROUND_SECONDS,
        "cores_for_a_new_model": new_model * users / 1e6 / _ROUND_SECONDS,
    }
