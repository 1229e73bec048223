from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks.local import fit_locally
from benchmarks.quality import resummarize, runs
from benchmarks.quality.__main__ import run_jobs
from benchmarks.quality.distant import distant_settings, write_distant
from vista.errors import VistaError
from vista.platform.evaluate.files import evaluate_rows
from vista.platform.prepare.step import prepare


@pytest.mark.slow
def test_the_served_model_uses_its_summary(ray_cluster, workspace, tmp_path):
    """Tastes show only before the events that the ranker can see, and it has no sums."""
    write_distant(tmp_path, users=120, early=60, between=100)
    prepare([str(tmp_path / "train.parquet")], workspace, workspace.config())

    def auc(*overrides):
        settings = [
            *distant_settings(60, 100),
            "model.counted=0",
            "train.epochs=3",
            "train.batch_size=512",
            *overrides,
        ]
        config = workspace.config(None, settings)
        fit_locally(workspace, config)
        return evaluate_rows([str(tmp_path / "test.parquet")], workspace, config)["label"].auc

    # One label in ten is flipped, so 0.9 is perfect.
    assert auc() > 0.8
    # The pooled tokens could cover for the attention, so it is tried without them too.
    assert auc("model.factors=false", "model.retriever_layers=0") > 0.8
    assert auc("model.seeds=0", "train.epochs=2") < 0.62


@pytest.fixture
def shop(tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "OUT", tmp_path / "out")
    return runs.Benchmark(tmp_path / "shop")


def test_a_failed_job_loses_no_other_result(shop):
    shop.place("prepared").mkdir(parents=True)
    jobs = [(shop, "bad", lambda: 1 / 0), (shop, "good", lambda: {"tasks": {}})]
    with ThreadPoolExecutor(1) as pool:
        assert run_jobs(iter(jobs), pool) == 1
    assert {file.name for file in shop.place("").iterdir()} == {"prepared", "good.json"}


def test_an_interrupted_prepare_is_not_done(shop, monkeypatch):
    def interrupted(arguments, code):
        arguments[arguments.index("-w") + 1].mkdir(parents=True)
        raise InterruptedError

    monkeypatch.setattr(runs, "_call", interrupted)
    for _ in range(2):
        with pytest.raises(InterruptedError):
            shop.prepare()


def test_scoring_a_missing_run_names_the_table_that_makes_it(shop):
    with pytest.raises(VistaError, match="Run `defaults` first"):
        resummarize.days_behind(shop, "default", 1)
