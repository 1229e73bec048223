import tests.environment  # noqa: F401

# isort: split
import gc

import onnxruntime
import pytest
import torch
from hypothesis import settings

import vista
from benchmarks.tastes import rounds_of
from tests import checkpoints
from tests.graphs import remembering, reusing
from tests.grocery import SETTINGS, baskets, item_table
from tests.support import RICH, SIZES, SMALL, copy_of, rich_log, train_and_summarize_here, write
from vista.config.load import load_config
from vista.platform.cluster import workers
from vista.platform.cluster.connect import cluster
from vista.platform.run import run
from vista.store.versioning.workspace import Workspace

pytest_plugins = ["tests.s3", "tests.servers", "tests.faults.storage"]
pytest_plugins += ["tests.loopback", "tests.sharing"]

settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("quick")
torch.set_num_threads(1)

UNWATCHED = {
    "RAY_enable_metrics_collection": "0",
    "RAY_task_events_report_interval_ms": "0",
    "REPORTER_UPDATE_INTERVAL_MS": "600000",
}
"""No dashboard reads what an idle cluster would spend its time reporting."""


def pytest_collection_finish():
    gc.freeze()  # Or each full collection walks the million objects of the imported modules.


@pytest.fixture(scope="session")
def quick_suite(request):
    """Whether the slow tests are left out, as in `make test`."""
    return request.config.getoption("markexpr") == "not slow"


@pytest.fixture(scope="session", autouse=True)
def shortcuts(quick_suite):
    with pytest.MonkeyPatch.context() as patch:
        if quick_suite:
            # A sixth of the heads' usual steps, which are most of a small run.
            patch.setattr("vista.platform.train.heads._FEWEST_STEPS", 100)
            patch.setattr("vista.platform.train.heads.USUAL_STEPS", 600)
            patch.setattr("os.fsync", lambda file: None)  # Only a power cut could tell.
            patch.setattr(torch.onnx, "export", remembering(torch.onnx.export))
            patch.setattr(onnxruntime, "InferenceSession", reusing(onnxruntime.InferenceSession))
            checkpoints.use(checkpoints.PICKLED, patch)
            if not torch.cuda.is_available():  # At each step, it would format a trace for each GPU.
                patch.setattr(torch, "manual_seed", torch.default_generator.manual_seed)
        yield


@pytest.fixture
def real_checkpoints(monkeypatch):
    """For tests of saving and resuming. Ray's workers and commands always write real ones."""
    checkpoints.use(checkpoints.REAL, monkeypatch)


@pytest.fixture(scope="session")
def ray_cluster(s3_settings, quick_suite):
    """One embedded cluster for all tests. Its workers inherit the S3 settings."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("vista.platform.prepare.job.SMALL_LOG", 0)  # Prepare on Ray's workers.
        if quick_suite:
            for name, value in UNWATCHED.items():
                patch.setenv(name, value)
            # It only forwards the workers' output, which stays in the cluster's own logs.
            patch.setattr("ray._private.node.Node.start_log_monitor", lambda node: None)
        with cluster():
            yield


@pytest.fixture
def workspace(tmp_path):
    return Workspace.at(tmp_path / "ws")


@pytest.fixture(scope="session")
def trained(ray_cluster, made_once):
    """`vista run` on two row-wise workers, with every kind of feature. Tests only read it."""

    def make(folder):
        overrides = ["train.workers=2", "train.sharding=row_wise", "train.epochs=3"]
        overrides.append("train.max_steps=240")  # Only the heads would take more.
        config = load_config(overrides=[*RICH, *SMALL, *overrides, "summarize.stream_from=200"])
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(workers, "SMALL_JOB", 0)  # Summarize on actors.
            run([write(folder / "log.parquet", rich_log())], Workspace.at(folder / "ws"), config)

    return Workspace.at(made_once("trained", make) / "ws")


@pytest.fixture(scope="session")
def tastes(ray_cluster, made_once):
    """Twenty rounds of a log without labels, whose users come back to items. Tests only read it."""

    def make(folder):
        config = load_config(overrides=["model.dim=16", "train.epochs=1", "train.max_steps=100"])
        file = write(folder / "log.parquet", rounds_of(0, 20, *SIZES))
        with pytest.MonkeyPatch.context() as patch:
            train_and_summarize_here(patch)
            run([file], Workspace.at(folder / "ws"), config)

    return Workspace.at(made_once("tastes", make) / "ws")


@pytest.fixture(scope="session")
def grocery(ray_cluster, made_once):
    """The shop of `tests.grocery`. Tests only read it."""

    def make(folder):
        table = {"data.item_table": write(folder / "items.parquet", item_table())}
        file = write(folder / "log.parquet", baskets())
        with pytest.MonkeyPatch.context() as patch:
            train_and_summarize_here(patch)
            vista.run(file, folder / "ws", settings=SETTINGS | table)

    return Workspace.at(made_once("grocery", make) / "ws")


@pytest.fixture
def copy(trained, tmp_path):
    return copy_of(trained, tmp_path)


@pytest.fixture
def few_lists(quick_suite, monkeypatch):
    """Validate on a hundred lists in place of thousands. It changes no weight of a new model."""
    if quick_suite:
        monkeypatch.setattr("vista.platform.train.finish.LISTS", 100)
        monkeypatch.setattr("vista.platform.evaluate.validation.LISTS", 100)


@pytest.fixture
def brief_validation(few_lists, quick_suite, monkeypatch):
    """For tests that need a new model and not its quality. The replay is most of a brief run."""
    if quick_suite:
        monkeypatch.setattr("vista.platform.evaluate.replay._MOST_SNAPSHOTS", 8)
        monkeypatch.setattr("vista.platform.evaluate.validation.SAMPLE", 2000)


@pytest.fixture
def quick(ray_cluster, monkeypatch):
    """Train and summarize in this process, for tests of what surrounds those two steps."""
    train_and_summarize_here(monkeypatch)


@pytest.fixture
def here(quick, monkeypatch):
    """Prepare in this process too."""
    monkeypatch.setattr(workers, "on_tasks", lambda work, count, name: workers.here(work, count))
