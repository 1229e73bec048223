import numpy as np
import pytest

from benchmarks.local import local_trainer
from tests.support import SMALL, log, prepared
from vista.platform.train import feed
from vista.store.models.manifests import Position


@pytest.mark.parametrize("group_size", [1 << 22, 500], ids=["one group", "four groups"])
def test_each_trained_id_pays_its_whole_penalty_in_an_epoch(
    here, workspace, monkeypatch, group_size
):
    monkeypatch.setattr(feed, "GROUP_SIZE", group_size)
    settings = ["train.embedding_l2=3", "train.unknown_rate=0", "train.holdout=0.3"]
    dataset = prepared(workspace, log(3000, 60, 1500), *SMALL, *settings)
    paid = np.zeros(dataset.catalog.table_rows["item_id"])
    with local_trainer(workspace, workspace.config()) as trainer:
        for step in trainer.feed.epoch(Position()):
            paid[step.ids["item_id"]] += step.penalty["item_id"]
    events = dataset.read(range(4)).events.columns
    trained = events["item_id"][events["time"] < trainer.run.holdout.since]
    np.testing.assert_allclose(paid, 3 * np.isin(np.arange(len(paid)), trained), rtol=1e-5)
