"""Divide a cluster's CPUs and GPUs among a step's workers."""

from dataclasses import dataclass

import ray

from vista.errors import VistaError

_MOST_CPUS = 8


@dataclass(frozen=True)
class Allotment:
    workers: int
    cpus: float
    gpus: int

    @property
    def device(self) -> str:
        return "cuda" if self.gpus else "cpu"


def allot(section: str, device: str, workers: int | None, *, without_gpus: int) -> Allotment:
    """Unless `workers` is set, take one per GPU, or `without_gpus` but at most one per CPU."""
    total = ray.cluster_resources()
    gpus = 0 if device == "cpu" else int(total.get("GPU", 0))
    if device == "cuda" and not gpus:
        raise VistaError(f"{section}.device is cuda, but the cluster has no GPU.")
    # What a server on the same cluster holds is not coming back.
    cpus = max(ray.available_resources().get("CPU", 0), min(total.get("CPU", 1), 1))
    workers = workers or gpus or max(min(without_gpus, int(cpus)), 1)
    if gpus and workers > gpus:
        raise VistaError(
            f"{section} asks for {workers} workers and the cluster has {gpus} GPUs. "
            f"Ask for fewer, or set {section}.device=cpu."
        )
    nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    room = [(node.get("CPU", 0), node.get("GPU", 0) if gpus else workers) for node in nodes]
    for share in range(min(int(cpus // workers), _MOST_CPUS), 0, -1):
        if sum(min(node_cpus // share, most) for node_cpus, most in room) >= workers:
            return Allotment(workers, share, min(gpus, 1))
    if gpus:
        cpus = max(sum(node_cpus for node_cpus, most in room if most), 1)
    # More workers than CPUs: they share, where whole CPUs would leave them waiting for ever.
    return Allotment(workers, round(1 / (workers // int(cpus) + 1) - 0.005, 2), min(gpus, 1))
