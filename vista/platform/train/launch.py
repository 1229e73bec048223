"""Run the trainer on each Ray Train worker and relay its progress, or run a small job here."""

import logging
import math
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import ray
import ray.train
import ray.train.torch
import torch
import torch.distributed as dist
from pyarrow.fs import FSSpecHandler, PyFileSystem
from ray.util.queue import Queue

from vista.errors import VistaError
from vista.files import STORAGE_ERRORS, Location, scratch
from vista.models.runtime import Compute, threads
from vista.platform.cluster.allotment import Allotment, allot, leaving_a_cpu
from vista.platform.cluster.ray_private import file_rendezvous, health_check_error
from vista.platform.cluster.workers import runs_in_driver
from vista.platform.cluster.world import World
from vista.platform.loader import suited
from vista.platform.train.budget import Budget
from vista.platform.train.online_trainer import OnlineTrainer
from vista.platform.train.tables import Replicated, TrainableTables, torchrec_problem
from vista.platform.train.trainer import Trainer
from vista.progress import Advance, Progress
from vista.store.models.manifests import RunManifest
from vista.store.prepared.dataset import Dataset

_RELAY_SECONDS = 0.25
_DEATHS = (ray.exceptions.RayActorError, health_check_error(), dist.DistError)


def launch(
    dataset: Dataset,
    folder: Location,
    destination: Location,
    progress: Progress,
    deadline: float = math.inf,
) -> None:
    """Carry out the run recorded in `folder`, and write its model to `destination`."""
    config = RunManifest.read(folder).train
    for left in reversed(range(config.retries + 1)):
        share = allot("train", config.device, config.workers, without_gpus=1)
        share = leaving_a_cpu(share) if config.every else share
        worker = Worker(dataset, folder, destination, max(int(share.cpus), 1), deadline)
        # A caller's own process group is not ours to train in.
        if runs_in_driver(dataset, config.workers, share) and not dist.is_initialized():
            _train_in_driver(worker, progress)
            return
        if (death := _attempt(worker, share, progress)) is None:
            return
        step = RunManifest.read(folder).state.steps
        if not left:
            raise VistaError(
                f"A training worker died ({death}). `vista train` resumes from step {step:,}."
            )
        progress.say(f"A training worker died. Resuming from step {step:,}.")
        destination.remove()


def _train_in_driver(worker: "Worker", progress: Progress) -> None:
    """As a lone worker would, and then leave the caller's process as it was."""
    root = logging.getLogger()
    with ExitStack() as stack:
        # What torch and TorchRec warn of is their use of each other, which no user can mend.
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module="torch")
        stack.callback(logging.disable, root.manager.disable)
        logging.disable(logging.WARNING)
        root.addHandler(placeholder := logging.NullHandler())  # Or TorchRec adds one for good.
        stack.callback(root.removeHandler, placeholder)

        stack.callback(setattr, sys, "excepthook", sys.excepthook)  # A group adds its rank.
        dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
        stack.callback(dist.destroy_process_group)
        stack.enter_context(torch.random.fork_rng(devices=[]))
        advance = stack.enter_context(progress.bar("Training", 1))
        worker.train(torch.device("cpu"), progress, advance)


def _attempt(worker: "Worker", share: Allotment, progress: Progress) -> str | None:
    """Returns the cause, if a worker died."""
    queue = Queue(actor_options={"num_cpus": 0})
    storage = worker.folder / "ray"
    files = None if storage.is_local else PyFileSystem(FSSpecHandler(storage.fs))
    on_loopback = all(node["NodeManagerAddress"].startswith("127.") for node in ray.nodes())
    with tempfile.TemporaryDirectory(dir=scratch()) as rendezvous:
        trainer = ray.train.torch.TorchTrainer(
            _on_ray_train(worker, queue),
            torch_config=file_rendezvous(rendezvous) if on_loopback else None,
            scaling_config=ray.train.ScalingConfig(
                num_workers=share.workers,
                use_gpu=bool(share.gpus),
                resources_per_worker={"CPU": share.cpus} | ({"GPU": 1} if share.gpus else {}),
            ),
            run_config=ray.train.RunConfig(
                name=worker.destination.name, storage_path=storage.path, storage_filesystem=files
            ),
        )
        with progress.bar("Training", 1) as advance:
            fitting = _in_background(trainer.fit)
            shown, finished = (0.0, "starting the workers"), False
            while not finished:
                finished = bool(wait([fitting], _RELAY_SECONDS).done)
                for kind, told in queue.get_nowait_batch(queue.qsize()):
                    if kind == "advance":
                        shown = told
                    else:
                        (progress.warn if kind == "warn" else progress.say)(told)
                advance(*shown)
    queue.shutdown(force=True)
    storage.remove()
    causes = list(getattr(fitting.exception(), "worker_failures", {}).values())
    for cause in causes:
        if isinstance(cause, (VistaError, *STORAGE_ERRORS)):
            raise VistaError(str(cause))
    # The others may notice first, as a collective that breaks. Gloo's is a plain RuntimeError.
    for cause in causes:
        if isinstance(cause, _DEATHS) or "Connection " in str(cause):
            return str(cause).strip().partition("\n")[0]
    fitting.result()
    return None


def _in_background(work: Callable[[], object]) -> Future[object]:
    """On the main thread, `fit` takes over Ctrl-C for good and makes it exit with status 0."""
    future: Future[object] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def _on_ray_train(worker: "Worker", queue: Queue) -> Callable[[], None]:
    def run() -> None:
        device, relay = ray.train.torch.get_device(), _Relay(queue)
        if device.type == "cuda":
            torch.cuda.set_device(device)
        worker.train(device, relay, relay.advance)

    return run


@dataclass
class _Relay(Progress):
    """Sends the first worker's progress to the driver."""

    queue: Any
    told_at: float = 0

    def say(self, line: str) -> None:
        if World.current().leads:
            self.queue.put(("say", line))

    def warn(self, line: str) -> None:
        if World.current().leads:
            self.queue.put(("warn", line))

    def advance(self, done: float, note: str) -> None:
        if World.current().leads and (time.monotonic() > self.told_at + _RELAY_SECONDS):
            self.told_at = time.monotonic()
            self.queue.actor.put.remote(("advance", (done, note)))  # Without waiting for it.


@dataclass
class Worker:
    """One worker: it takes its tables, and runs the trainer."""

    dataset: Dataset
    folder: Location
    destination: Location
    threads: int
    deadline: float = math.inf

    def train(self, device: torch.device, progress: Progress, advance: Advance) -> None:
        run = RunManifest.read(self.folder)
        with threads(self.threads):
            compute = Compute.on(device, run.train.precision, run.model.dim)
            tables = self._tables(run, device, progress)
            trainer = suited(run, OnlineTrainer if run.parent else Trainer)
            budget = Budget(advance, self.deadline)
            trainer(self.dataset, self.folder, tables, compute, budget).train(self.destination)

    def _tables(
        self, run: RunManifest, device: torch.device, progress: Progress
    ) -> TrainableTables:
        world, sharding, scale = World.current(), run.train.sharding, run.train.embedding_init
        shape = self.dataset.catalog.table_rows, run.model.dim, run.train.seed, device
        if sharding == "replicated":
            return Replicated(*shape, world, scale)
        if problem := next(filter(None, world.gather(torchrec_problem(device.type))), None):
            if sharding != "auto":
                raise VistaError(f"train.sharding is {sharding}, but {problem}")
            progress.warn(f"Training with replicated tables: {problem}")
            return Replicated(*shape, world, scale)
        from vista.platform.train.sharded import Sharded

        progress.say(f"Training on {world.size} {device.type} worker(s), with TorchRec tables.")
        return Sharded(*shape, "planner" if sharding == "auto" else sharding, scale)
