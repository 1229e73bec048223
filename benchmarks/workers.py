"""Training rows per second on two workers against one, each held to a core of its own."""

import os
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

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
from vista.platform.train.launch import Worker
from vista.platform.train.step import open_run
from vista.progress import QUIET
from vista.store.models.manifests import ModelManifest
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
        one, two = (_rates(dataset, Path(scratch) / str(count), count) for count in (1, 2))
    return {
        "rows_per_second": {"1": one[0], "2": two[0]},
        "speedup": two[0] / one[0],
        # Other programs disturb this far less, but it leaves out the time that messages take.
        "speedup_in_cpu_time": two[1] / one[1],
    }


def _rates(dataset: Dataset, folder: Path, workers: int) -> list[float]:
    """Rows per second, and per CPU second of each step's busiest worker."""
    aside, model = Workspace.at(folder / "ws"), Location.of(folder / "model")
    run = open_run(aside, dataset, aside.config(None, _SETTINGS))
    worker = Worker(dataset, run, model)
    torch.multiprocessing.spawn(_train, (workers, worker, folder), workers)
    marks = np.stack([np.load(folder / f"marks-{rank}.npy") for rank in range(workers)])
    shares, seconds, cpu_seconds = np.diff(marks[:, _WARM_UP:], axis=1).T
    rows = shares[:, 0].sum() * (_EVENTS - ModelManifest.read(model).metrics["label"].rows)
    return [float(rows / seconds[:, 0].sum()), float(rows / cpu_seconds.max(1).sum())]


def _train(rank: int, workers: int, worker: Worker, folder: Path) -> None:
    os.sched_setaffinity(0, [sorted(os.sched_getaffinity(0))[rank]])
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=workers)
    warnings.filterwarnings("ignore", module="torch")
    marks = []

    def mark(done: float, note: str) -> None:
        marks.append((done, time.monotonic(), time.process_time()))

    worker.train(torch.device("cpu"), 1, QUIET, mark)
    np.save(folder / f"marks-{rank}.npy", marks)
    dist.barrier()
    os._exit(0)  # Gloo's threads can abort an interpreter that is shutting down.
