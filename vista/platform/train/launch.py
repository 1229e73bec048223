"""Start the trainer on each Ray Train worker, and relay its progress."""

import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Any

import pyarrow.fs
import ray
import ray.train
import ray.train.torch
import torch

from vista.config.steps import TrainConfig
from vista.errors import VistaError
from vista.files import STORAGE_ERRORS, Location, scratch
from vista.models.runtime import Compute
from vista.platform.cluster.ray_private import file_rendezvous, health_check_error
from vista.platform.cluster.workers import allot
from vista.platform.cluster.world import World
from vista.platform.train.online_trainer import OnlineTrainer
from vista.platform.train.tables import Replicated, TrainableTables, torchrec_problem
from vista.platform.train.trainer import Trainer
from vista.progress import RELAY_SECONDS, Progress, ProgressQueue
from vista.store.models.manifests import RunManifest
from vista.store.prepared.dataset import Dataset

_DEATHS = (ray.exceptions.RayActorError, health_check_error(), torch.distributed.DistError)


def launch(dataset: Dataset, folder: Location, destination: Location, progress: Progress) -> None:
    """Carry out the run recorded in `folder`, and write its model to `destination`."""
    config = RunManifest.read(folder).train
    for left in reversed(range(config.retries + 1)):
        try:
            _attempt(dataset, folder, destination, config, progress)
        except _WorkerDied as error:
            step = RunManifest.read(folder).state.steps
            if not left:
                raise VistaError(
                    f"A training worker died ({error}). `vista train` resumes from step {step:,}."
                ) from error
            progress.say(f"A training worker died. Resuming from step {step:,}.")
            destination.remove()
        else:
            return


class _WorkerDied(Exception):
    pass


def _attempt(
    dataset: Dataset,
    folder: Location,
    destination: Location,
    config: TrainConfig,
    progress: Progress,
) -> None:
    share = allot("train", config.device, config.workers, without_gpus=1)
    queue: Any = ray.remote(num_cpus=0)(ProgressQueue).remote()
    storage = folder / "ray"
    with tempfile.TemporaryDirectory(dir=scratch()) as rendezvous:
        trainer = ray.train.torch.TorchTrainer(
            Worker(dataset, folder, destination, max(int(share.cpus), 1), queue).run,
            torch_config=file_rendezvous(rendezvous) if _on_loopback() else None,
            scaling_config=ray.train.ScalingConfig(
                num_workers=share.workers,
                use_gpu=bool(share.gpus),
                resources_per_worker={"CPU": share.cpus} | ({"GPU": 1} if share.gpus else {}),
            ),
            run_config=ray.train.RunConfig(
                name=destination.name,
                storage_path=storage.path,
                storage_filesystem=None
                if storage.is_local
                else pyarrow.fs.PyFileSystem(pyarrow.fs.FSSpecHandler(storage.fs)),
            ),
        )
        with progress.bar("Training", 1) as advance:
            fitting = _in_background(trainer.fit)
            while True:
                finished = bool(wait([fitting], RELAY_SECONDS).done)
                done, note, lines = ray.get(queue.take.remote())
                advance(done, note)
                for line, warning in lines:
                    (progress.warn if warning else progress.say)(line)
                if finished:
                    break
    ray.kill(queue)
    storage.remove()
    causes = list(getattr(fitting.exception(), "worker_failures", {}).values())
    for cause in causes:
        if isinstance(cause, (VistaError, *STORAGE_ERRORS)):
            raise VistaError(str(cause))
    # The others may notice first, as a collective that breaks. Gloo's is a plain RuntimeError.
    for cause in causes:
        if isinstance(cause, _DEATHS) or "Connection " in str(cause):
            raise _WorkerDied(str(cause).strip().partition("\n")[0])
    fitting.result()


def _on_loopback() -> bool:
    return all(node["NodeManagerAddress"].startswith("127.") for node in ray.nodes())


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


@dataclass
class Worker:
    """One Ray Train worker: it takes its device and its tables, and runs the trainer."""

    dataset: Dataset
    folder: Location
    destination: Location
    threads: int
    queue: Any
    told_at: float = 0

    def run(self) -> None:
        torch.set_num_threads(self.threads)
        run, device = RunManifest.read(self.folder), ray.train.torch.get_device()
        if device.type == "cuda":
            torch.cuda.set_device(device)
        compute = Compute.on(device, run.train.precision, run.model.dim)
        tables = self._tables(run, device)
        trainer = OnlineTrainer if run.parent else Trainer
        trainer(self.dataset, self.folder, tables, compute, self._advance).train(self.destination)

    def _tables(self, run: RunManifest, device: torch.device) -> TrainableTables:
        world, sharding, scale = World.current(), run.train.sharding, run.train.embedding_init
        shape = self.dataset.catalog.table_rows, run.model.dim, run.train.seed, device
        if sharding == "replicated":
            return Replicated(*shape, world, scale)
        if problem := next(filter(None, world.gather(torchrec_problem(device.type))), None):
            if sharding != "auto":
                raise VistaError(f"train.sharding is {sharding}, but {problem}")
            self._say(f"Training with replicated tables: {problem}", warning=True)
            return Replicated(*shape, world, scale)
        from vista.platform.train.sharded import Sharded

        self._say(f"Training on {world.size} {device.type} worker(s), with TorchRec tables.")
        return Sharded(*shape, "planner" if sharding == "auto" else sharding, scale)

    def _say(self, line: str, *, warning: bool = False) -> None:
        if World.current().leads:
            ray.get(self.queue.say.remote(line, warning))

    def _advance(self, done: float, note: str) -> None:
        if World.current().leads and (time.monotonic() > self.told_at + RELAY_SECONDS):
            self.told_at = time.monotonic()
            self.queue.advance.remote(done, note)
