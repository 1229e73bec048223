"""Carry out a run: on Ray Train's workers or, if it is small, in this process."""

import logging
import math
import sys
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

import torch
import torch.distributed as dist

from vista.errors import VistaError
from vista.files import Location
from vista.models.runtime import Compute, threads
from vista.platform.cluster.connect import cluster
from vista.platform.cluster.machine import own_cpus
from vista.platform.cluster.workers import runs_in_driver
from vista.platform.cluster.world import World
from vista.platform.loader import suited
from vista.platform.train.budget import Budget
from vista.platform.train.online_trainer import OnlineTrainer
from vista.platform.train.state import Saved
from vista.platform.train.tables import Replicated, TrainableTables
from vista.platform.train.torchrec_check import torchrec_problem
from vista.platform.train.trainer import Trainer
from vista.progress import Advance, Progress
from vista.store.models.manifests import RunManifest
from vista.store.prepared.dataset import Dataset
from vista.store.versioning.workspace import Workspace


def launch(
    dataset: Dataset,
    folder: Location,
    destination: Location,
    progress: Progress,
    deadline: float = math.inf,
) -> None:
    """Carry out the run recorded in `folder`, and write its model to `destination`."""
    config, worker = RunManifest.read(folder).train, Worker(dataset, folder, destination, deadline)
    # A caller's own process group is not ours to train in.
    if runs_in_driver(dataset, config.workers, config.device) and not dist.is_initialized():
        _train_in_driver(worker, progress, sharded=config.sharding not in ("auto", "replicated"))
        return
    with cluster(progress, Workspace(folder.parent.parent)):
        from vista.platform.train.ray_train import fit

        fit(worker.train, folder, destination, progress)


def _train_in_driver(worker: "Worker", progress: Progress, *, sharded: bool) -> None:
    """Train in this process, and then restore its logging, warnings and random state."""
    root = logging.getLogger()
    with ExitStack() as stack:
        # What torch and TorchRec warn of is their use of each other, which no user can mend.
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module="torch")
        stack.callback(logging.disable, root.manager.disable)
        logging.disable(logging.WARNING)
        root.addHandler(placeholder := logging.NullHandler())  # Or TorchRec adds one for good.
        stack.callback(root.removeHandler, placeholder)
        if sharded:
            stack.callback(setattr, sys, "excepthook", sys.excepthook)  # A group adds its rank.
            dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
            stack.callback(dist.destroy_process_group)
        stack.enter_context(torch.random.fork_rng(devices=[]))
        advance = stack.enter_context(progress.bar("Training", 1))
        worker.train(torch.device("cpu"), own_cpus(), progress, advance)


@dataclass
class Worker:
    """One worker's part of a run: it builds the embedding tables, and runs the trainer."""

    dataset: Dataset
    folder: Location
    destination: Location
    deadline: float = math.inf

    def train(
        self,
        device: torch.device,
        cpus: int,
        progress: Progress,
        advance: Advance,
        on_saved: Callable[[Saved], None] | None = None,
    ) -> None:
        run = RunManifest.read(self.folder)
        with threads(cpus):
            compute = Compute.on(device, run.train.precision, run.model.dim)
            tables, budget = self._tables(run, device, progress), Budget(advance, self.deadline)
            kind = suited(run, OnlineTrainer if run.parent else Trainer)
            trainer = kind(self.dataset, self.folder, tables, compute, budget)
            trainer.checkpoints.on_saved = on_saved
            trainer.train(self.destination)

    def _tables(
        self, run: RunManifest, device: torch.device, progress: Progress
    ) -> TrainableTables:
        world, sharding, scale = World.current(), run.train.sharding, run.train.embedding_init
        shape = self.dataset.catalog.table_rows, run.model.dim, run.train.seed, device
        # A small job has nothing to shard, and importing TorchRec would outlast it.
        if sharding == "replicated" or not dist.is_initialized():
            return Replicated(*shape, world, scale)
        if problem := next(filter(None, world.gather(torchrec_problem(device.type))), None):
            if sharding != "auto":
                raise VistaError(f"train.sharding is {sharding}, but {problem}")
            progress.warn(f"Training with replicated tables: {problem}")
            return Replicated(*shape, world, scale)
        from vista.platform.train.sharded import Sharded

        progress.say(f"Training on {world.size} {device.type} worker(s), with TorchRec tables.")
        return Sharded(*shape, "planner" if sharding == "auto" else sharding, scale)
