"""The Python interface after the caller's own `ray.init`, with Ray's default logging."""

import subprocess
import sys

import pytest

SCRIPT = """
import logging, os, sys, time
from unittest.mock import patch

from vista.platform.cluster import connect


def init(**options):
    import ray

    ray.init(**options)


def state():
    loggers = map(logging.getLogger, ("ray", "ray.data"))
    return vars(ray.data.DataContext.get_current()).copy(), [
        (each.level, each.propagate, [(h, h.level, [*h.filters]) for h in each.handlers])
        for each in loggers
    ]


# The embedded cluster's private HOME and settings keep Ray on loopback.
with (
    patch.object(connect, "_init", init),
    patch.object(connect, "quiet_ray", lambda: __import__("ray")),
    connect.environment({"RAY_USAGE_STATS_ENABLED": "0"}),
    connect._embedded(),
):
    import ray.data

    import vista
    from tests.support import log

    del os.environ[connect.EMBEDDED]
    before = state()
    print("BEGIN")
    vista.run(log(3000), sys.argv[1], settings={"train.max_steps": 10, "model.dim": 16})
    print("END")
    assert state() == before
    with connect.cluster():
        logging.getLogger("ray.data").error("a real error")
    ray.get(ray.remote(lambda: print("the caller's task")).remote())
    ray.data.range(1).take_all()
    time.sleep(3)
"""


@pytest.mark.slow
def test_a_run_prints_none_of_rays_log_and_leaves_its_logging_as_it_was(tmp_path, pytestconfig):
    done = subprocess.run(
        [sys.executable, "-u", "-c", SCRIPT, tmp_path],
        cwd=pytestconfig.rootpath,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    assert done.returncode == 0, done.stdout
    during, after = done.stdout.partition("BEGIN\n")[2].split("END\n")
    assert len(during.splitlines()) <= 5, during  # Ray's C++ writes a line or two itself.
    for line in ("a real error", "the caller's task", "Starting execution of Dataset"):
        assert line in after
