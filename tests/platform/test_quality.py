import pytest

from benchmarks.local import fit_locally
from tests.distant import distant_settings, write_distant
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
