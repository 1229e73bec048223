import logging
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


def test_a_small_job_starts_no_worker_and_leaves_the_process_as_it_was(workspace, monkeypatch):
    prepared(workspace, log(600), *SMALL, "train.max_steps=6", "model.dropout=0")
    plain = stored_weights(train_here(workspace))["item_id"]
    monkeypatch.delattr("vista.platform.train.launch._attempt")
    monkeypatch.delattr(workers, "on_actors")
    before, said = process_state(), Lines()
    train(workspace, workspace.config(), said)
    assert process_state() == before
    assert "1 cpu worker(s), with TorchRec" in said.text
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
    monkeypatch.delattr(job, "on_tasks")
    assert on_workers
    assert segments("driver") == on_workers


def test_any_other_job_goes_to_workers(workspace, monkeypatch):
    dataset, cpu = prepared(workspace, log(600)), workers.Allotment(1, 2, 0)
    assert workers.runs_in_driver(dataset, None, cpu)
    assert not workers.runs_in_driver(dataset, 1, cpu)
    assert not workers.runs_in_driver(dataset, None, workers.Allotment(1, 2, 1))
    with monkeypatch.context() as patch:
        patch.setattr(workers, "SMALL_JOB", 599)
        assert not workers.runs_in_driver(dataset, None, cpu)
    monkeypatch.delenv(EMBEDDED)
    assert not workers.runs_in_driver(dataset, None, cpu)
