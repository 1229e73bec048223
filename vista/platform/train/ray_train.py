"""A run on Ray Train, which starts the workers, restarts them, and keeps what they report.

The run's manifest, and not Ray Train, says which checkpoint to resume from: a run also outlives
its cluster, and may go on as a small job without one.
"""

import json
import os
import tempfile
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from dataclasses import dataclass
from pathlib import Path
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
from vista.platform.cluster.allotment import allot, leaving_a_cpu
from vista.platform.cluster.connect import environment
from vista.platform.cluster.machine import return_freed_memory
from vista.platform.cluster.ray_private import health_check_error, torch_config
from vista.platform.cluster.world import World
from vista.platform.train.state import Saved
from vista.progress import Progress
from vista.store.models.manifests import RAY_TRAIN, ModelManifest, RunManifest

_RELAY_SECONDS = 0.25
_DEATHS = (ray.exceptions.RayActorError, health_check_error(), dist.DistError)
_POLL = "RAY_TRAIN_HEALTH_CHECK_INTERVAL_S"
"""Sets how often Ray Train polls. It takes one report a poll, and checkpoints wait for that."""


def fit(
    train: Callable[..., None], folder: Location, destination: Location, progress: Progress
) -> ray.train.Result:
    """Run `train`, which is `Worker.train`, on Ray Train's workers for the run in `folder`."""
    config, queue = RunManifest.read(folder).train, Queue(actor_options={"num_cpus": 0})
    share = allot("train", config.device, config.workers, without_gpus=1)
    share = leaving_a_cpu(share) if config.every else share
    # Unless the user has set their number, a run goes on with the workers that a lost node leaves.
    elastic = share.workers > 1 and not config.workers
    files = None if folder.is_local else PyFileSystem(FSSpecHandler(folder.fs))
    on_loopback = all(node["NodeManagerAddress"].startswith("127.") for node in ray.nodes())
    (folder / RAY_TRAIN).remove()  # What an earlier command reported names its own checkpoints.
    with (
        tempfile.TemporaryDirectory(dir=scratch()) as rendezvous,
        environment({_POLL: os.environ.get(_POLL, "0.5")}),
    ):
        trainer = ray.train.torch.TorchTrainer(
            _loop(train, max(int(share.cpus), 1), destination, queue),
            torch_config=torch_config(rendezvous if on_loopback else None),
            scaling_config=ray.train.ScalingConfig(
                num_workers=(1, share.workers) if elastic else share.workers,  # type: ignore[arg-type]
                use_gpu=bool(share.gpus),
                resources_per_worker={"CPU": share.cpus} | ({"GPU": 1} if share.gpus else {}),
            ),
            run_config=ray.train.RunConfig(
                name=RAY_TRAIN,
                storage_path=folder.path,
                storage_filesystem=files,
                failure_config=ray.train.FailureConfig(max_failures=config.retries),
                checkpoint_config=ray.train.CheckpointConfig(num_to_keep=1),
                callbacks=[_OnlyDeathsRestart(queue)],  # type: ignore[list-item]
            ),
        )
        return_freed_memory()  # This process now only waits.
        fitting = _in_background(trainer.fit)
        death, error = _follow(fitting, queue, folder, progress)
    queue.shutdown(force=True)
    if error:
        raise error
    if death and fitting.exception():
        step = RunManifest.read(folder).state.steps
        raise VistaError(
            f"A training worker died ({death}). `vista train` resumes from step {step:,}."
        )
    return fitting.result()


def _follow(
    fitting: Future[Any], queue: Queue, folder: Location, progress: Progress
) -> tuple[str | None, VistaError | None]:
    """Show the run's progress until it ends. Returns any death, or any error, that ended it."""
    shown, finished, death, error = (0.0, "starting the workers"), False, None, None
    with progress.bar("Training", 1) as advance:
        while not finished:
            finished = bool(wait([fitting], _RELAY_SECONDS).done)
            for kind, told in queue.get_nowait_batch(queue.qsize()):
                if kind == "advance":
                    shown = told
                elif kind == "died":
                    death = told
                elif kind == "failed":
                    death, error = None, VistaError(told) if told else None
                elif kind != "began":
                    (progress.warn if kind == "warn" else progress.say)(told)
                elif death:
                    death, step = None, RunManifest.read(folder).state.steps
                    progress.say(f"A training worker died. Resuming from step {step:,}.")
            advance(*shown)
    return death, error


def _in_background(work: Callable[[], Any]) -> Future[Any]:
    """Run `work` on a thread. On the main one, Ray Train's `fit` would take over Ctrl-C."""
    future: Future[Any] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


@dataclass
class _OnlyDeathsRestart(ray.train.UserCallback):
    """Restarts only after a worker's death. Other errors, such as a diverged loss, would recur."""

    queue: Any

    def after_exception(self, run_context: Any, worker_exceptions: dict[int, Exception]) -> None:
        causes = list(worker_exceptions.values())
        message = next(filter(None, map(explained, causes)), None)
        if message or not (dead := [cause for cause in causes if _is_a_death(cause)]):
            self.queue.put(("failed", message))
            raise causes[0]  # An error in Ray Train's controller ends the run.
        self.queue.put(("died", str(dead[0]).strip().partition("\n")[0]))


def explained(cause: BaseException) -> str | None:
    """What to tell the user, if it is a fault of their input or their cluster."""
    if isinstance(cause, (VistaError, *STORAGE_ERRORS)):
        return str(cause)
    if "connectFullMesh" in str(cause):
        return (
            f"The training workers cannot connect to each other: {str(cause).strip()} Open all "
            "ports between the nodes, or name the network to use in GLOO_SOCKET_IFNAME."
        )
    return None


def _is_a_death(cause: BaseException) -> bool:
    # The others may notice first, as a collective that breaks. Gloo's is a plain RuntimeError.
    return isinstance(cause, _DEATHS) or "Connection " in str(cause)


def _loop(
    train: Callable[..., None], cpus: int, destination: Location, queue: Queue
) -> Callable[[], None]:
    def run() -> None:
        device, relay = ray.train.torch.get_device(), _Relay(queue)
        if device.type == "cuda":
            torch.cuda.set_device(device)
        if leads := World.current().leads:
            queue.put(("began", None))
            destination.remove()  # Workers that died may have begun to write it.
        train(device, cpus, relay, relay.advance, _report)
        _report(Saved(destination, _held_out_metrics(destination) if leads else {}))

    return run


def _held_out_metrics(model: Location) -> Mapping[str, Any]:
    trained = ModelManifest.read(model)
    return {"steps": trained.steps} | {
        f"{task}/{name}": value
        for task, metrics in trained.metrics.items()
        for name, value in metrics.flat().items()
        if isinstance(value, int | float)
    }


def _report(saved: Saved) -> None:
    """Report a pointer to the files, which are in the workspace already, and not a copy."""
    with tempfile.TemporaryDirectory(dir=scratch()) as folder:
        (Path(folder) / "pointer.json").write_text(json.dumps({"uri": saved.folder.url}))
        own = ray.train.Checkpoint.from_directory(folder) if World.current().leads else None
        ray.train.report(dict(saved.metrics), own, checkpoint_dir_name=saved.folder.name)


@dataclass
class _Relay(Progress):
    """Sends the first worker's progress to the driver, which Ray Train has no channel for."""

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
