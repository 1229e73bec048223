"""Workspaces of generated histories."""

import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import torch

from benchmarks.local import fit_locally, summarize_here
from vista.data.holdout import Holdout
from vista.data.synthetic import generate
from vista.models.vista import Vista
from vista.platform.cluster.workers import here
from vista.platform.prepare.step import prepare
from vista.platform.train.defaults import settled
from vista.progress import QUIET
from vista.store.models.manifests import ModelManifest
from vista.store.models.weights import Shard, write_weights
from vista.store.prepared.dataset import Dataset
from vista.store.versioning.workspace import Workspace

ITEMS = 20_000


@contextmanager
def workspace_of(lengths: Sequence[int], recipe: str, *overrides: str) -> Iterator[Workspace]:
    """User `i` has `lengths[i]` events. The model is untrained."""
    with tempfile.TemporaryDirectory(prefix="vista-benchmark-") as folder:
        workspace = Workspace.at(folder)
        workspace.remember(workspace.config(recipe, overrides))
        append(workspace, lengths)
        publish_untrained(workspace)
        yield workspace


@contextmanager
def trained_workspace(lengths: Sequence[int], *, labelled: bool) -> Iterator[Workspace]:
    """A default model, trained for an epoch on 100,000 events of other users than these."""
    with tempfile.TemporaryDirectory(prefix="vista-benchmark-") as folder:
        workspace, log = Workspace.at(folder), pa.concat_tables(generate(100_000, 1000, ITEMS))
        prepare_table(
            workspace, log.set_column(0, "user_id", pc.add(log[0], len(lengths))), labelled
        )
        fit_locally(workspace, workspace.config(None, ["train.epochs=1"]))
        prepare_table(workspace, _log_of(lengths), labelled)
        summarize_here(workspace)
        yield workspace


def preparing_here() -> AbstractContextManager[object]:
    """Run the tasks of `prepare` in this process, where their costs can be counted."""
    return patch("vista.platform.cluster.workers.on_tasks", lambda f, n, name: here(f, n))


def append(workspace: Workspace, lengths: Sequence[int], seconds_later: int = 0) -> Dataset:
    log = _log_of(lengths)
    return prepare_table(workspace, log.set_column(2, "timestamp", pc.add(log[2], seconds_later)))


def _log_of(lengths: Sequence[int]) -> pa.Table:
    table = pa.concat_tables(generate(sum(lengths), 1, ITEMS))
    users = np.random.default_rng(0).permutation(np.repeat(np.arange(len(lengths)), lengths))
    return table.set_column(0, "user_id", pa.array(users))


def prepare_table(workspace: Workspace, log: pa.Table, labelled: bool = True) -> Dataset:
    file = workspace.root / f"{uuid.uuid4().hex}.parquet"
    with file.create() as out:
        pq.write_table(log if labelled else log.drop_columns("label"), out)
    return prepare([file.url], workspace, workspace.config())


def publish_untrained(workspace: Workspace, *overrides: str) -> None:
    dataset, config = Dataset.open(workspace.require("data")), workspace.config(None, overrides)
    torch.manual_seed(0)
    rows, sample = dataset.catalog.table_rows, dataset.read(dataset.sample(1))
    settings, train = settled(config.model, config.train, dataset, sample, QUIET)
    manifest = ModelManifest(
        model=settings,
        train=train,
        events=dataset.schema,
        rows=rows,
        data_version=dataset.version,
        append=dataset.manifest.append,
        newest_time=dataset.manifest.newest_time,
        holdout=Holdout(share=train.holdout),
        steps=0,
        metrics={},
        weights={},
    )
    shards = [Shard(name, 0, 0, torch.randn(n, settings.dim)) for name, n in rows.items()]
    with workspace.draft("models") as folder:
        model = Vista(settings, manifest.inputs)
        manifest.weights["validated"] = write_weights(folder / "validated", 0, model, shards)
        manifest.write(folder)
