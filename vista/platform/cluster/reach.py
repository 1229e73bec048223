"""Refuse a workspace that some node of the cluster cannot see, before any work is sent there."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager

from vista.errors import VistaError
from vista.files import TEMPORARY, Location
from vista.store.versioning.workspace import Workspace

_SECONDS = 120
ADVICE = "Use an s3:// workspace, or a folder that every node mounts at the same path."

_reached: set[tuple[str, str]] = set()


@contextmanager
def marker_file(workspace: Workspace) -> Iterator[Location]:
    """A file with a name that exists nowhere else. It is a new one only in a new workspace."""
    if data := workspace.current("data"):
        yield data / "manifest.json"
        return
    file = workspace.root / f".probe-{uuid.uuid4().hex}{TEMPORARY}"
    existed = workspace.root.exists()
    file.write_bytes(b"")
    try:
        yield file
    finally:
        file.remove()
        if not existed and not workspace.root.children():
            workspace.root.remove()


def check_nodes(workspace: Workspace) -> None:
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    # A head node with no CPUs runs none of the work.
    working = (node for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU"))
    nodes = [node for node in working if (node["NodeID"], workspace.root.url) not in _reached]
    if not nodes:
        return
    with marker_file(workspace) as file:
        look = ray.remote(num_cpus=0)(_read_error)
        places = (NodeAffinitySchedulingStrategy(node["NodeID"], soft=False) for node in nodes)
        looks = [look.options(scheduling_strategy=place).remote(file) for place in places]
        done, _ = ray.wait(looks, num_returns=len(looks), timeout=_SECONDS)
        for node, result in zip(nodes, looks, strict=True):
            problem = ray.get(result) if result in done else f"no answer in {_SECONDS} seconds"
            if problem:
                raise VistaError(
                    f"Node {node['NodeManagerAddress']} ({node['NodeID'][:8]}) cannot reach "
                    f"{workspace.root}: {problem}. {ADVICE}"
                )
            _reached.add((node["NodeID"], workspace.root.url))


def _read_error(file: Location) -> str | None:
    try:
        file.read_bytes()
    except FileNotFoundError:
        return "its files are not there"
    except Exception as error:  # Missing credentials and endpoints each have their own class.
        return str(error)
    return None
