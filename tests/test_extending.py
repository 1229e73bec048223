"""A kind of task is added as CONTRIBUTING.md says."""

import numpy as np
import pyarrow as pa
import pytest

import vista
from tests.support import write
from vista.data import tasks
from vista.data.logs import infer_tasks, numbers
from vista.data.logs.cells import Parsed
from vista.data.logs.layout import Label

START = 1_700_006_400


class Squared(tasks.TaskKind):
    def strength(self, labels):
        return labels > 0

    def relative(self, labels):
        return labels

    link = output = relative

    def loss(self, outputs, labels, weights):
        return weights * (outputs - labels) ** 2

    def derivatives(self, outputs, rows, total):
        return rows * outputs**2 - 2 * total * outputs, 2 * (rows * outputs - total), 2 * rows


@pytest.mark.slow
def test_a_new_kind_of_task_is_trained_and_served_beside_a_binary_one(here, tmp_path, monkeypatch):
    parse, scale = numbers.labels, tasks.Scale(0, 3.5, 1.75, 1.15, 0.875)

    def labels(column, label, decimal):
        if label.kind == "squared":
            return Parsed(column.cast(pa.float32()), ())
        return parse(column, label, decimal)

    def choose(*_):
        return [
            Label(task="label", column="label"),
            Label(task="spend", column="spend", kind="squared", scale=scale),
        ]

    monkeypatch.setitem(tasks.KINDS, "squared", Squared)
    monkeypatch.setattr(infer_tasks, "_choose", choose)
    monkeypatch.setattr(numbers, "labels", labels)
    item = np.random.default_rng(0).integers(0, 8, 3000)
    log = {"user_id": np.arange(3000) % 30, "item_id": item, "timestamp": START + np.arange(3000)}
    file = write(tmp_path / "log.parquet", log | {"label": item % 2, "spend": 0.5 * item})
    metrics = vista.run(
        file, tmp_path / "ws", settings={"train.epochs": 8, "train.unknown_rate": 0}
    )
    assert metrics["spend"]["ne"] < 0.05 < 0.95 < metrics["label"]["auc"]
    recent = [{"item_id": 5, "spend": 2.5}]
    scores = vista.Ranker(tmp_path / "ws").score(1, [2, 7], recent=recent)["scores"]
    assert scores["spend"] == pytest.approx([1, 3.5], abs=0.4)
    assert scores["label"] == pytest.approx([0, 1], abs=0.2)
