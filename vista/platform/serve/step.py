"""`vista serve`: run the endpoint for as long as the caller wants it."""

import os
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import httpx

from vista.config.load import Config
from vista.config.steps import api_key_of, check_exposure
from vista.errors import VistaError
from vista.platform.cluster.connect import cluster
from vista.progress import QUIET, Progress
from vista.store.versioning.workspace import Workspace

_READY_SECONDS = 60


@contextmanager
def serving(
    workspace: Workspace,
    config: Config,
    host: str,
    port: int,
    progress: Progress = QUIET,
    *,
    detach: bool = False,
) -> Iterator[str]:
    """Yields the endpoint's URL once it answers. With `detach`, it outlives the block."""
    check_exposure(host, config.serve)
    snapshot = workspace.require("snapshots")
    settings = config.serve.model_copy(update={"api_key": api_key_of(config.serve)})
    config = config.model_copy(update={"serve": settings})
    local = not os.environ.get("RAY_ADDRESS")
    if local:
        _refuse_if(detach, "--detach")
        _check_free(host, port)
    url = f"http://{'127.0.0.1' if host == '0.0.0.0' else host}:{port}"
    with cluster(progress, workspace), ExitStack() as stack:
        with progress.bar("Starting the server"):
            from vista.platform.scoring.scorer import open_scorer
            from vista.platform.serve.deployment import check_room, deploy, withdraw

            check_room(workspace, host, port, replace=detach)
            # A damaged pair gets its own message here. The replicas then share the mapped copy.
            scorer = open_scorer(workspace, snapshot, settings.precision, config.data.objective)
            if local and not config.delivery.store:
                scorer.summaries.get(None)
            if not detach:
                stack.callback(withdraw)
            deploy(workspace, config, host, port)
            del scorer
            if local:
                _wait_until_ready(url)
        yield url


def stop_serving(workspace: Workspace, progress: Progress = QUIET) -> None:
    _refuse_if(not os.environ.get("RAY_ADDRESS"), "--stop")
    with cluster(progress):
        from vista.platform.serve.deployment import is_serving, withdraw

        if not is_serving(workspace):
            raise VistaError(f"The cluster is not serving {workspace.root}.")
        withdraw()
    progress.say("Stopped serving.")


def _refuse_if(embedded: bool, flag: str) -> None:
    if embedded:
        raise VistaError(f"{flag} needs a cluster that outlives this command. Set RAY_ADDRESS.")


def _check_free(host: str, port: int) -> None:
    if ":" in host:
        raise VistaError(f"--host {host}: the embedded cluster listens on IPv4 only.")
    try:
        socket.create_server((host, port)).close()
    except OSError as error:
        raise VistaError(
            f"Cannot listen on {host}:{port}: {error.strerror}. Choose another --host or --port."
        ) from error


def _wait_until_ready(url: str) -> None:
    deadline = time.monotonic() + _READY_SECONDS
    while True:
        try:
            httpx.get(f"{url}/readyz", trust_env=False).raise_for_status()
        except httpx.HTTPError as error:
            if time.monotonic() > deadline:
                raise VistaError(f"The server at {url} did not become ready: {error}") from error
            time.sleep(0.1)
        else:
            return
