"""Training rows per second on two workers against one, each held to a core of its own."""

import os
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import torch
import torch.distributed as dist
import torch.multiprocessing

from benchmarks.workspaces import ITEMS
from vista.data.synthetic import generate
from vista.errors import VistaError
from vista.files import Location
from vista.platform.prepare.step import prepare
from vista.platform.train.feed import Step
from vista.platform.train.launch import Worker
from vista.platform.train.step import open_run
from vista.platform.train.trainer import Trainer
from vista.progress import QUIET
from vista.store.prepared.dataset import Dataset
from vista.store.versioning.workspace import Workspace

_EVENTS, _USERS, _WARM_UP = 300_000, 3000, 10
_SETTINGS = ["train.epochs=1", "train.refit=false", "train.holdout=0.002"]


def two_against_one() -> dict[str, Any]:
    """One epoch of the default model on TorchRec tables, from its tenth step to its last.

    The processes are started here, since Ray does not hold a worker to a core.
    """
    if len(os.sched_getaffinity(0)) < 2:
        raise VistaError("This measure needs two cores.")
    with tempfile.TemporaryDirectory(prefix="vista-benchmark-") as scratch:
        workspace, log = Workspace.at(f"{scratch}/ws"), f"{scratch}/log.parquet"
        pq.write_table(pa.concat_tables(generate(_EVENTS, _USERS, ITEMS)), log)
        dataset = prepare([log], workspace, workspace.config(None, _SETTINGS))
        one, two = (_rate(dataset, Path(scratch) / str(count), count) for count in (1, 2))
    return {"rows_per_second": {"1": one, "2": two}}


def _rate(dataset: Dataset, folder: Path, workers: int) -> float:
    aside, model = Workspace.at(folder / "ws"), Location.of(folder / "model")
    run = open_run(aside, dataset, aside.config(None, _SETTINGS))
    torch.multiprocessing.spawn(_train, (workers, Worker(dataset, run, model), folder), workers)
    rows, ends = np.load(folder / "steps-0.npy")[_WARM_UP:].T
    return float(rows[1:].sum() / (ends[-1] - ends[0]))


def _train(rank: int, workers: int, worker: Worker, folder: Path) -> None:
    os.sched_setaffinity(0, [sorted(os.sched_getaffinity(0))[rank]])
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=workers)
    warnings.filterwarnings("ignore", module="torch")
    steps, learn = [], Trainer._learn

    def timed(trainer: Trainer, step: Step, rate: float) -> None:
        learn(trainer, step, rate)
        steps.append((step.rows, time.monotonic()))  # The rows are those of all workers.

    with patch.object(Trainer, "_learn", timed):
        worker.train(torch.device("cpu"), 1, QUIET, lambda done, note: None)
    np.save(folder / f"steps-{rank}.npy", steps)
    dist.barrier()
    os._exit(0)  # Gloo's threads can abort an interpreter that is shutting down.
