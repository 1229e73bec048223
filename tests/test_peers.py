import sys
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse

from benchmarks.quality import runs
from benchmarks.quality.peers import din, trees
from benchmarks.quality.peers.lists import Recommender, Settings, ease_weights, tune_and_list
from benchmarks.quality.peers.log import DAY, Earlier, Log, held_out
from benchmarks.quality.peers.reranker import Protocol, examples, rerank
from vista.data.columns import take
from vista.errors import VistaError


def shop(folder, labelled, test_seed=1):
    """60 days of log and 14 of test rows. User `u` likes the items `i` with `u % 8 == i % 8`."""

    def rows(seed, count, first, days, labelled):
        rng = np.random.default_rng(seed)
        user, item = rng.integers(40, size=count), rng.integers(80, size=count)
        time = (first + rng.integers(days, size=count)) * DAY
        columns = {"user_id": user, "item_id": item, "category": item % 8, "timestamp": time}
        liked = user % 8 == item % 8
        table = pa.table(columns | {"label": liked.astype(int)})
        return table if labelled else table.filter(liked).drop_columns("label")

    folder.mkdir(parents=True)
    pq.write_table(rows(0, 6000, 0, 60, labelled), folder / "train.parquet")
    pq.write_table(rows(test_seed, 1000, 60, 14, True), folder / "test.parquet")
    return runs.Benchmark(folder)


def test_ease_is_a_ridge_regression_of_each_item_on_the_others():
    seen = (np.random.default_rng(0).random((50, 12)) < 0.3).astype(float)
    weights = ease_weights(sparse.csr_array(seen), 3.0)
    for item in range(12):
        others = np.delete(seen, item, 1)
        ridge = np.linalg.solve(others.T @ others + 3 * np.eye(11), others.T @ seen[:, item])
        np.testing.assert_allclose(weights[:, item], np.insert(ridge, item, 0), atol=1e-5)


def test_own_frequency_fades_and_seen_items_can_be_left_out():
    item = np.array([3, 3, 3, 5, *range(20)])
    events = {"user_id": np.repeat([0, 1], [4, 20]), "item_id": item, "timestamp": np.arange(24)}
    model, user = Recommender(events, (2, 20), repeats=True), np.array([0])
    own = Settings(history=True, popularity=1e-6)
    assert list(model.lists(user, own)[0, :2]) == [3, 5]
    assert list(model.lists(user, replace(own, half_life_events=1))[0, :2]) == [5, 3]
    assert not {3, 5} & set(Recommender(events, (2, 20), repeats=False).lists(user, own)[0])


@pytest.mark.parametrize("steps", [None, 2])
def test_earlier_sums_match_a_loop(steps):
    rng = np.random.default_rng(0)
    (key, step), terms = rng.integers(6, size=(2, 90)), rng.random((90, 2))
    asked = rng.integers(8, size=(2, 40))
    expected = [
        terms[(key == own) & (step < now) & (step >= now - (steps or now))].sum(0)
        for own, now in asked.T
    ]
    np.testing.assert_allclose(Earlier(key, step, *asked).sums(terms, steps), expected, atol=1e-9)


def test_the_validation_cut_is_like_the_test_rows(tmp_path):
    events = Log.read(shop(tmp_path / "online-retail", False)).events
    assert (held_out(events) == (events["timestamp"] >= 46 * DAY)).all()
    events = Log.read(shop(tmp_path / "amazon-beauty", False)).events
    assert (held_out(events) == (np.diff(events["user_id"], append=-1) != 0)).all()
    events = Log.read(shop(tmp_path / "tafeng", False)).events
    user, time = events["user_id"], events["timestamp"]
    assert (held_out(events) == (time == [time[user == each].max() for each in user])).all()


@pytest.mark.parametrize("name", ["online-retail", "kuairand-pure", "movielens-small"])
def test_inputs_use_no_later_row_nor_their_own_label(tmp_path, name):
    log = Log.read(shop(tmp_path / name, True))
    step = log.events["step"].max() - 1
    rows = take(log.events, log.events["step"] == step)
    past = replace(log, events=take(log.events, log.events["step"] < step))
    flipped = rows | {"labels": 1 - rows["labels"]}
    for user, time in zip(rows["user_id"], rows["timestamp"], strict=True):
        assert (past.events["timestamp"][past.events["user_id"] == user] <= time).all()
    np.testing.assert_array_equal(trees.features(log, rows), trees.features(past, flipped))
    both = zip(din.Batches(log, rows, 50), din.Batches(past, flipped, 50), strict=True)
    for (_, items, mask), (_, past_items, past_mask) in both:
        assert mask.any()
        assert mask.equal(past_mask)
        assert all(items[column].equal(past_items[column]) for column in items)


@pytest.mark.parametrize("labelled", [False, True])
def test_lightgbm_learns_tastes(tmp_path, labelled):
    result = trees.tune_and_score(shop(tmp_path / "online-retail", labelled))
    assert result["tasks"]["label"]["auc"]["value"] > 0.95


def test_settings_do_not_depend_on_the_test_rows(tmp_path):
    one, other = (
        tune_and_list(shop(tmp_path / str(seed) / "online-retail", False, seed), "own-frequency")
        for seed in (1, 2)
    )
    assert (one["settings"], one["validation"]) == (other["settings"], other["validation"])
    assert one["ndcg"] != other["ndcg"]
    assert one["recall"] > 0.8


def test_the_reranker_lists_what_a_user_likes(tmp_path):
    benchmark = shop(tmp_path / "online-retail", False)
    assert rerank(benchmark)["recall"] > 0.8
    assert tune_and_list(benchmark, "popularity")["recall"] < 0.3


def test_the_rerankers_features_use_no_event_of_their_step_or_a_later_one(tmp_path):
    log = Log.read(shop(tmp_path / "online-retail", False))
    events, protocol = log.events, Protocol.of(log, repeats=True)
    step = events["step"].max() - 1
    items = np.where(events["step"] >= step, (events["item_id"] + 8) % 80, events["item_id"])
    (x, y, _), (other_x, other_y, _) = (
        examples(each, step, protocol) for each in (events, events | {"item_id": items})
    )
    np.testing.assert_array_equal(x, other_x)
    assert (y != other_y).any()


def test_din_says_how_to_install_fuxictr(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "model_zoo.LongCTR.DIN", None)
    with pytest.raises(VistaError, match="make benchmark"):
        din.tune_and_score(runs.Benchmark(tmp_path))
