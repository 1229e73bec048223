import numpy as np
import pyarrow as pa
import pytest
import torch

from tests.support import END, Lines, later_events, prepared, stored_weights, write
from vista.data.schema import APPEND, TIME
from vista.platform.admin.status import status
from vista.platform.batch_summarize.step import summarize
from vista.platform.cluster.world import World
from vista.platform.evaluate.files import evaluate_rows
from vista.platform.train.feed import Feed
from vista.platform.train.online import train_online
from vista.platform.train.step import open_run
from vista.store.models.manifests import ModelManifest, Position, RunManifest
from vista.store.models.weights import Shard, load_shards, write_weights
from vista.store.prepared.dataset import Dataset

pytestmark = pytest.mark.usefixtures("quick", "few_lists")


def with_new_items(table):
    """Everyone likes item 900 and nobody 901."""
    item, label = table["item_id"].to_numpy().copy(), table["label"].to_numpy().copy()
    item[::4], item[1::4], label[::4], label[1::4] = 900, 901, 1, 0
    return table.set_column(1, "item_id", pa.array(item)).set_column(4, "label", pa.array(label))


def test_the_model_learns_new_ids_from_only_the_new_events(copy, tmp_path):
    parent, said = copy.current("models"), Lines()
    late = later_events(3, day=-60, seed=5)
    prepared(copy, pa.concat_tables([late, with_new_items(later_events(3000))]), name="new")
    model = train_online(
        copy, copy.config(None, ["train.batch_size=64", "online.margin=0.05"]), said
    )
    assert "on 3,003 new events" in said.text
    assert model.rows["item_id"] == ModelManifest.read(parent).rows["item_id"] + 2

    run, dataset = RunManifest.read(copy.current("runs")), Dataset.open(copy.current("data"))
    feed = Feed(dataset, run, World(), model.inputs)
    targets = feed.sample().histories.targets.columns
    examples = [step.batch.examples for step in feed.epoch(Position())]
    rows = np.concatenate(
        [np.arange(a, b) for e in examples for a, b in zip(e.first, e.stop, strict=True)]
    )
    expected = (targets[APPEND] == 1) & (targets[TIME] < run.holdout.since)
    assert sorted(rows) == np.flatnonzero(expected).tolist()
    assert (targets[TIME][rows] < (END - 86_400) * 10**6).sum() == 3
    assert model.metrics["label"].rows == 601
    change = model.comparison.changes["NE of label"]
    assert change.before + change.difference.mean == pytest.approx(model.metrics["label"].ne, 1e-4)
    assert change.difference.mean < -0.01
    items = stored_weights(copy.current("models"))["item_id"]
    assert torch.pdist(items[[0, -2, -1]]).min() > 0.1

    summarize(copy, copy.config())
    rows = write(
        tmp_path / "rows.parquet",
        with_new_items(later_events(400, 1, seed=9)).take(
            np.arange(400).reshape(-1, 4)[:, :2].ravel()
        ),
    )
    assert evaluate_rows([rows], copy, copy.config())["label"].auc > 0.9
    assert train_online(copy, copy.config(), said) is None
    assert "0 events are new" in said.text

    # What was held out is learned in the next run.
    dataset = prepared(copy, later_events(1000, day=2), name="next")
    train_online(copy, copy.config())
    histories = dataset.read(range(4))
    assert RunManifest.read(copy.current("runs")).holdout.new(histories).sum() == 1601


def test_online_training_waits_for_a_full_run(copy):
    dataset, said = prepared(copy, later_events(1200), name="new"), Lines()
    full = open_run(copy, dataset, copy.config())
    assert train_online(copy, copy.config(), said) is None
    assert ("under way" in said.text, copy.current("runs")) == (True, full)


def test_a_model_that_is_worse_on_the_newest_events_is_not_promoted(copy):
    parent, table = copy.current("models"), later_events(3000)
    label = table["label"].to_numpy().copy()
    label[:2400] = 1 - label[:2400]
    prepared(copy, table.set_column(4, "label", pa.array(label)), name="wrong")
    config = copy.config(None, ["online.rate=8", "train.batch_size=64"])
    assert train_online(copy, config) is None
    assert copy.versions("models") == [copy.current("models")] == [parent]
    assert status(copy)["not_promoted"].startswith("NE of label would go from")


def test_a_continued_run_starts_as_the_published_model(copy):
    parent = copy.current("models")
    prepared(copy, with_new_items(later_events(1200)), name="new")
    train_online(copy, copy.config(None, ["online.rate=1e-12"]))
    old, new = (stored_weights(each) for each in (parent, copy.current("models")))
    assert copy.current("models") != parent
    items = old["item_id"]
    torch.testing.assert_close(new, old | {"item_id": torch.cat([items, items[:1], items[:1]])})


def test_tables_load_into_pieces_of_any_other_cut(copy):
    folder, whole, squares = copy.current("models"), torch.randn(10, 8), torch.rand(10)
    stored = [Shard("t", 0, 0, whole[:3], squares[:3]), Shard("t", 3, 0, whole[3:], squares[3:])]
    weights = {"published": write_weights(folder / "published", 0, None, stored)}
    ModelManifest.read(folder).model_copy(update={"weights": weights}).write(folder)
    shard = Shard("t", 2, 4, torch.zeros(11, 4), torch.zeros(11))
    load_shards(folder, [shard])
    assert torch.equal(shard.values, torch.cat([whole[2:, 4:], torch.zeros(3, 4)]))
    assert torch.equal(shard.squares, torch.cat([squares[2:], torch.zeros(3)]))
