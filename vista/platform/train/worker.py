"""One Ray Train worker: it takes its device and its tables, and runs the loop."""

import time
from dataclasses import dataclass
from typing import Any

import ray
import ray.train.torch
import torch

from vista.errors import VistaError
from vista.files import Location
from vista.platform.compute import Compute
from vista.platform.train.continuing import ContinuingLoop
from vista.platform.train.loop import Loop
from vista.platform.train.mailbox import RELAY_SECONDS
from vista.platform.train.obstacle import torchrec_obstacle
from vista.platform.train.tables import Replicated, TrainableTables
from vista.platform.train.world import World
from vista.store.dataset import Dataset
from vista.store.run import RunManifest


@dataclass
class Worker:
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
            self._say(f"Training with replicated tables: {obstacle}", warning=True)
            return Replicated(*shape, world)
        from vista.platform.train.sharded import Sharded

        self._say(f"Training on {world.size} {device.type} worker(s), with TorchRec tables.")
        return Sharded(*shape, "planner" if sharding == "auto" else sharding)

    def _say(self, line: str, *, warning: bool = False) -> None:
        if World.current().leads:
            ray.get(self.mailbox.say.remote(line, warning))

    def _advance(self, done: float, note: str) -> None:
        if World.current().leads and (time.monotonic() > self.told_at + RELAY_SECONDS):
            self.told_at = time.monotonic()
            self.mailbox.advance.remote(done, note)
