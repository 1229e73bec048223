"""Record what this version stores, for every later one to open: `python -m tests.released.record`.

Run it once for each release that changes a format. Never record an existing folder again.
"""

import importlib.metadata
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import msgpack
import numpy as np
import pyarrow as pa
import pyarrow.csv
import redis

import vista
from benchmarks.tastes import START, rounds_of
from tests.funnels import funnel_logs
from tests.valkey import valkey_server
from vista.data.hashing import user_key
from vista.data.synthetic import generate
from vista.platform.admin.forget import forget
from vista.platform.batch_summarize.step import backfill
from vista.platform.cluster.connect import cluster
from vista.platform.delivery.step import load
from vista.platform.schedule import run_once
from vista.store.delivery.messages import Changes, End, Totals, encode, tombstone_headers
from vista.store.models.manifests import RunManifest
from vista.store.snapshots import index
from vista.store.versioning.lease import Claim
from vista.store.versioning.workspace import Workspace

SETTINGS = {
    "data.tasks": ["label", "like"],
    "data.item_features": ["category", "tags", "price"],
    "data.context_features": ["tab"],
    "data.hash_rows": {"category": 7},
    "model.dim": 8,
    "model.heads": 2,
    "model.hidden": 8,
    "model.seeds": 2,
    "model.block": 4,
    "model.recent": 3,
    "model.counted": 16,
    "model.dropout": 0,
    "model.factors": True,
    "train.workers": 2,
    "train.sharding": "row_wise",
    "train.batch_size": 32,
    "train.max_steps": 16,
    "train.checkpoint_every": 4,
    "summarize.stream_from": 50,
}
SMALL = {"model.dim": 8, "model.heads": 2, "model.hidden": 8, "train.max_steps": 8}
NOW = 1_707_800_000
REQUESTS = [
    {"user_id": 0, "items": [0, 1, 2, 29], "timestamp": NOW},
    {"user_id": "5", "items": [3, 4, 5], "context": {"tab": 1}, "top_k": 2, "timestamp": NOW},
    {
        "user_id": 7,
        "items": [{"item_id": "new", "category": 3, "tags": ["t1"], "price": 2.5}, 6],
        "recent": [{"item_id": 6, "timestamp": NOW - 60, "label": 1}],
        "timestamp": NOW,
    },
    {"user_id": "nobody", "items": [0, 1], "timestamp": NOW},
]
LISTS = [
    ["recommend", {"user_id": 3, "timestamp": NOW}],
    ["recommend", {"user_id": "nobody", "recent": [{"item_id": 6}], "timestamp": NOW}],
    ["similar", {"item_id": 2, "top_k": 5}],
]
CONTROLLED = [
    ["recommend", {"user_id": 3, "where": {"in_stock": True}, "explain": True, "timestamp": NOW}],
    ["together", {"items": [1, 11]}],
]
INDEX_FROM = 20
"""So that a tiny catalogue gets an index."""
IGNORED = shutil.ignore_patterns(".*.lock", ".*.vista-tmp", "ray")


def write_log(file):
    table = pa.concat_tables(generate(800, 12, 30))
    item, row = table["item_id"].to_numpy(), np.arange(len(table))
    extra = {
        "like": table["label"].to_numpy() * (row % 3 == 0),
        "tags": [f"t{each % 5}|s{each % 3}" for each in item],
        "price": 0.5 + item % 17,
        "tab": row % 2,
    }
    for name, values in extra.items():
        table = table.append_column(name, pa.array(values))
    pyarrow.csv.write_csv(table, file)
    with open(file, "a") as out:
        out.write('1,1,soon,1,1,0,"t1|s1",1.5,0\n')


def interrupt_training(workspace):
    import ray

    command = [sys.executable, "-m", "vista", "train", "-w", workspace.root.url]
    joined = os.environ | {"RAY_ADDRESS": ray.get_runtime_context().gcs_address}
    with subprocess.Popen([*command, "--set", "train.seed=1"], env=joined) as process:
        while (run := RunManifest.read(workspace.current("runs"))).finished or not run.state.steps:
            time.sleep(0.005)
        # Copied at once, since the workers outlive their driver by a moment.
        kept = shutil.copytree(workspace.root.path, f"{workspace.root}-interrupted")
        process.kill()
    return Path(kept)


def messages(workspace):
    pointer, sent = workspace.pointer("snapshots"), []
    changes = Changes.of(workspace, pointer, None)
    buckets = range(changes.snapshot.manifest.buckets)
    totals = sum((changes.send(each, sent.append)[0] for each in buckets), Totals())
    end = End(release=changes.release, totals=totals, partitions=1)
    return [
        *([user_key(each.user_id), encode(each), None] for each in sent),
        [user_key("11"), None, tombstone_headers(pointer.origin)],
        ["end", encode(end), None],
    ]


def store_keys(workspace):
    with tempfile.TemporaryDirectory() as folder, valkey_server(Path(folder)) as server:
        load(workspace, workspace.config(None, [("delivery.store", [server.url])]))
        client = redis.Redis.from_url(server.url)
        read = {b"string": client.get, b"hash": client.hgetall, b"set": client.smembers}
        found = {key: read[client.type(key)](key) for key in sorted(client.keys())}
        return {k: sorted(v) if isinstance(v, set) else v for k, v in found.items()}


def other_logs():
    """Logs and settings that store what the main workspace does not."""
    rng = np.random.default_rng(0)
    user, step = np.divmod(np.arange(4000), 20)
    item = (rng.integers(0, 60, 200)[user] + step) % 60
    events = {"user_id": user, "item_id": item, "timestamp": NOW - 3600 * (21 - step) + user}
    vectors = pa.table({"item_id": range(64), "v": rng.normal(size=(64, 4)).tolist()})
    yield "positives", pa.table(events), {"data.item_table": vectors, "data.item_vector": "v"}
    yield "funnel", funnel_logs(steps=3, longest_delay=3600, impressions=800)[0], {}


def record_others(work, out):
    for name, log, settings in other_logs():
        with patch.object(index, "EXACT_UP_TO", INDEX_FROM):
            vista.run(log, work / name, settings=SMALL | settings)
        shutil.rmtree(work / name / "runs")
        shutil.copytree(work / name, out / name, ignore=IGNORED)
        yield name


def lists_of(root):
    with patch.object(index, "EXACT_UP_TO", INDEX_FROM):
        ranker = vista.Ranker(root)
        return [[verb, each, getattr(ranker, verb)(**each)] for verb, each in LISTS]


def record_running(work, out):
    """What a schedule leaves: live figures, sources that were set aside, and a held-back model.

    The log also has a numeric task, a stray date, a removed file and a column for filters.
    """
    root, logs = work / "running", work / "running-logs"
    logs.mkdir()

    def write(name, first, stop, **changes):
        table = rounds_of(first, stop, 200, 100, 60)
        columns = table.to_pydict() | {"watch_time": 3.0 * (table["item_id"].to_numpy() % 7)}
        pyarrow.csv.write_csv(pa.table(columns | changes), logs / name)

    items = pa.table({"item_id": range(60), "in_stock": np.arange(60) % 3 > 0})
    settings = SMALL | {"data.item_table": items, "data.item_filters": ["in_stock"]}
    settings |= {"data.tasks": ["watch_time"], "train.max_steps": 100}
    write("first.csv", 0, 10)
    write("stray.csv", 10, 11, timestamp=[4_070_908_800, *range(START + 72_000, START + 72_199)])
    write("removed.csv", 11, 12)
    vista.run(logs, root, settings=settings)
    vista.prepare(logs / "removed.csv", root, remove=True)
    write("next.csv", 12, 13)
    write("unusual.csv", 13, 14, item_id=range(1000, 1200))
    (logs / "unreadable.csv").write_text("a,b\n1,2\n")
    run_once(workspace := Workspace.at(root), workspace.config())
    vista.train(root, if_better=True, settings={"train.max_steps": 1})
    shutil.rmtree(root / "runs")
    shutil.rmtree(root / "claims", ignore_errors=True)
    shutil.copytree(root, out / "running", ignore=IGNORED)
    ranker = vista.Ranker(root)
    asked = [[verb, each, getattr(ranker, verb)(**each)] for verb, each in CONTROLLED]
    return {"status": vista.status(root), "lists": asked}


def record(work, out):
    running = record_running(work, out)
    others = {name: lists_of(work / name) for name in record_others(work, out)}
    write_log(work / "log.csv")
    workspace = Workspace.at(work / "ws")
    vista.run(work / "log.csv", work / "ws", settings=SETTINGS)
    backfill(workspace, ["2024-01-15"], None, workspace.config())
    forget(["11"], workspace, workspace.config())
    vista.summarize(work / "ws")  # Until a refresh, the items' sums count the forgotten user.
    stored = {"messages": messages(workspace), "store": store_keys(workspace)}
    shutil.rmtree(work / "ws/claims")
    Claim(workspace).on([workspace.current("snapshots").name])
    shutil.copytree(interrupt_training(workspace), out / "ws", ignore=IGNORED)
    # These two kinds of file are named after the machine.
    for number, file in enumerate(sorted(out.glob("ws/claims/*"))):
        file.rename(file.with_name(f"recorded-{number}.json"))
    for number, file in enumerate(sorted(out.rglob("events.out.tfevents.*"))):
        file.rename(file.with_name(f"events.out.tfevents.{number}"))
    shutil.copy(work / "log.csv", out)
    (out / "delivery.msgpack").write_bytes(msgpack.packb(stored))

    again = shutil.copytree(out / "ws", work / "again")
    ranker, reader = vista.Ranker(again), vista.SnapshotReader(again)
    expected = {
        "status": vista.status(again),
        "running": running,
        "scores": [[each, ranker.score(**each)] for each in REQUESTS],
        "lists": others | {"ws": lists_of(again)},
        "tokens": reader.lookup([0, 0], ["2024-01-20", "2024-03-01"]).tokens.tolist(),
        # On one worker, as the tests resume it: the number of workers sets the size of a step.
        "resumed": vista.train(again, settings={"train.workers": 1}),
    }
    (out / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    version = importlib.metadata.version("vista-recsys")
    (out := Path(__file__).parent / version).mkdir()
    with tempfile.TemporaryDirectory(prefix=f"vista-{version}-") as work, cluster():
        record(Path(work), out)
