"""How many workers a step gets, and on what, in a cluster that may be busy or scaled to zero.

Ray does not say how far its autoscaler may grow a cluster, or with what nodes. So a step asks for
what is missing, waits for it, and then plans for the nodes that have come.
"""

import os
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import ray
from ray.util import placement_group, remove_placement_group
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from vista.errors import VistaError
from vista.platform.cluster import ray_private
from vista.platform.cluster.connect import EMBEDDED, current_progress
from vista.platform.cluster.gpu import gpu_problem
from vista.platform.cluster.machine import MOST_CPUS

GROWTH_SECONDS = 900.0
"""How long a cluster may take to add the nodes that a step cannot do without."""
_LULL_SECONDS = 30.0
"""Once it has those, a step waits only this long for each further one."""
_RELEASE_SECONDS = 3.0
"""What the step before has given back may count as in use for this long."""
_MOST_ASKED = 256

Resource = Literal["CPU", "GPU"]


@dataclass(frozen=True)
class Allotment:
    workers: int
    cpus: float
    gpus: int

    @property
    def device(self) -> str:
        return "cuda" if self.gpus else "cpu"


@dataclass(frozen=True)
class Node:
    id: str
    address: str
    total: dict[str, float]
    free: dict[str, float]


def allot(section: str, device: str, workers: int | None, *, without_gpus: int) -> Allotment:
    """Unless `workers` is set, take one per free GPU, or `without_gpus` but at most one per CPU."""
    if device != "cpu" and (share := _on_gpus(section, device, workers)):
        return share
    if not _total(nodes := _survey(), "CPU"):
        if device == "auto" and not _total(nodes, "GPU"):
            current_progress().say(
                f"The cluster has no GPU now. To have it add some, set {section}.device=cuda."
            )
        wake(workers or without_gpus)
    if not _free(nodes, "CPU"):
        nodes = _settled("CPU")
    # What a server on the same cluster holds is not coming back.
    workers = workers or max(min(without_gpus, _free(nodes, "CPU")), 1)
    room = [(node.free["CPU"], workers) for node in nodes if node.free.get("CPU")]
    if not room:
        current_progress().say(f"Waiting for a CPU: all {_total(nodes, 'CPU')} are in use.")
    return Allotment(workers, _cpus_each(workers, room or [(1, workers)]), 0)


def leaving_a_cpu(share: Allotment) -> Allotment:
    """For a long step, so that refreshes on the same cluster can go on beside it."""
    if EMBEDDED in os.environ or share.cpus < 2:
        return share
    spare = _free(_survey(), "CPU") - share.workers * share.cpus
    return share if spare >= 1 else replace(share, cpus=share.cpus - 1)


def wake(tasks: int) -> None:
    """Have a cluster that has no CPUs add some: at least one, and up to one for each task."""
    if not _total(_survey(), "CPU"):
        current_progress().say("Waiting for the cluster to add nodes: it has no CPUs.")
        if not _grow("CPU", [1] * min(tasks, _MOST_ASKED)):
            raise VistaError(f"The cluster has no CPUs, and added none in {_patience()}.")
        _settled("CPU")


def _on_gpus(section: str, device: str, workers: int | None) -> Allotment | None:
    """None if CPUs are to be used instead."""
    progress, total = current_progress(), _total(_survey(), "GPU")
    if device == "auto" and not total:
        return None
    if (needed := workers or 1) > total:
        shortage = f"{section} asks for {needed} workers and the cluster has {total} GPUs"
        if not total:
            shortage = f"{section}.device is cuda, but the cluster has no GPU"
        advice = f"{'Ask for fewer workers, or set' if total else 'Set'} {section}.device=cpu."
        if EMBEDDED in os.environ:
            raise VistaError(f"{shortage}. {advice}")
        progress.say(f"Waiting for the cluster to add nodes: {shortage}.")
        if not _grow("GPU", [needed]):
            raise VistaError(f"{shortage}, and it did not add enough in {_patience()}. {advice}")
    nodes = [node for node in _settled("GPU") if node.total.get("GPU")]
    if problem := _first_problem(nodes):
        if device == "cuda":
            raise VistaError(f"{section}.device is cuda, but {problem}")
        progress.warn(f"Using CPUs, since {problem}")
        return None
    free, total = _free(nodes, "GPU"), _total(nodes, "GPU")
    workers = workers or max(free, 1)
    if waits := workers > free:
        progress.say(
            f"Waiting for GPUs: {section} needs {workers}, and {free} of {total} are free."
        )
    elif workers == free < total:
        progress.say(f"Using the {free} free GPU(s) of the cluster's {total}.")
    held = (node.total if waits else node.free for node in nodes)
    room = [(each.get("CPU", 0), int(each.get("GPU", 0))) for each in held]
    return Allotment(workers, _cpus_each(workers, room), 1)


def _cpus_each(workers: int, room: Sequence[tuple[float, int]]) -> float:
    """`room` has each node's CPUs, and the most workers that it may take."""
    for share in range(MOST_CPUS, 0, -1):
        if sum(min(cpus // share, most) for cpus, most in room) >= workers:
            return share
    # More workers than CPUs: they share, where whole CPUs would leave them waiting for ever.
    for hundredths in range(99, 0, -1):
        if sum(min(round(100 * cpus) // hundredths, most) for cpus, most in room) >= workers:
            return hundredths / 100
    return 0  # Others hold every CPU beside the free GPUs.


def _total(nodes: Sequence[Node], resource: Resource) -> int:
    return sum(int(node.total.get(resource, 0)) for node in nodes)


def _free(nodes: Sequence[Node], resource: Resource) -> int:
    return sum(int(node.free.get(resource, 0)) for node in nodes)


def _patience() -> str:
    return f"{GROWTH_SECONDS / 60:g} minutes"


def _survey() -> list[Node]:
    free = ray_private.free_resources()
    return [
        Node(n["NodeID"], n["NodeManagerAddress"], n["Resources"], free.get(n["NodeID"], {}))
        for n in ray.nodes()
        if n["Alive"]
    ]


def _settled(resource: Resource) -> list[Node]:
    deadline = time.monotonic() + _RELEASE_SECONDS
    while _free(nodes := _survey(), resource) < _total(nodes, resource):
        if time.monotonic() > deadline:
            break
        time.sleep(0.1)
    return nodes


def _grow(resource: Resource, sizes: Sequence[int]) -> bool:
    """Show the autoscaler a demand for groups of these sizes. Returns whether any was met."""
    groups = [placement_group([{resource: 1}] * size) for size in sizes]
    try:
        ready, left = ray.wait([group.ready() for group in groups], timeout=GROWTH_SECONDS)
        more = ready
        while more and left:
            more, left = ray.wait(left, timeout=_LULL_SECONDS)
        return bool(ready)
    finally:
        for group in groups:
            remove_placement_group(group)


_problems: dict[str, str | None] = {}
"""By node. A look takes a process that imports torch, so each node gets one."""


def _first_problem(nodes: Sequence[Node]) -> str | None:
    """A node whose GPUs are all in use is not tried: they work for whoever has them."""
    untried = [node.id for node in nodes if node.id not in _problems and _free([node], "GPU")]
    _problems.update(zip(untried, _try_gpus(untried), strict=True))
    for node in nodes:
        if problem := _problems.get(node.id):
            return f"PyTorch cannot use the GPU on {node.address}: {problem}"
    return None


def _try_gpus(nodes: Sequence[str]) -> list[str | None]:
    task = ray.remote(num_cpus=0, num_gpus=1)(gpu_problem)
    places = (NodeAffinitySchedulingStrategy(node, soft=False) for node in nodes)
    return ray.get([task.options(scheduling_strategy=place).remote() for place in places])
