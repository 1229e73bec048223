import os

import pytest
import torch
from hypothesis import settings

import vista
from benchmarks.tastes import rounds_of
from tests.grocery import SETTINGS, baskets, item_table
from tests.support import (
    RICH,
    SIZES,
    SMALL,
    copy_of,
    launch_here,
    over_buckets_here,
    rich_log,
    write,
)
from vista.config.load import load_config
from vista.platform.cluster.connect import cluster
from vista.platform.run import run
from vista.store.versioning.workspace import Workspace

pytest_plugins = ["tests.s3", "tests.servers", "tests.faults.storage"]

settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("quick")
torch.set_num_threads(1)
os.environ.pop("RAY_ADDRESS", None)
os.environ.pop("VISTA_API_KEY", None)
os.environ["ORT_DISABLE_TELEMETRY"] = "1"


@pytest.fixture(scope="session", autouse=True)
def brief_heads(request):
    """Quick tests train heads for a sixth of the usual steps, which are most of a small run."""
    with pytest.MonkeyPatch.context() as patch:
        if request.config.getoption("markexpr") == "not slow":
            patch.setattr("vista.platform.train.heads._FEWEST_STEPS", 100)
            patch.setattr("vista.platform.train.heads.USUAL_STEPS", 600)
        yield


@pytest.fixture(scope="session")
def ray_cluster(s3_settings):
    """One embedded cluster for all tests. Its workers inherit the S3 settings."""
    with cluster(), pytest.MonkeyPatch.context() as patch:
        patch.setattr("vista.platform.prepare.job.SMALL_LOG", 0)  # Prepare on Ray's workers.
        yield


@pytest.fixture
def workspace(tmp_path):
    return Workspace.at(tmp_path / "ws")


@pytest.fixture(scope="session")
def trained(ray_cluster, tmp_path_factory):
    """`vista run` on two row-wise workers, with every kind of feature. Tests only read it."""
    folder = tmp_path_factory.mktemp("trained")
    workspace = Workspace.at(folder / "ws")
    overrides = ["train.workers=2", "train.sharding=row_wise", "train.epochs=3"]
    overrides.append("train.max_steps=240")  # Only the heads would take more.
    config = load_config(overrides=[*RICH, *SMALL, *overrides, "summarize.stream_from=200"])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("vista.platform.cluster.workers.SMALL_JOB", 0)  # Summarize on actors.
        run([write(folder / "log.parquet", rich_log())], workspace, config)
    return workspace


@pytest.fixture(scope="session")
def tastes(ray_cluster, tmp_path_factory):
    """Twenty rounds of a log without labels, whose users come back to items. Tests only read it."""
    folder = tmp_path_factory.mktemp("tastes")
    workspace = Workspace.at(folder / "ws")
    config = load_config(overrides=["model.dim=16", "train.epochs=1", "train.max_steps=100"])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("vista.platform.train.launch.launch", launch_here)
        patch.setattr("vista.platform.cluster.workers.over_buckets", over_buckets_here)
        run([write(folder / "log.parquet", rounds_of(0, 20, *SIZES))], workspace, config)
    return workspace


@pytest.fixture(scope="session")
def grocery(ray_cluster, tmp_path_factory):
    """The shop of `tests.grocery`. Tests only read it."""
    folder = tmp_path_factory.mktemp("grocery")
    table = {"data.item_table": write(folder / "items.parquet", item_table())}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("vista.platform.train.launch.launch", launch_here)
        patch.setattr("vista.platform.cluster.workers.over_buckets", over_buckets_here)
        vista.run(
            write(folder / "log.parquet", baskets()), folder / "ws", settings=SETTINGS | table
        )
    return Workspace.at(folder / "ws")


@pytest.fixture
def copy(trained, tmp_path):
    return copy_of(trained, tmp_path)


@pytest.fixture
def quick(ray_cluster, monkeypatch):
    """Train and summarize in this process, for tests of what surrounds those two steps."""
    monkeypatch.setattr("vista.platform.train.launch.launch", launch_here)
    monkeypatch.setattr("vista.platform.cluster.workers.over_buckets", over_buckets_here)


@pytest.fixture
def here(quick, monkeypatch):
    """Prepare in this process too."""
    monkeypatch.setattr(
        "vista.platform.cluster.workers.on_tasks",
        lambda work, count, name: enumerate(map(work, range(count))),
    )
