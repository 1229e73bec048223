"""How the workers of a cluster on loopback find one another."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ray
import ray.train.torch
from ray.train.torch import config as torch_config


@dataclass
class OneMachine(ray.train.torch.TorchConfig):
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
