import logging
import os
import subprocess
import sys
import warnings

import pytest
import torch

from tests.support import SMALL, Lines, log, prepared, stored_weights, train_here, write
from vista.platform.batch_summarize.step import summarize
from vista.platform.cluster import workers
from vista.platform.cluster.connect import EMBEDDED
from vista.platform.prepare import job
from vista.platform.prepare.step import prepare
from vista.platform.train.step import train
from vista.store.prepared.segments import _HEADER
from vista.store.versioning.workspace import Workspace

pytestmark = pytest.mark.usefixtures("ray_cluster")


def process_state():
    root = logging.getLogger()
    return (
        torch.get_rng_state().tolist(),
        torch.get_num_threads(),
        torch.distributed.is_initialized(),
        sys.excepthook,
        list(root.handlers),
        root.manager.disable,
        list(warnings.filters),
    )


@pytest.mark.parametrize("sharding", ["auto", "row_wise"])
@pytest.mark.usefixtures("few_lists")
def test_a_small_job_starts_no_worker_and_leaves_the_process_as_it_was(
    workspace, monkeypatch, sharding
):
    prepared(workspace, log(600), *SMALL, "train.max_steps=6", "model.dropout=0")
    plain = stored_weights(train_here(workspace))["item_id"]
    monkeypatch.delattr("vista.platform.train.launch.cluster")
    monkeypatch.delattr(workers, "on_actors")
    before = process_state()
    train(workspace, workspace.config(None, [f"train.sharding={sharding}"]), said := Lines())
    assert process_state() == before
    assert ("with TorchRec" in said.text) == (sharding != "auto")
    assert summarize(workspace, workspace.config()).rows == len(set(log(600)[0].to_pylist()))
    tables = stored_weights(workspace.current("models"))["item_id"]
    torch.testing.assert_close(tables, plain, atol=2e-4, rtol=0)


def test_a_small_log_is_prepared_with_no_worker_to_the_same_bytes(tmp_path, monkeypatch):
    def segments(name):
        workspace = Workspace.at(tmp_path / name)
        prepare([file], workspace, workspace.config())
        files = sorted(tmp_path.glob(f"{name}/data/*/*.arrow"))
        return [each.read_bytes()[_HEADER.size :] for each in files]  # It depends on the name.

    file = write(tmp_path / "log.parquet", log(600))
    on_workers = segments("workers")
    monkeypatch.setattr(job, "SMALL_LOG", 1 << 18)
    monkeypatch.delattr(workers, "on_tasks")
    assert on_workers
    assert segments("driver") == on_workers


def test_any_other_job_goes_to_workers(workspace, monkeypatch):
    dataset = prepared(workspace, log(600))
    assert workers.runs_in_driver(dataset, None, "auto")
    assert not workers.runs_in_driver(dataset, 1, "cpu")
    assert not workers.runs_in_driver(dataset, None, "cuda")
    with monkeypatch.context() as patch:
        patch.setattr(workers, "SMALL_JOB", 599)
        assert not workers.runs_in_driver(dataset, None, "cpu")
    monkeypatch.delenv(EMBEDDED)
    assert not workers.runs_in_driver(dataset, None, "cpu")


_WHOLE_LOOP = """
import sys, vista
log, workspace = sys.argv[1:]
vista.run(log, workspace, settings={"train.max_steps": 2})
vista.recommend(None, workspace, workspace + ".parquet")
vista.evaluate(workspace)
assert not {"ray", "torchrec"} & set(sys.modules)
"""


def test_the_whole_loop_on_a_small_log_does_not_even_import_ray(tmp_path):
    file = write(tmp_path / "log.parquet", log(600))
    subprocess.run([sys.executable, "-c", _WHOLE_LOOP, file, tmp_path / "ws"], check=True)


_SLOW_NODE = """
import subprocess, sys, time
from vista.platform.cluster.connect import cluster

popen = subprocess.Popen.__init__

def late(self, command, *arguments, **options):
    if str(command[0]).endswith("/raylet"):
        command = ["sh", "-c", 'sleep 35; exec "$@"', "sh", *command]
    popen(self, command, *arguments, **options)

subprocess.Popen.__init__ = late
began = time.monotonic()
with cluster():
    ray = sys.modules["ray"]
    assert ray.get(ray.remote(lambda: 1).remote()) == 1
assert time.monotonic() - began > 35
"""


@pytest.mark.slow
def test_a_cluster_starts_though_its_node_takes_longer_than_ray_would_wait():
    env = {key: value for key, value in os.environ.items() if not key.startswith(("RAY", "VISTA"))}
    subprocess.run([sys.executable, "-c", _SLOW_NODE], check=True, env=env)
