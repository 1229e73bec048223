"""Run the training loop on Ray Train, and relay its progress."""

import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

import pyarrow.fs
import ray
import ray.train
import ray.train.torch
import torch
from ray.train.v2._internal.exceptions import WorkerHealthCheckFailedError

from vista.config.steps import TrainConfig
from vista.errors import VistaError
from vista.files import STORAGE_ERRORS, Location, scratch
from vista.platform.resources import allot
from vista.platform.train.mailbox import RELAY_SECONDS, Mailbox
from vista.platform.train.rendezvous import OneMachine
from vista.platform.train.worker import Worker
from vista.progress import Progress
from vista.store.dataset import Dataset
from vista.store.run import RunManifest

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
    mailbox: Any = ray.remote(num_cpus=0)(Mailbox).remote()
    storage = folder / "ray"
    with tempfile.TemporaryDirectory(dir=scratch()) as rendezvous:
        trainer = ray.train.torch.TorchTrainer(
            Worker(dataset, folder, destination, max(int(share.cpus), 1), mailbox).run,
            torch_config=OneMachine(folder=rendezvous) if _on_loopback() else None,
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
                done, note, lines = ray.get(mailbox.take.remote())
                advance(done, note)
                for line, warning in lines:
                    (progress.warn if warning else progress.say)(line)
                if finished:
                    break
    ray.kill(mailbox)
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
