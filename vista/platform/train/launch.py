"""Run the training loop on Ray Train, and relay its progress."""

import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow.fs
import ray
import ray.train
import ray.train.torch
import torch
from ray.train.torch import config as torch_config
from ray.train.v2._internal.exceptions import WorkerHealthCheckFailedError

from vista.config.steps import TrainConfig
from vista.errors import VistaError
from vista.files import Location, scratch
from vista.platform.compute import Compute
from vista.platform.resources import allot
from vista.platform.train.continuing import ContinuingLoop
from vista.platform.train.loop import Loop
from vista.platform.train.obstacle import torchrec_obstacle
from vista.platform.train.tables import Replicated, TrainableTables
from vista.platform.train.world import World
from vista.progress import Progress
from vista.store.dataset import Dataset
from vista.store.run import RunManifest

_RELAY_SECONDS = 0.25
_DEATHS = (ray.exceptions.RayActorError, WorkerHealthCheckFailedError, torch.distributed.DistError)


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
    mailbox: Any = ray.remote(num_cpus=0)(_Mailbox).remote()
    storage = folder / "ray"
    with tempfile.TemporaryDirectory(dir=scratch()) as rendezvous:
        trainer = ray.train.torch.TorchTrainer(
            _Worker(dataset, folder, destination, max(int(share.cpus), 1), mailbox).run,
            torch_config=_OneMachine(folder=rendezvous) if _on_loopback() else None,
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
                finished = bool(wait([fitting], _RELAY_SECONDS).done)
                done, note, lines = ray.get(mailbox.take.remote())
                advance(done, note)
                for line in lines:
                    progress.say(line)
                if finished:
                    break
    ray.kill(mailbox)
    storage.remove()
    causes = list(getattr(fitting.exception(), "worker_failures", {}).values())
    for cause in causes:
        if isinstance(cause, VistaError | OSError):
            raise VistaError(str(cause))
    # The others may notice first, as a collective that breaks.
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


class _Mailbox:
    def __init__(self) -> None:
        self.done, self.note = 0.0, "starting the workers"
        self.lines: list[str] = []

    def advance(self, done: float, note: str) -> None:
        self.done, self.note = done, note

    def say(self, line: str) -> None:
        self.lines.append(line)

    def take(self) -> tuple[float, str, list[str]]:
        lines, self.lines = self.lines, []
        return self.done, self.note, lines


@dataclass
class _Worker:
    dataset: Dataset
    folder: Location
    destination: Location
    threads: int
    mailbox: Any
    told_at: float = 0

    def run(self) -> None:
        torch.set_num_threads(self.threads)
        run, device = RunManifest.read(self.folder), ray.train.torch.get_device()
        if device.type == "cuda":
            torch.cuda.set_device(device)
        compute = Compute.on(device, run.train.precision, run.model.dim)
        tables = self._tables(run, device)
        loop = ContinuingLoop if run.parent else Loop
        loop(self.dataset, self.folder, tables, compute, self._advance).train(self.destination)

    def _tables(self, run: RunManifest, device: torch.device) -> TrainableTables:
        world, sharding = World.current(), run.train.sharding
        shape = self.dataset.catalog.table_rows, run.model.dim, run.train.seed, device
        if sharding == "replicated":
            return Replicated(*shape, world)
        if obstacle := next(filter(None, world.gather(torchrec_obstacle(device.type))), None):
            if sharding != "auto":
                raise VistaError(f"train.sharding is {sharding}, but {obstacle}")
            self._say(f"Training with replicated tables: {obstacle}")
            return Replicated(*shape, world)
        from vista.platform.train.sharded import Sharded

        self._say(f"Training on {world.size} {device.type} worker(s), with TorchRec tables.")
        return Sharded(*shape, "planner" if sharding == "auto" else sharding)

    def _say(self, line: str) -> None:
        if World.current().leads:
            ray.get(self.mailbox.say.remote(line))

    def _advance(self, done: float, note: str) -> None:
        if World.current().leads and (time.monotonic() > self.told_at + _RELAY_SECONDS):
            self.told_at = time.monotonic()
            self.mailbox.advance.remote(done, note)


@dataclass
class _OneMachine(ray.train.torch.TorchConfig):
    """Workers meet through a file: PyTorch's own rendezvous listens on every interface."""

    folder: str = ""

    @property
    def backend_cls(self) -> type:
        return _FileRendezvous


class _FileRendezvous(torch_config._TorchBackend):
    def on_start(self, worker_group: Any, backend_config: Any) -> None:
        on_gpus = worker_group.get_resources_per_worker().get("GPU", 0) > 0
        meeting = (Path(backend_config.folder) / f"meeting-{time.time_ns()}").as_uri()
        joins = [
            worker_group.execute_single_async(
                rank,
                torch_config._setup_torch_process_group,
                backend="nccl" if on_gpus else "gloo",
                world_rank=rank,
                world_size=len(worker_group),
                init_method=meeting,
            )
            for rank in range(len(worker_group))
        ]
        ray.get(joins)
