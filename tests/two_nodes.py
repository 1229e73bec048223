"""A Ray cluster of two nodes on loopback, started as an operator would, with an access token."""

import os
import secrets
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import httpx
import psutil

from tests.support import until
from vista.platform.cluster.connect import free_port

BIN = Path(sys.executable).parent
# Two of Ray Serve's side ports have no setting for their address.
_ON_LOOPBACK = """
import sys
if any(word.endswith("default_worker.py") for word in sys.orig_argv):
    import runpy
    runpy.run_path({!r})["bind_loopback"]()
"""
# `ray start --address` joins no cluster that is kept to loopback. This is what it would run.
_JOIN = """
import signal
from ray._private.node import Node
from ray._private.parameter import RayParams
settings = RayParams(
    gcs_address={!r}, dashboard_agent_listen_port={}, node_ip_address="127.0.0.1", num_cpus=1,
    object_store_memory=200_000_000, temp_dir={!r},
)
node = Node(settings, head=False)
signal.pause()
"""


@dataclass
class Cluster:
    address: str
    dashboard: str
    token_file: Path
    env: dict[str, str]
    """For a client that is to know nothing of the cluster but what it is told."""
    processes: list[subprocess.Popen]

    def get(self, path):
        headers = {"Authorization": f"Bearer {self.token_file.read_text()}"}
        return httpx.get(self.dashboard + path, headers=headers, trust_env=False).json()

    def family(self):
        found = []
        for process in self.processes:
            with suppress(psutil.NoSuchProcess):
                root = psutil.Process(process.pid)
                found += [root, *root.children(recursive=True)]
        return found


@contextmanager
def two_nodes():
    # Short, since sockets go in it.
    home = Path(tempfile.mkdtemp(prefix="nodes-"))
    # Without this file in its HOME, Ray asks the cloud metadata addresses where it is running.
    (home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    (home / "token").write_text(secrets.token_hex(32))
    loopback = Path(__file__).parents[1] / "vista/platform/cluster/ray_private.py"
    (home / "sitecustomize.py").write_text(_ON_LOOPBACK.format(str(loopback)))
    client = {k: v for k, v in os.environ.items() if not k.startswith(("RAY_", "VISTA_EMBEDDED"))}
    client |= {"HOME": str(home), "PATH": f"{BIN}:{os.environ['PATH']}"}
    client |= {"RAY_USAGE_STATS_ENABLED": "0", "no_proxy": "127.0.0.1"}
    env = client | {
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN_PATH": str(home / "token"),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "GLOO_SOCKET_IFNAME": "lo",
        "PYTHONPATH": str(home),
        # Both nodes have one address, so their proxies cannot have one port.
        "RAY_SERVE_WORKER_PROXY_HTTP_PORT": str(free_port()),
    }
    port, dashboard = free_port(), free_port()
    cluster = Cluster(
        f"127.0.0.1:{port}", f"http://127.0.0.1:{dashboard}", home / "token", client, []
    )

    def start(*command):
        with open(home / f"node-{len(cluster.processes)}.log", "w") as log:
            process = subprocess.Popen(command, env=env, stdout=log, stderr=log, cwd=home)
        cluster.processes.append(process)

    def nodes():
        assert all(process.poll() is None for process in cluster.processes)
        with suppress(httpx.TransportError, ValueError, KeyError):
            return cluster.get("/api/v0/nodes")["data"]["result"]["total"]
        return 0

    try:
        options = ["--node-ip-address=127.0.0.1", "--num-cpus=1", "--object-store-memory=200000000"]
        options += [f"--port={port}", f"--dashboard-port={dashboard}", f"--temp-dir={home}/ray"]
        options += ["--min-worker-port=0", "--max-worker-port=0"]
        options += [
            f"--{name}-port={free_port()}"
            for name in ("dashboard-agent-listen", "ray-client-server")
        ]
        start(BIN / "ray", "start", "--head", "--block", *options)
        until(lambda: nodes() == 1)
        start(sys.executable, "-c", _JOIN.format(cluster.address, free_port(), f"{home}/ray2"))
        until(lambda: nodes() == 2)
        yield cluster
    finally:
        for process in cluster.family():
            with suppress(psutil.NoSuchProcess):
                process.kill()
        for process in cluster.processes:
            process.wait()
        for log in home.glob("node-*.log"):
            print(log.read_text()[-1500:], file=sys.stderr)
        shutil.rmtree(home, ignore_errors=True)
