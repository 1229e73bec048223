"""Small logs, histories and models for tests."""

import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import torch

from vista.config.load import load_config
from vista.config.model import ModelConfig
from vista.data.catalog import Catalog
from vista.data.histories import Histories, Packed
from vista.data.schema import Schema
from vista.data.synthetic import generate
from vista.models.vista import Vista
from vista.platform.compute import Compute
from vista.platform.prepare.step import prepare
from vista.platform.train.loop import Loop
from vista.platform.train.step import open_run
from vista.platform.train.tables import Replicated
from vista.platform.train.world import World
from vista.progress import Progress
from vista.store.dataset import Dataset
from vista.store.workspace import Workspace

CPU = torch.device("cpu")
SMALL = ["model.dim=16", "model.heads=2", "model.hidden=32", "model.seeds=4", "model.block=4"]
SMALL += ["model.recent=4", "model.counted=100", "model.reconstruction_window=4"]
RICH = ["data.tasks=[label,like]", "data.item_features=[category,tags,price]"]
RICH += ["data.context_features=[tab]"]


class Lines(Progress):
    def __init__(self):
        self.text = ""

    def say(self, line):
        self.text += line + "\n"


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
    """The training loop in this process, on one worker with plain tables."""
    config = load_config(workspace.config().chosen(), None, overrides)
    dataset = Dataset.open(workspace.require("data"))
    folder = open_run(workspace, dataset, config)
    rows, dim = dataset.catalog.table_rows, config.model.dim
    tables = Replicated(rows, dim, config.train.seed, CPU, World())
    compute = Compute.on(CPU, config.train.precision, dim)
    with workspace.draft("models") as destination:
        Loop(dataset, folder, tables, compute, advance).train(destination)
    (workspace.root / "runs").remove()
    return destination


def tiny_config(**changes):
    small = {"dim": 16, "heads": 2, "hidden": 16, "seeds": 3, "block": 4, "recent": 3}
    return ModelConfig(**small | {"reconstruction_window": 4} | changes)


def random_model(config, inputs, rows):
    """With every weight random, so that no input is hidden behind a zero."""
    torch.manual_seed(0)
    model = Vista(config, inputs).eval()
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
    return model, {name: torch.randn(count, config.dim) for name, count in rows.items()}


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
