"""Every use of a private Ray API. `tests/test_private_apis.py` fails if one has moved.

Ray is imported inside each function, since it reads its settings on import.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from vista.platform.cluster.network import bind_gloo


def bind_loopback() -> None:
    """Keep two of Ray Serve's side ports on loopback. Ray has no setting for either.

    It runs first in each worker of an embedded cluster, before Ray Serve imports these names.
    """
    from ray._common import tls_utils
    from ray._private.authentication import http_token_authentication as metrics

    add_port, start_metrics = tls_utils.add_port_to_grpc_server, metrics.start_metrics_wsgi_server

    def add_loopback_port(server: Any, address: str) -> int:
        return int(add_port(server, address.replace("[::]", "127.0.0.1")))

    def start_loopback_metrics(port: int, app: Any, **options: Any) -> Any:
        return start_metrics(port, app, addr="127.0.0.1", **options)

    tls_utils.add_port_to_grpc_server = add_loopback_port
    metrics.start_metrics_wsgi_server = start_loopback_metrics  # type: ignore[assignment]


def reread_settings() -> None:
    """For an embedded cluster, in case Ray was imported before its environment was set."""
    ray: Any = import_module("ray")
    ray._private.ray_constants.ENABLE_RAY_CLUSTER = False
    ray._raylet.Config.initialize("")
    ray._raylet.AuthenticationTokenLoader.instance().reset_cache()


@contextmanager
def starting_a_lone_node(seconds: float) -> Iterator[None]:
    """Give it this long to come up, in place of Ray's 30 seconds. Ray has no setting for that.

    It also goes without the autoscaler and the reporter of usage, which take two seconds to start.
    """
    from unittest.mock import patch

    from ray._private import services
    from ray._private.node import Node

    get_node = services.get_node

    def patiently(*arguments: Any) -> Any:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            with suppress(RuntimeError):
                return get_node(*arguments)
            time.sleep(0.05)
        return get_node(*arguments)

    with (
        patch.object(services, "get_node", patiently),
        patch.object(Node, "start_monitor"),
        patch.object(Node, "start_api_server"),
    ):
        yield


def shut_down_at_once() -> None:
    """Ray would wait a second for each of its processes, though none has anything to save."""
    ray: Any = import_module("ray")
    if node := ray._private.worker._global_node:
        kill = node.kill_all_processes
        node.kill_all_processes = lambda **options: kill(**options | {"allow_graceful": False})
    ray.shutdown()


def logs_folder() -> str:
    ray: Any = import_module("ray")
    return str(ray._private.worker._global_node.get_logs_dir_path())


def free_resources() -> dict[str, dict[str, float]]:
    """By the id of each live node."""
    from ray._private.state import available_resources_per_node

    return dict(available_resources_per_node())


def divert_notices(write: Callable[[str], None]) -> None:
    """Hand `write` the lines that Ray would print for its other processes."""
    import ray

    def divert(data: Any, ignore_prefix: bool) -> None:
        write(f"{data['pid']}: {' '.join(data['lines'])}")

    ray._private.worker.print_to_stdstream = divert


@contextmanager
def without_worker_output() -> Iterator[None]:
    """Print nothing that workers print. The raylet's and the autoscaler's notices still show."""
    from ray._private.ray_logging import global_worker_stdstream_dispatcher as dispatcher

    emit = dispatcher.emit

    def notices(data: dict[str, Any]) -> None:
        if data.get("pid") in ("raylet", "autoscaler"):
            emit(data)

    outermost = vars(dispatcher).setdefault("emit", notices) is notices
    try:
        yield
    finally:
        if outermost:
            del dispatcher.emit


def serve_address() -> tuple[str, int] | None:
    """The host and port of this cluster's Ray Serve, if it is running."""
    from ray import serve

    client = serve.context._get_global_client(raise_if_no_controller_running=False)
    return (client.http_config.host, client.http_config.port) if client else None


def health_check_error() -> type[Exception]:
    """What Ray Train raises for a worker that no longer answers."""
    from ray.train.v2._internal.exceptions import WorkerHealthCheckFailedError

    return WorkerHealthCheckFailedError


def torch_config(rendezvous: str | None) -> Any:
    """A `TorchConfig` whose Gloo groups listen on the address that Ray has for each node.

    Given a folder, workers join through a file in it. PyTorch's own store listens on every address.
    """
    import ray
    from ray.train.torch import TorchConfig, config

    backend, join = config._TorchBackend, config._setup_torch_process_group

    class Backend(backend):  # type: ignore[misc, valid-type]
        def on_start(self, worker_group: Any, backend_config: Any) -> None:
            worker_group.execute(lambda: bind_gloo(ray.util.get_node_ip_address()))
            if rendezvous is None:
                super().on_start(worker_group, backend_config)
                return
            on_gpus = worker_group.get_resources_per_worker().get("GPU", 0) > 0
            options = {
                "backend": "nccl" if on_gpus else "gloo",
                "world_size": len(worker_group),
                "init_method": (Path(rendezvous) / f"rendezvous-{time.time_ns()}").as_uri(),
            }
            start, ranks = worker_group.execute_single_async, range(len(worker_group))
            ray.get([start(rank, join, world_rank=rank, **options) for rank in ranks])

    class Config(TorchConfig):
        @property
        def backend_cls(self) -> type:
            return Backend

    return Config()


class ClusterStore:
    """One namespace of the cluster's own key-value store."""

    def __init__(self, namespace: str) -> None:
        from ray.experimental import internal_kv as kv

        self.put = partial(kv._internal_kv_put, namespace=namespace)
        self.get = partial(kv._internal_kv_get, namespace=namespace)
        self.list = partial(kv._internal_kv_list, namespace=namespace)
        self.delete = partial(kv._internal_kv_del, namespace=namespace)
