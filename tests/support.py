"""Small logs, histories and models for tests."""

import functools
import math
import shutil
import socket
import subprocess
import sys
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from copy import deepcopy
from dataclasses import replace

import httpx
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import torch
import uvicorn

from vista.config.load import load_config
from vista.config.model import ModelConfig
from vista.data.catalog import Catalog
from vista.data.histories import Histories, Packed
from vista.data.schema import Schema
from vista.data.synthetic import generate
from vista.models.runtime import Compute
from vista.models.vista import Vista
from vista.platform.batch_summarize.step import summarize
from vista.platform.cluster.world import World
from vista.platform.inference import Inference
from vista.platform.loader import suited
from vista.platform.prepare.step import prepare
from vista.platform.train.budget import Budget
from vista.platform.train.online_trainer import OnlineTrainer
from vista.platform.train.step import open_run
from vista.platform.train.tables import Replicated
from vista.platform.train.trainer import Trainer
from vista.progress import Progress
from vista.store.models.manifests import ModelManifest, RunManifest, take_run
from vista.store.models.weights import read_tables
from vista.store.prepared.dataset import Dataset
from vista.store.versioning.workspace import Workspace

END = 1_707_776_000
CPU = torch.device("cpu")
SMALL = ["model.dim=16", "model.heads=2", "model.hidden=32", "model.seeds=4", "model.block=4"]
SMALL += ["model.recent=4", "model.counted=100", "model.reconstruction_window=4"]
SMALL += ["model.reconstruction_weight=0.1", "model.factors=true"]
RICH = ["data.tasks=[label,like]", "data.item_features=[category,tags,price]"]
RICH += ["data.context_features=[tab]"]
SIZES = 400, 300, 200
"""The events in a round, the users and the items of the `tastes` fixture's log."""
CONTROLS = {"offset": 1, "items": list(range(200)), "where": {"tags": {"not": "t1"}}}
CONTROLS |= {"at_most": {"category": 3}, "explain": True}
CONTROLS |= {"boost": [{"where": {"price": {"max": 5}}, "by": 2}]}
REQUESTS = {
    "/v1/score": {"user_id": 1, "items": list(range(100))},
    "/v1/recommend": {"user_id": 1} | CONTROLS,
    "/v1/similar": {"item_id": 1},
    "/v1/together": {"items": [1, 2]},
}
"""A good request for each route."""
HEAVY_REQUESTS = {
    "/v1/score": {"user_id": 1, "items": list(range(5000))},
    "/v1/recommend": {"user_id": 1, "top_k": 1000, "recent": [{"item_id": 2}] * 500} | CONTROLS,
    "/v1/together": {"items": list(range(1000)), "exclude": list(range(100, 10_000))},
    "/v1/similar": {"item_id": 1, "top_k": 1000, "exclude": list(range(100, 10_000))},
}


class Lines(Progress):
    def __init__(self):
        self.text = ""

    def say(self, line):
        self.text += line + "\n"

    warn = say


def log(events=6000, users=60, items=100, seed=0):
    return pa.concat_tables(generate(events, users, items, seed))


def rich_log():
    table, rng = log(20_000, 150, 200), np.random.default_rng(0)
    item = table["item_id"].to_numpy()
    extra = {
        "like": table["label"].to_numpy() * (rng.random(len(item)) < 0.3),
        "tags": [[f"t{each % 5}", f"s{each % 3}"][: each % 3] for each in item],
        "price": 0.5 + item % 17,
        "tab": rng.integers(0, 3, len(item)),
    }
    for name, values in extra.items():
        table = table.append_column(name, pa.array(values))
    return table


def write(path, table):
    pq.write_table(pa.table(table) if isinstance(table, dict) else table, path)
    return str(path)


def prepared(workspace, table, *overrides, name="log", progress=None):
    file = write(f"{workspace.root.path}-{name}.parquet", table)
    return prepare([file], workspace, workspace.config(None, overrides), progress or Lines())


def copy_of(workspace, folder):
    shutil.copytree(workspace.root.path, folder / "copy")
    return Workspace.at(folder / "copy")


def train_here(workspace, *overrides, advance=lambda done, note: None):
    """Training in this process, on one worker with plain tables."""
    config = load_config(workspace.config().chosen(), None, overrides)
    dataset = Dataset.open(workspace.require("data"))
    folder = open_run(workspace, dataset, config)
    with workspace.draft("models") as destination:
        take_run(folder, destination.name)
        launch_here(dataset, folder, destination, advance=advance)
    (workspace.root / "runs").remove()
    return destination


def on_workers(count, work):
    """`work(world)` for each of so many workers. They are threads, so it must not train."""
    barrier, slots = threading.Barrier(count, timeout=60), [None] * count

    class Threads(World):
        def gather(self, value):
            slots[self.rank] = value
            barrier.wait()
            values = list(slots)
            barrier.wait()
            return values

        def reduce(self, value, merge):
            return functools.reduce(merge, self.gather(deepcopy(value)))

    def run(rank):
        try:
            return work(Threads(rank, count))
        except BaseException:
            traceback.print_exc()
            barrier.abort()
            raise

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(run, range(count)))


def launch_here(
    dataset, folder, destination, progress=None, deadline=math.inf, advance=lambda done, note: None
):
    run = RunManifest.read(folder)
    shape = dataset.catalog.table_rows, run.model.dim
    tables = Replicated(*shape, run.train.seed, CPU, World(), run.train.embedding_init)
    compute = Compute.on(CPU, run.train.precision, run.model.dim)
    trainer = suited(run, OnlineTrainer if run.parent else Trainer)
    trainer(dataset, folder, tables, compute, Budget(advance, deadline)).train(destination)


def over_buckets_here(work, dataset, model, config, weights="published", buckets=None):
    inference = Inference.load(model, "cpu", config.precision, config, weights, dataset.catalog)
    return map(work(inference), range(buckets or len(dataset.manifest.buckets)))


def train_and_summarize_here(patch):
    patch.setattr("vista.platform.train.launch.launch", launch_here)
    patch.setattr("vista.platform.cluster.workers.over_buckets", over_buckets_here)


def later_events(count, day=0, users=None, seed=0):
    """Rows like `rich_log`'s, from a day after its end."""
    table = rich_log()[seed * count : (seed + 1) * count]
    table = table.set_column(2, "timestamp", pa.array(END + day * 86_400 + np.arange(count)))
    return table.set_column(0, "user_id", pa.array(np.resize(users, count))) if users else table


def refresh(workspace, *overrides, users=(0, 1), day=0):
    """Append an event for each user, and publish a snapshot."""
    prepared(workspace, later_events(len(users), day, users), name=f"day{day}")
    summarize(workspace, workspace.config(None, overrides))
    return workspace.current("snapshots")


@contextmanager
def endpoint(workspace, *overrides):
    """A client of the routes, which are served by this process."""
    from vista.platform.serve.routes import build_app
    from vista.platform.serve.service import Service

    service = Service(workspace, workspace.config(None, overrides))
    key = service.config.api_key and service.config.api_key.get_secret_value()
    app = build_app(service, key, page=service.config.page)
    server = uvicorn.Server(uvicorn.Config(app, log_level="error"))
    with closing(service), socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            until(lambda: server.started)
            url = f"http://127.0.0.1:{listener.getsockname()[1]}"
            with httpx.Client(base_url=url, trust_env=False, timeout=60) as client:
                yield client
        finally:
            server.should_exit = True
            thread.join()


def until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.02)
    return result


@contextmanager
def running(service, *arguments):
    """A step that runs until it is told to stop, on a thread. Yields what it says."""
    said, stop = Lines(), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(service, *arguments, said, stop)
        try:
            yield said
        finally:
            stop.set()
            print(said.text, file=sys.stderr)
            result.result()


@contextmanager
def started(*arguments, output, env=None):
    """The `vista` command, killed at the end if it has not ended."""
    command = [sys.executable, "-m", "vista", *map(str, arguments)]
    with open(output, "w") as file:
        process = subprocess.Popen(command, stdout=file, stderr=file, env=env)
    try:
        yield process
    finally:
        process.kill()
        process.wait()
        print(output.read_text(), file=sys.stderr)


def tiny_config(**changes):
    small = {"dim": 16, "heads": 2, "hidden": 16, "seeds": 3, "block": 4, "recent": 3}
    return ModelConfig(
        **small
        | {"reconstruction_window": 4, "reconstruction_weight": 0.1, "factors": True}
        | changes
    )


def random_model(config, inputs, rows):
    """With every weight random, so that no input is hidden behind a zero."""
    torch.manual_seed(0)
    inputs = replace(inputs, summary_tokens=config.summary_tokens, request_statistics=2)
    model = Vista(config, inputs).eval()
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
        model.trust.fill_(0.7)
    return model, {name: torch.randn(count, config.dim) for name, count in rows.items()}


def stored_weights(folder):
    """A published model's dense weights and tables, by name."""
    return Inference.dense(folder).state_dict() | read_tables(folder, ModelManifest.read(folder))


ITEMS = 30


def catalog_of(positives_only=False):
    schema = Schema(tasks=("label",), positives_only=positives_only, clock=False)
    return Catalog(schema, {}, {}, np.append(0, np.ones(ITEMS - 1, np.int64)))


def histories_of(lengths, seed=0):
    """Random histories in which many events tie in time."""
    rng = np.random.default_rng(seed)
    user = np.repeat(np.arange(len(lengths)), lengths)
    columns = {
        "time": rng.integers(0, max([*lengths, 1]), len(user)),
        "item_id": rng.integers(1, ITEMS, len(user)).astype(np.int32),
        "label:label": rng.integers(0, 2, len(user)).astype(np.int8),
    }
    users = pa.array([f"u{each}" for each in range(len(lengths))], pa.large_string())
    return Histories(users, Packed.group(columns, user, len(lengths)), {}).completed(catalog_of())


def events_by_user(dataset):
    """`{user: [(time, item id), ...]}`, decoded."""
    histories = dataset.read(range(len(dataset.manifest.buckets)))
    ids = [None, *dataset.catalog.vocabularies["item_id"].ids.to_pylist()]
    found = {}
    for index, user in enumerate(histories.users.to_pylist()):
        columns = histories.events.one(index).columns
        assert user not in found
        found[user] = [
            (t, ids[i]) for t, i in zip(columns["time"], columns["item_id"], strict=True)
        ]
    return found


START, DAY = 1_704_067_200, 86_400


def days_of(first, stop, events=60, users=200, items=200, seed=0):
    """So many `events` a day, as columns. Users mostly take items of their own fifth."""
    rng, count = np.random.default_rng([seed, first]), round((stop - first) * events)
    user = rng.integers(0, users, count)
    fifth = np.where(rng.random(count) < 0.8, user % 5, rng.integers(0, 5, count))
    return {
        "user_id": user,
        "item_id": fifth + 5 * rng.integers(0, items // 5, count),
        "timestamp": START + np.sort(rng.integers(first * DAY, stop * DAY, count)),
    }


def joined(*parts):
    return {name: np.concatenate([np.asarray(part[name]) for part in parts]) for name in parts[0]}


class Warned(Lines):
    def __init__(self):
        super().__init__()
        self.warnings = []

    def warn(self, line):
        self.say(line)
        self.warnings.append(line)


def told(workspace, table, *overrides, name="log"):
    """The prepared data, and what `prepare` said."""
    said = Warned()
    return prepared(workspace, table, *overrides, name=name, progress=said), said


def used(dataset):
    """The columns of the events that a model would learn from."""
    return dataset.read(range(len(dataset.manifest.buckets))).events.columns
