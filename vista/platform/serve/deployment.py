"""The Ray Serve deployment. Summaries are looked up inside its replicas."""

import hashlib
from typing import Any

import torch
from fastapi import FastAPI
from ray import serve
from ray.exceptions import RayActorError

from vista.config.load import Config
from vista.config.steps import api_key_of, check_exposure
from vista.errors import VistaError
from vista.platform.cluster import ray_private
from vista.platform.cluster.allotment import allot
from vista.platform.cluster.connect import log_file, log_to_file
from vista.platform.serve.metrics import Peers
from vista.platform.serve.routes import build_app
from vista.platform.serve.service import Service
from vista.store.versioning.workspace import Workspace

_APPLICATION = "vista"
_QUIET = {"enable_access_log": False}


@serve.deployment(health_check_period_s=2, graceful_shutdown_wait_loop_s=0.2)
@serve.ingress()
class Replica:
    def __init__(self, workspace: Workspace, config: Config) -> None:
        torch.set_num_threads(config.serve.cpus)
        # Here too, since a Serve config names its host out of our sight, and nodes differ.
        address = ray_private.serve_address()
        assert address
        check_exposure(address[0], config.serve)
        peers = Peers(serve.get_replica_context(), max(6 * config.serve.poll_seconds, 30))
        self.service = Service(workspace, config, peers)

    def __serve_build_asgi_app__(self) -> FastAPI:
        key, page = api_key_of(self.service.config), self.service.config.page
        return build_app(self.service, key.get_secret_value() if key else None, page=page)

    def __del__(self) -> None:
        if hasattr(self, "service"):
            self.service.close()


def serve_app(arguments: dict[str, Any]) -> serve.Application:
    """For `serve deploy` and RayService. The arguments are `workspace`, `config` and `set`."""
    unknown = arguments.keys() - {"workspace", "config", "set"}
    if unknown or "workspace" not in arguments:
        raise VistaError("vista:serve_app takes `workspace`, and optionally `config` and `set`.")
    workspace = Workspace.at(arguments["workspace"])
    workspace.require("snapshots")
    if not isinstance(overrides := arguments.get("set", []), list):
        raise VistaError("vista:serve_app: `set` is a list, such as [serve.replicas=2].")
    config = workspace.config(arguments.get("config"), overrides)
    return _application(workspace, config, config.serve.cpus)


def check_room(workspace: Workspace, host: str, port: int, *, replace: bool) -> None:
    """Ray Serve would silently replace another application, and keep the address that it has."""
    log_to_file("ray.serve")
    address = ray_private.serve_address()
    if address is None:
        return
    if _APPLICATION in serve.status().applications and not (replace and is_serving(workspace)):
        raise VistaError(
            "This cluster already serves a VISTA ranker. End it with `vista serve --stop` on its "
            "workspace, or run several with `serve deploy`."
        )
    if address != (host, port):
        raise VistaError(
            f"Ray Serve on this cluster already listens with --host {address[0]} "
            f"--port {address[1]}, and cannot move."
        )


def is_serving(workspace: Workspace) -> bool:
    log_to_file("ray.serve")
    application = serve.status().applications.get(_APPLICATION)
    return application is not None and _name(workspace) in application.deployments


def deploy(workspace: Workspace, config: Config, host: str, port: int) -> None:
    share = allot("serve", config.serve.device, config.serve.replicas, without_gpus=1)
    try:
        serve.start(http_options={"host": host, "port": port}, logging_config=_QUIET)
    except (TimeoutError, RayActorError) as error:
        raise VistaError(
            f"Ray Serve's proxy did not start. If the machine is busy, try again. See {log_file()}."
        ) from error
    application = _application(workspace, config, min(config.serve.cpus, share.cpus))
    try:
        serve.run(application, name=_APPLICATION)
    except RuntimeError as error:
        # Ray's own message leaves out the cause, which ends the deployment's traceback.
        deployments = serve.status().applications[_APPLICATION].deployments.values()
        told = "".join(each.message for each in deployments).strip() or str(error)
        cause = told.splitlines()[-1].removeprefix("vista.errors.VistaError: ")
        raise VistaError(f"The server did not start: {cause}") from error


def withdraw() -> None:
    # Deleting lets the replicas finish their requests. A shutdown would stop the proxy under them.
    serve.delete(_APPLICATION)
    # On a shared cluster, Serve may be running other people's applications.
    if not serve.status().applications:
        serve.shutdown()


def _name(workspace: Workspace) -> str:
    return f"Ranker-{hashlib.sha256(workspace.root.url.encode()).hexdigest()[:8]}"


def _application(workspace: Workspace, config: Config, cpus: float) -> serve.Application:
    settings = config.serve
    size: dict[str, Any] = {"num_replicas": settings.replicas}
    if settings.max_replicas:
        scaling = {"min_replicas": settings.replicas, "max_replicas": settings.max_replicas}
        size = {
            "autoscaling_config": scaling | {"target_ongoing_requests": settings.target_pending}
        }
    deployment = Replica.options(  # type: ignore[attr-defined]
        name=_name(workspace),
        # The replica refuses first, in JSON. Ray's own limits bound what waits in front of it.
        max_ongoing_requests=4 * settings.max_pending,
        max_queued_requests=4 * settings.max_pending,
        **size,
        ray_actor_options={"num_cpus": cpus, "num_gpus": int(settings.device == "cuda")},
        logging_config=_QUIET,
    )
    return deployment.bind(workspace, config)
