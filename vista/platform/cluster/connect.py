"""Join the Ray cluster in `RAY_ADDRESS`, or run an embedded one for as long as it is needed.

Ray reads its settings from the environment when it is imported. So the steps check their input
first, enter `cluster()`, and only then import the modules that import Ray.
"""

import logging
import os
import secrets
import shutil
import signal
import socket
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Generator, Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stderr, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import psutil

from vista.errors import VistaError
from vista.files import scratch
from vista.platform.cluster import ray_private
from vista.platform.cluster.reach import check_nodes
from vista.platform.cluster.reaper import kill, reaper, with_descendants
from vista.progress import QUIET, Progress
from vista.store.versioning.workspace import Workspace

EMBEDDED = "VISTA_EMBEDDED"
"""Set in every process of an embedded cluster."""

_CALM = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_DATA_DISABLE_PROGRESS_BARS": "1",
    # That handler aborts the process three seconds after a SIGTERM, in the middle of a clean stop.
    "RAY_DISABLE_FAILURE_SIGNAL_HANDLER": "1",
    "GRPC_VERBOSITY": "ERROR",
}
BRIEF_SPIN = {"GOMP_SPINCOUNT": "2000"}
"""Torch's threads wait for each other by spinning. For OpenMP's default time, that makes a step
many times slower once another process wants a core. It is read when torch is imported."""
_PATIENCE = 180
_ON_A_BUSY_MACHINE = {
    **BRIEF_SPIN,
    # At Ray's own 15, any other busy process on the machine would starve its workers.
    "RAY_worker_niceness": "0",
    # A busy machine may not start Ray's own processes in the time that Ray gives them.
    "RAY_agent_register_timeout_ms": str(1000 * _PATIENCE),
    "RAY_py_gcs_connect_timeout_s": str(_PATIENCE),
    "RAY_worker_register_timeout_seconds": str(_PATIENCE),
    "RAY_TRAIN_WORKER_GROUP_START_TIMEOUT_S": str(_PATIENCE),
    "RAY_SERVE_PROXY_READY_CHECK_TIMEOUT_S": "60",
    "RAY_SERVE_HAPROXY_STARTUP_TIMEOUT_S": "60",
}
# A socket's path has about 100 bytes, of which the names that Ray adds take the rest.
_LONGEST_HOME, _LONGEST_RAY_FOLDER = 32, 36

_keeper: ContextVar[ExitStack | None] = ContextVar("keeper", default=None)
_progress: ContextVar[Progress] = ContextVar("progress", default=QUIET)
_leaving: ContextVar[ExitStack] = ContextVar("leaving")
Value = TypeVar("Value")


@contextmanager
def cluster(progress: Progress = QUIET, workspace: Workspace | None = None) -> Iterator[None]:
    """Be connected to Ray, on nodes that can all reach `workspace`."""
    with _connected(progress), ExitStack() as stack:
        stack.callback(_progress.reset, _progress.set(progress))
        stack.callback(_leaving.reset, _leaving.set(stack))
        if workspace and EMBEDDED not in os.environ:
            check_nodes(workspace)
        yield


def closed_on_leaving(results: Generator[Value, None, None]) -> Iterator[Value]:
    """Close it, at the latest, when the `cluster` around the caller ends.

    One that an error has left open would call Ray later, which would then start a default cluster.
    """
    _leaving.get().callback(results.close)
    return results


def is_connected() -> bool:
    """Whether this process has joined a Ray cluster. It does not import Ray to find out."""
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


def current_progress() -> Progress:
    """That of the step which is using the cluster, for notices about the cluster itself."""
    return _progress.get()


@contextmanager
def _connected(progress: Progress) -> Iterator[None]:
    """Nested uses, and a caller's own `ray.init`, keep the cluster that they have."""
    address = os.environ.get("RAY_ADDRESS")
    with ExitStack() as own:
        stack = _keeper.get() or own
        if is_connected():
            stack.enter_context(_quiet_console())
            yield
            return
        stack.enter_context(environment(_CALM))
        # A job's own log is the only place where anyone would look.
        if "RAY_JOB_CONFIG_JSON_ENV_VAR" not in os.environ:
            stack.enter_context(native_errors_to_log())
        with progress.bar(f"Joining Ray at {address}" if address else "Starting Ray"):
            stack.enter_context(_joined(address) if address else _embedded())
        yield


@contextmanager
def one_cluster() -> Iterator[None]:
    """Keep the cluster that the first step inside starts, for the steps after it."""
    with ExitStack() as stack:
        stack.callback(_keeper.reset, _keeper.set(_keeper.get() or stack))
        yield


def free_port() -> int:
    """One below the range that Linux hands out, where Ray's processes could take it first."""
    for _ in range(100):
        port = secrets.choice(range(20_000, 32_768))
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    raise VistaError("Found no free port on 127.0.0.1 between 20000 and 32767.")


@contextmanager
def _joined(address: str) -> Iterator[None]:
    ray = quiet_ray()
    try:
        _init(address=address)
    except (ConnectionError, ValueError, ray.exceptions.AuthenticationError) as error:
        raise VistaError(
            f"Cannot join the Ray cluster in RAY_ADDRESS ({address}): {error}"
        ) from error
    try:
        yield
    finally:
        ray.shutdown()


@contextmanager
def _embedded() -> Iterator[None]:
    home = _short_folder()
    # Without this file in its HOME, Ray asks the cloud metadata addresses where it is running.
    (home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    (home / "token").write_text(secrets.token_hex(32))
    settings = {
        EMBEDDED: "1",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN_PATH": str(home / "token"),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "GLOO_SOCKET_IFNAME": "lo",
        "NCCL_SOCKET_IFNAME": "lo",
        **_fast_ingress(home),
        **_short_ray_folder(home),
        **_no_proxy_for_loopback(),
        **{key: os.environ.get(key, value) for key, value in _ON_A_BUSY_MACHINE.items()},
    }
    ours = psutil.Process()
    others = set(ours.children(recursive=True))
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, home, ignore_errors=True)
        stack.enter_context(environment(settings))
        quiet_ray()
        ray_private.reread_settings()
        workers = {
            "env_vars": {"HOME": str(Path.home())},
            "worker_process_setup_hook": "vista.platform.cluster.ray_private.bind_loopback",
        }
        try:
            with environment({"HOME": str(home)}), ray_private.starting_a_lone_node(_PATIENCE):
                _init(
                    address="local",
                    include_dashboard=False,
                    runtime_env=workers,
                    _node_ip_address="127.0.0.1",
                )
        except Exception as error:  # Ray raises several kinds, and the bare one too.
            cause = " ".join(str(error).split())[:300] or type(error).__name__
            raise VistaError(
                f"Ray did not start: {cause} If the machine is busy, try again. See {log_file()}."
            ) from error
        finally:
            started = set(ours.children()) - others
            stack.callback(_stop, started)
        stack.enter_context(reaper(started, home))
        logs = os.path.realpath(ray_private.logs_folder())
        os.write(2, f"The cluster's own logs are in {logs}\n".encode())
        yield


def _short_folder() -> Path:
    """A new, private one for the cluster's sockets: under TMPDIR, unless that is too long."""
    for parent in (scratch(), Path("/tmp"), Path("/var/tmp"), Path("/dev/shm")):
        short = len(os.fsencode(parent / "ray-12345678")) <= _LONGEST_HOME
        if short and os.access(parent, os.W_OK):
            return Path(tempfile.mkdtemp(prefix="ray-", dir=parent))
    raise VistaError("TMPDIR is too long a path for Ray's sockets. Set it to one of 7 characters.")


def _short_ray_folder(home: Path) -> dict[str, str]:
    """Ray's logs and spilled objects stay where they were meant to go, behind a link."""
    folder = os.environ.get("RAY_TMPDIR") or os.environ.get("TMPDIR") or "/tmp"
    if len(os.fsencode(folder)) <= _LONGEST_RAY_FOLDER:
        return {}
    os.makedirs(folder, exist_ok=True)
    (home / "t").symlink_to(os.path.abspath(folder))
    return {"RAY_TMPDIR": str(home / "t")}


def _no_proxy_for_loopback() -> dict[str, str]:
    given = os.environ.get("no_proxy") or os.environ.get("NO_PROXY")
    hosts = given if given == "*" else ",".join(filter(None, (given, "127.0.0.1,localhost,::1")))
    return {"no_proxy": hosts, "NO_PROXY": hosts}


def _init(**options: Any) -> None:
    import ray

    handler = signal.getsignal(signal.SIGTERM)
    ray.init(configure_logging=False, log_to_driver=False, **options)
    quiet_ray()  # It has just cleared its handlers.
    if callable(handler) and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, handler)  # Ray has put in its own.


def _fast_ingress(home: Path) -> dict[str, str]:
    """Ray Serve's HAProxy mode, with files and side ports that no other cluster shares."""
    files = {
        "CONFIG_FILE_LOC": "haproxy.cfg",
        "SOCKET_PATH": "admin",
        "EXPORTER_SOCKET_PATH": "export",
        "METRICS_SOCKET_PATH": "metrics",
        "LOG_TARGET": "syslog",
        "SERVER_STATE_BASE": "",
        "SERVER_STATE_FILE": "state",
    }
    return {
        "RAY_SERVE_THROUGHPUT_OPTIMIZED": "1",
        "RAY_SERVE_ENABLE_HA_PROXY": "1",
        "RAY_SERVE_HAPROXY_NBTHREAD": "1",
        "RAY_SERVE_HAPROXY_METRICS_PORT": str(free_port()),
        "RAY_SERVE_FALLBACK_PROXY_HTTP_PORT": str(free_port()),
        # At its default of 0.1, the idle controller takes a noticeable part of a small machine.
        "RAY_SERVE_CONTROL_LOOP_INTERVAL_S": "0.5",
        # No outside load balancer has to notice that a replica is going.
        "RAY_SERVE_DIRECT_INGRESS_MIN_DRAINING_PERIOD_S": "0",
        **{f"RAY_SERVE_HAPROXY_{key}": str(home / name) for key, name in files.items()},
    }


def _stop(started: set[psutil.Process]) -> None:
    """Shut Ray down, and end any of its own descendants that outlive it."""
    family = with_descendants(started)
    ray_private.shut_down_at_once()
    kill(family)


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    before = {key: os.environ.get(key) for key in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for key, value in before.items():
            if value is None:
                os.environ.pop(key, None)
            else:
                os.environ[key] = value


@cache
def log_file() -> Path:
    """Where Ray's logging, and the output of its workers, goes for this process."""
    return scratch() / f"ray-{time.strftime('%Y%m%dT%H%M%S')}-{os.getpid()}.log"


@contextmanager
def native_errors_to_log() -> Iterator[None]:
    """Ray's C++ writes straight to descriptor 2. Python's own `sys.stderr` goes where it did."""
    with open(os.dup(2), "w", buffering=1) as terminal, open(log_file(), "ab") as log:
        os.dup2(log.fileno(), 2)
        try:
            with redirect_stderr(terminal if sys.stderr is sys.__stderr__ else sys.stderr):
                yield
        finally:
            os.dup2(terminal.fileno(), 2)


def log_to_file(*loggers: str) -> None:
    handler = logging.FileHandler(log_file(), delay=True)
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(name)s: %(message)s"))
    for logger in map(logging.getLogger, loggers):
        logger.handlers, logger.propagate = [handler], False


@contextmanager
def _quiet_console() -> Iterator[None]:
    """Keep a caller's Ray from printing all but its problems. Its log files still get the rest."""
    _import_ray()

    def is_problem(record: logging.LogRecord) -> bool:
        # Ray Data's warnings are advice on tuning jobs that the caller did not write.
        least = logging.ERROR if record.name.startswith("ray.data") else logging.WARNING
        return record.levelno >= least

    with ray_private.without_worker_output(), ExitStack() as stack:
        for handler in logging.getLogger("ray").handlers + logging.getLogger("ray.data").handlers:
            to_file = isinstance(handler, logging.FileHandler)
            if isinstance(handler, logging.StreamHandler) and not to_file:
                handler.addFilter(is_problem)
                stack.callback(handler.removeFilter, is_problem)
        yield


def _import_ray() -> Any:
    """With Ray Data, which sets up its console handlers on import."""
    # In a notebook, Ray and tqdm would each ask for ipywidgets, which we do not use.
    if "ray.data" not in sys.modules:
        warnings.filterwarnings("ignore", "IProgress not found")
    widgets = logging.getLogger("ray.widgets.util")
    with ExitStack() as stack:
        stack.callback(widgets.setLevel, widgets.level)
        widgets.setLevel(logging.WARNING)
        import ray.data
    return ray


def quiet_ray() -> Any:
    """Import Ray, and send what it would print to the log file."""
    ray = _import_ray()
    log_to_file("ray", "ray.data")
    ray_private.divert_notices(logging.getLogger("ray").warning)
    return ray
