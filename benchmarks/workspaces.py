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

from benchmarks.local import fit_locally, summarize_here
from vista.data.synthetic import generate
from vista.platform.cluster.workers import here
from vista.platform.prepare.step import prepare
from vista.store.prepared.dataset import Dataset
from vista.store.versioning.workspace import Workspace

ITEMS = 20_000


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
    # Otherwise the longest histories would be taken for bots', and left out of the items' sums.
    config = workspace.config(None, ["data.keep_outliers=[users]"])
    return prepare([file.url], workspace, config)
