"""The Ray Serve deployment. Summaries are looked up inside its replicas."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from fastapi import FastAPI
from ray import serve

from vista.config.steps import ServeConfig
from vista.platform.cluster import log_to_file
from vista.platform.resources import allot
from vista.platform.serve.routes import build_app
from vista.platform.serve.service import Service
from vista.store.workspace import Workspace

_APPLICATION = "vista"


@serve.deployment(max_ongoing_requests=256, graceful_shutdown_wait_loop_s=0.2)
@serve.ingress()
class Ranker:
    def __init__(self, workspace: Workspace, config: ServeConfig) -> None:
        torch.set_num_threads(config.cpus)
        self.service = Service(workspace, config)

    def __serve_build_asgi_app__(self) -> FastAPI:
        key = self.service.config.api_key
        return build_app(self.service, key.get_secret_value() if key else None)


@contextmanager
def deployed(workspace: Workspace, config: ServeConfig, host: str, port: int) -> Iterator[None]:
    log_to_file("ray.serve")
    share = allot("serve", "cpu", config.replicas, without_gpus=1)
    logging = {"enable_access_log": False}
    serve.start(http_options={"host": host, "port": port}, logging_config=logging)
    try:
        deployment = Ranker.options(  # type: ignore[attr-defined]
            num_replicas=config.replicas,
            ray_actor_options={"num_cpus": min(config.cpus, share.cpus)},
            logging_config=logging,
        )
        serve.run(deployment.bind(workspace, config), name=_APPLICATION)
        yield
    finally:
        # On a shared cluster, Serve may be running other people's applications.
        if set(serve.status().applications) - {_APPLICATION}:
            serve.delete(_APPLICATION)
        else:
            serve.shutdown()
