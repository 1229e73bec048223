"""What a run keeps: its weights and optimizers, their checkpoints, and its curves."""

import copy
import shutil
import tempfile
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import Tensor
from torch.distributed.checkpoint.staging import BlockingAsyncStager
from torch.utils.tensorboard import SummaryWriter

from vista.config.steps import TrainConfig
from vista.data.columns import Columns
from vista.data.tensors import tensor
from vista.errors import VistaError
from vista.files import Location, scratch
from vista.models.inputs import VECTOR
from vista.models.runtime import Compute
from vista.platform.cluster.world import World
from vista.platform.train.losses import Losses
from vista.platform.train.tables import TrainableTables
from vista.store.models.manifests import RunManifest, check_run
from vista.store.models.weights import PRIOR, write_weights

_LOSSES = len(Losses._fields) - 1


class TrainState:
    """The weights and their optimizers."""

    def __init__(
        self, model: Any, tables: TrainableTables, config: TrainConfig, compute: Compute
    ) -> None:
        self.model, self.tables, self.config = model.to(compute.device), tables, config
        self.compute, self.world = compute, World.current()
        self.average = copy.deepcopy(model).eval().requires_grad_(False)
        """A moving average of the dense weights. It is what is validated and published."""
        # The heads are trained separately, in `heads.py`.
        self.named = {n: p for n, p in model.named_parameters() if "_head." not in n}
        parameters = list(self.named.values())
        # All gradients are views of one buffer, with the losses at its end. One all-reduce then
        # serves a step, even where a worker's share is empty and leaves some layers unused.
        sizes = [parameter.numel() for parameter in parameters]
        self.buffer = torch.zeros(sum(sizes) + _LOSSES, device=compute.device)
        self.gradient, self.losses = self.buffer[:-_LOSSES], self.buffer[-_LOSSES:]
        for parameter, view in zip(parameters, self.gradient.split(sizes), strict=True):
            parameter.grad = view.view_as(parameter)
        # Only linear maps decay. On QLA's rates, for one, decay would shorten the memory.
        maps = {each.weight for each in model.modules() if isinstance(each, torch.nn.Linear)}
        groups = [
            {"params": [p for p in parameters if p in maps], "weight_decay": config.weight_decay},
            {"params": [p for p in parameters if p not in maps], "weight_decay": 0.0},
        ]
        self.optimizer = torch.optim.AdamW(groups, lr=0.0, betas=(0.9, 0.99), fused=True)
        # A step at rate 0 creates the optimizer state that a checkpoint is loaded into.
        self.optimizer.step()
        for state in self.optimizer.state.values():
            state["step"].zero_()

    def fetch(self, ids: Columns, rate: float = 0) -> dict[str, Tensor]:
        device = self.compute.device
        rows = {name: tensor(values, device) for name, values in ids.items() if name != VECTOR}
        return self.tables.lookup(rows, self.config.embedding_learning_rate * rate)

    def export(self, folder: Location) -> dict[str, str]:
        """Write the weights in the published format. Returns all workers' checksums."""
        self.tables.fill_untrained()
        dense = self.average if self.world.leads else None
        mine = write_weights(folder, self.world.rank, dense, self.tables.shards())
        return {name: mark for each in self.world.gather(mine) for name, mark in each.items()}

    def state(self) -> dict[str, Any]:
        adam = {name: self.optimizer.state[each] for name, each in self.named.items()}
        return {
            "dense": self.model.state_dict(),
            "average": self.average.state_dict(),
            "adam": adam,
            "tables": self.tables.state(),
        }


class CurveWriter:
    """TensorBoard events for a run."""

    def __init__(self, folder: Location, first_step: int) -> None:
        # S3 cannot append, so events bound for it collect here and go up whole.
        self.folder = folder
        self.local = Path(folder.path if folder.is_local else tempfile.mkdtemp(dir=scratch()))
        self.writer = SummaryWriter(self.local, purge_step=first_step + 1)
        self.latest: dict[str, float] = {}

    def write(self, step: int, group: str, values: Mapping[str, float | None]) -> None:
        for name, value in values.items():
            if value is not None:
                self.writer.add_scalar(f"{group}/{name}", value, step)
                self.latest[f"{group}/{name}"] = float(value)

    def flush(self) -> None:
        self.writer.flush()
        if not self.folder.is_local:
            for file in self.local.iterdir():
                (self.folder / file.name).write_bytes(file.read_bytes())

    def close(self) -> None:
        self.flush()
        self.writer.close()
        if not self.folder.is_local:
            shutil.rmtree(self.local)


def save_in_background(state: dict[str, Any], url: str, group: Any) -> Future[object]:
    """Copy the state to the host, and write that copy on a thread that talks over `group`."""
    stager = BlockingAsyncStager()  # The default one cannot copy TorchRec's sharded tensors.
    saving = dcp.async_save(state, checkpoint_id=url, process_group=group, async_stager=stager)
    assert isinstance(saving, Future)
    return saving


class Saved(NamedTuple):
    """A checkpoint or a model that is completely written. Only the first worker has its metrics."""

    folder: Location
    metrics: Mapping[str, Any]


class Checkpoints:
    """Saves and restores a run's checkpoints. Only those that its manifest names are valid.

    Training stops only while the state is copied to the host's memory. A thread writes that copy
    and then the manifest, one checkpoint at a time.
    """

    def __init__(self, folder: Location, run: RunManifest, weights: TrainState) -> None:
        self.run_folder, self.folder = folder, folder / "checkpoints"
        self.run, self.weights, self.world = run, weights, weights.world
        self.owner = ""
        """The model version that this command is writing."""
        self.on_saved: Callable[[Saved], None] | None = None
        """Called on every worker, from the thread."""
        self._thread = ThreadPoolExecutor(1, "checkpoint")
        self._writing: Future[None] | None = None
        # The thread's collectives must not fall between those of the steps.
        self._group = dist.new_group(backend="gloo") if dist.is_initialized() else None
        # PyTorch warns of saving from one process, and of S3's lack of `fsync`. The filter is
        # global, since a thread cannot have its own.
        warnings.filterwarnings("ignore", category=UserWarning, module="torch.distributed")
        if run.state.checkpoint:
            try:
                self._load(run.state.checkpoint)
            except VistaError as error:
                raise VistaError(f"{error}. To start afresh, delete {self.folder}.") from None
        self.curves = None
        if self.world.leads:
            self.curves = CurveWriter(folder / "tensorboard", run.state.steps)

    def save(self, *, best: bool = False) -> None:
        self._wait()
        state = self.run.state
        # A new name each time: the recorded checkpoint must stay whole until the next one is.
        name = f"{state.steps:09d}-{self.world.gather(uuid.uuid4().hex[:6])[0]}"
        state.checkpoint = name
        if best:
            state.best_checkpoint = name
        run = self.run.model_copy(deep=True)
        url = (self.folder / name).fsspec_url
        saving = save_in_background(self.weights.state(), url, self._group)
        metrics = {"steps": state.steps} | (self.curves.latest if self.curves else {})

        def finish() -> None:
            with self._using(name):
                saving.result()
            self._write(run)
            if self.on_saved:
                self.on_saved(Saved(self.folder / name, metrics))

        self._writing = self._thread.submit(finish)

    def raise_if_failed(self) -> None:
        if self._writing and self._writing.done():
            self._wait()

    def restore_best(self) -> None:
        assert self.run.state.best_checkpoint
        self._wait()
        self._load(self.run.state.best_checkpoint)

    def record(self) -> None:
        """Write the run's manifest, without a new checkpoint."""
        self._wait()
        self.world.gather(None)  # No worker is still reading a checkpoint that is about to go.
        self._write(self.run)

    def clear(self, run: RunManifest) -> None:
        """Remove the checkpoints that `run` does not name."""
        # A later command may have taken the run just now, with the checkpoint before.
        check_run(self.run_folder, self.owner)
        for old in self.folder.children():
            if old.name not in (run.state.checkpoint, run.state.best_checkpoint, PRIOR):
                old.remove()

    def close(self) -> None:
        """An interrupted run still finishes the checkpoint that it has begun."""
        self._thread.shutdown()
        if self.curves:
            self.curves.close()

    def _wait(self) -> None:
        writing, self._writing = self._writing, None
        if writing:
            writing.result()

    def _write(self, run: RunManifest) -> None:
        if self.curves:
            check_run(self.run_folder, self.owner)
            run.state.recorded = time.time()
            run.write(self.run_folder)
            self.curves.flush()
            self.clear(run)

    def _load(self, name: str) -> None:
        with self._using(name):
            dcp.load(self.weights.state(), checkpoint_id=(self.folder / name).fsspec_url)

    @contextmanager
    def _using(self, name: str) -> Iterator[None]:
        try:
            yield
        except dcp.CheckpointException as error:  # It is no `Exception`: Ray Train would miss it.
            cause, _ = next(iter(error.failures.values()))
            raise VistaError(f"Cannot use the checkpoint {self.folder / name}: {cause}") from None
