"""A kind of task is added as CONTRIBUTING.md says: a `TaskKind`, and its entry in `KINDS`."""

import numpy as np
import pytest

import vista
from tests.support import write
from vista.data.tasks.kinds import KINDS, LARGEST_OUTPUT, TaskKind

START, ROWS = 1_700_006_400, 2000


class Signed(TaskKind):
    """Gains and losses, with a squared loss."""

    @staticmethod
    def suits(scale, is_rating):
        return scale.low < 0 and not is_rating

    def strength(self, labels):
        return labels > 0

    def relative(self, labels):
        return labels

    output = relative

    def link(self, outputs):
        return np.clip(outputs, -LARGEST_OUTPUT, LARGEST_OUTPUT)

    def loss(self, outputs, labels, weights):
        return weights * (outputs - labels) ** 2

    def derivatives(self, outputs, rows, total):
        return rows * outputs**2 - 2 * total * outputs, 2 * (rows * outputs - total), 2 * rows


def test_a_new_kind_of_task_is_trained_and_served_beside_a_binary_one(here, tmp_path, monkeypatch):
    monkeypatch.setitem(KINDS, "signed", Signed)
    item, row = np.random.default_rng(0).integers(0, 8, ROWS), np.arange(ROWS)
    log = {"user_id": row % 30, "item_id": item, "timestamp": START + row}
    file = write(tmp_path / "log.parquet", log | {"label": item % 2, "profit": item / 2 - 1.5})
    settings = {"data.tasks": ["label", "profit"], "model.dim": 16, "train.unknown_rate": 0}
    settings |= {"train.epochs": 8, "model.retriever_layers": 0}
    metrics = vista.run(file, tmp_path / "ws", settings=settings)
    assert metrics["profit"]["ne"] < 0.3 < 0.95 < metrics["label"]["auc"]

    def scores():
        recent = [{"item_id": 1, "label": 1, "profit": -1.0}]
        return vista.Ranker(tmp_path / "ws").score(1, [2, 7], recent=recent)["scores"]

    served = scores()
    assert served["profit"] == pytest.approx([-0.5, 2], abs=0.4)
    assert served["label"] == pytest.approx([0, 1], abs=0.2)
    # A built-in kind could learn these labels too, so show that the scores come from this one.
    monkeypatch.setattr(Signed, "link", lambda _, outputs: -outputs)
    assert scores()["profit"] == pytest.approx(-np.array(served["profit"]))
