"""Fixtures for a real S3 server. Set VISTA_TEST_S3 to the URL of another to use that instead."""

import os
import threading
from contextlib import ExitStack, contextmanager, suppress

import psutil
import pytest

from tests.programs import installed
from tests.seaweedfs import new_bucket, s3_environment


@pytest.fixture(scope="session")
def s3_settings():
    with s3_environment() as ports:
        yield ports


@pytest.fixture(scope="session")
def s3_bucket(s3_settings, quick_suite, tmp_path_factory):
    with new_bucket(s3_settings, tmp_path_factory.mktemp("s3")) as url, ExitStack() as stack:
        if quick_suite and s3_settings:
            (server,) = (each for each in psutil.Process().children() if is_seaweedfs(each))
            stack.enter_context(niced_if_it_spins(server))
        yield url


@pytest.fixture(scope="session", autouse=True)
def early_s3(request):
    """SeaweedFS holds writes back for its first 15 seconds, which other tests can fill."""
    if "PYTEST_XDIST_WORKER" in os.environ and installed("weed"):
        request.getfixturevalue("s3_bucket")


def is_seaweedfs(process):
    with suppress(psutil.NoSuchProcess):
        return process.name() == "weed"


@contextmanager
def niced_if_it_spins(server, seconds=15):
    """Now and then SeaweedFS 4.18 reconnects to itself for ever, on a whole core (its issue 9045).

    It still answers. No quick test keeps it nearly as busy.
    """

    def watch():
        with suppress(psutil.Error, OSError):
            server.cpu_percent()
            while not ended.wait(seconds):
                if server.cpu_percent() > 35:
                    for thread in server.threads():  # On Linux, each has a priority of its own.
                        os.setpriority(os.PRIO_PROCESS, thread.id, 15)

    ended = threading.Event()
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
