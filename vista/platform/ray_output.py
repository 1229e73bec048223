"""Keep what Ray prints off the user's terminal, and in one log file."""

import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from functools import cache
from pathlib import Path
from typing import Any

from vista.files import scratch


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


def quiet_ray() -> Any:
    """Import Ray, and send what it would print to the log file."""
    # Ray Data sets up its console handlers on import, so import first and replace them after.
    import ray.data

    log_to_file("ray", "ray.data")

    def log_notice(data: Any, ignore_prefix: bool) -> None:
        logging.getLogger("ray").warning("%s: %s", data["pid"], " ".join(data["lines"]))

    ray._private.worker.print_to_stdstream = log_notice
    return ray
