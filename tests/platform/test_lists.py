"""Lists from the whole catalogue: their quality, their rules, and the files of them."""

import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from sklearn.metrics import ndcg_score

import vista
from tests.support import END, Lines, log, prepared, rich_log, train_and_summarize_here, write
from vista.errors import VistaError
from vista.platform.evaluate.lists import ndcg_and_recall
from vista.platform.evaluate.step import evaluate
from vista.platform.train.step import train
from vista.store.snapshots import index

USERS, ITEMS, NEW = 400, 300, 20
SETTINGS = {"data.item_features": ["colour", "price", "tags", "in_stock"], "data.item_vector": "v"}
SETTINGS |= {"train.epochs": 4, "model.dim": 32, "model.dropout": 0.1, "train.unknown_rate": 0.1}


def walks():
    """Each user moves up the items by one to three at a time, so none is more popular."""
    rng = np.random.default_rng(0)
    return (rng.integers(0, ITEMS, (USERS, 1)) + rng.integers(1, 4, (USERS, 21)).cumsum(1)) % ITEMS


def item_table(in_stock=1):
    """The last items are in no event. Each has the vector of the item 300 before it."""
    item = np.arange(ITEMS + NEW)
    angles = 2 * np.pi * item[:, None] / ITEMS * [1, 3, 7, 17]
    return {
        "item_id": item,
        "colour": np.array(["red", "green", "blue"])[item % 3],
        "price": item + 0.5,
        "tags": [[f"t{each % 7}", f"s{each % 2}"] for each in item],
        "in_stock": np.where(item % 10 == 0, in_stock, 1),
        "v": np.hstack([np.sin(angles), np.cos(angles)]).tolist(),
    }


@pytest.fixture(scope="module")
def shop(ray_cluster, tmp_path_factory):
    folder, (user, step) = tmp_path_factory.mktemp("shop"), np.divmod(np.arange(USERS * 20), 20)
    events = {"user_id": user, "item_id": walks()[:, :20].ravel()}
    file = write(folder / "log.parquet", events | {"timestamp": END + 3600 * step + user})
    table = {"data.item_table": write(folder / "items.parquet", item_table())}
    with pytest.MonkeyPatch.context() as patch:
        train_and_summarize_here(patch)
        vista.run(file, folder / "ws", settings=SETTINGS | table)
    return folder


@pytest.fixture(scope="module")
def ranker(shop):
    return vista.Ranker(shop / "ws")


def listed(ranker, user=7, **request):
    return [int(each) for each in ranker.recommend(user, **request)["item_ids"]]


def test_lists_find_the_next_item_far_more_often_than_popularity_does(shop, tmp_path):
    figures = vista.status(shop / "ws")["metrics"]["label"]
    assert figures["ndcg"] > 0.4 > 0.05 > figures["popular_ndcg"]

    users = write(tmp_path / "users.parquet", {"user_id": np.arange(USERS)[::-1]})
    assert vista.recommend(users, shop / "ws", tmp_path / "lists.parquet") == USERS
    lists = pq.read_table(tmp_path / "lists.parquet")
    assert lists["rank"].to_pylist() == [*range(1, 11)] * USERS
    items = lists["item_id"].cast(pa.int64()).to_numpy().reshape(USERS, 10)[::-1]
    assert (items == walks()[:, 20:]).any(1).mean() > 0.85
    assert not (items[:, :, None] == walks()[:, None, :20]).any()


def test_evaluate_repeats_the_trainers_list_metrics(quick, shop):
    stored = vista.status(shop / "ws")["metrics"]["label"]
    assert vista.evaluate(shop / "ws")["label"] == pytest.approx(stored, abs=1e-3)


def test_list_metrics_match_scikit_learn():
    rng = np.random.default_rng(0)
    relevant, scores = rng.random((50, 30)) < 0.3, rng.random((50, 30))
    best, (user, item) = np.argsort(-scores)[:, :10], np.nonzero(relevant)
    pairs = user << 32 | item + 1
    ndcg, recall = ndcg_and_recall(best + 1, pairs)
    assert ndcg.mean() == pytest.approx(ndcg_score(relevant, scores, k=10))
    hits = np.take_along_axis(relevant, best, 1)
    assert recall.mean() == pytest.approx((hits.sum(1) / relevant.sum(1)).mean())


def test_a_short_list_is_the_start_of_a_longer(ranker, trained):
    for own in (ranker, vista.Ranker(trained.root.url)):
        for user in (0, 7, 90, "nobody"):
            lists = [listed(own, user, top_k=top, timestamp=END + 86_400) for top in (3, 10, 100)]
            assert lists[:2] == [lists[2][:3], lists[2][:10]]


def test_a_list_has_the_scores_of_v1_score_best_first(ranker):
    reply = ranker.recommend(7, timestamp=END + 86_400)
    scores = reply["scores"]["label"]
    assert scores == sorted(scores, reverse=True)
    given = ranker.score(7, reply["item_ids"], timestamp=END + 86_400)
    assert given["scores"]["label"] == pytest.approx(scores, abs=1e-5)


def test_every_users_list_on_ray_is_that_of_a_request(shop, ranker, tmp_path):
    where = {"colour": "red"}
    assert vista.recommend(None, shop / "ws", tmp_path / "all.parquet", top=3, where=where) == USERS
    rows = pq.read_table(tmp_path / "all.parquet").to_pylist()
    assert {row["user_id"] for row in rows} == set(map(str, range(USERS)))
    own = [int(row["item_id"]) for row in rows if row["user_id"] == "7"]
    assert own == listed(ranker, top_k=3, where=where)


@pytest.mark.parametrize("user", [7, "nobody"])
def test_recent_events_lead_the_list(ranker, user):
    items = listed(ranker, user, recent=[{"item_id": each} for each in (146, 148, 150)], top_k=3)
    assert set(items) <= set(range(149, 157)) - {150}


def test_a_recent_event_at_the_requests_own_time_is_seen(ranker):
    (best,) = listed(ranker, top_k=1, timestamp=END + 86_400)
    recent = [{"item_id": best, "timestamp": END + 86_400}]
    assert best not in listed(ranker, recent=recent, timestamp=END + 86_400)


@pytest.mark.parametrize("text", ["user_id\n7\n3\n", "7\n3\n", "name,user_id\na,7\nb,3\n"])
def test_users_may_come_as_text_with_one_column(shop, ranker, tmp_path, text):
    (tmp_path / "users.csv").write_text(text)
    vista.recommend(tmp_path / "users.csv", shop / "ws", tmp_path / "out.parquet", top=1)
    found = pq.read_table(tmp_path / "out.parquet").to_pydict()
    assert found["user_id"] == ["7", "3"]
    assert found["item_id"] == [str(listed(ranker, user, top_k=1)[0]) for user in (7, 3)]


def test_short_lists_in_a_file_are_warned_of(shop, tmp_path):
    users = write(tmp_path / "users.parquet", {"user_id": [7]})
    with pytest.warns(UserWarning, match="1 lists are short"):
        vista.recommend(users, shop / "ws", tmp_path / "out.parquet", where={"price": 310.5})


def test_an_empty_list_among_full_ones_is_warned_of(shop, tmp_path):
    item = int(walks()[7, 0])
    other = int(np.flatnonzero((walks() != item).all(1))[0])
    users = write(tmp_path / "users.parquet", {"user_id": [7, other]})
    only = {"top": 1, "seen": "exclude", "where": {"price": item + 0.5}}
    with pytest.warns(UserWarning, match="1 of them are empty"):
        assert vista.recommend(users, shop / "ws", tmp_path / "out.parquet", **only) == 1


def test_an_unknown_user_gets_what_is_popular(trained):
    counts = np.bincount(rich_log()["item_id"])
    assert counts[listed(vista.Ranker(trained.root.url), "nobody")].mean() > 3 * counts.mean()


@pytest.mark.parametrize("user", [7, "nobody"])
@pytest.mark.parametrize(
    ("where", "passes"),
    [
        (None, lambda item: True),
        ({"colour": ["red", "mauve"]}, lambda item: item % 3 == 0),
        ({"colour": "blue", "tags": ["t0", "t1"]}, lambda item: item % 3 == 2 and item % 7 < 2),
        ({"price": {"min": 10, "max": 40.5}}, lambda item: 10 <= item <= 40),
        ({"price": [3.5, 8]}, lambda item: item == 3),
        ({"colour": "mauve"}, lambda item: False),
        ({"colour": []}, lambda item: False),
    ],
)
def test_a_long_list_holds_exactly_what_may_be_shown(ranker, user, where, passes):
    allowed = set(filter(passes, range(ITEMS + NEW))) - {12, 14}
    seen = set(walks()[7, :20]) if user == 7 else set()
    request = {"user": user, "top_k": 1000, "where": where, "exclude": [12, "14", "unknown"]}
    assert sorted(listed(ranker, **request)) == sorted(allowed - seen)
    assert sorted(listed(ranker, **request, seen="allow")) == sorted(allowed)
    short = listed(ranker, **request | {"top_k": 10})
    assert set(short) <= allowed - seen
    assert len(short) == min(len(allowed - seen), 10)


@pytest.mark.parametrize(
    ("request_", "field"),
    [
        ({"where": {"size": 1}}, "where.size"),
        ({"where": {"price": "dear"}}, "where.price"),
        ({"where": {"price": {"under": 3}}}, "where.price.under"),
        ({"where": {"colour": {"min": 1}}}, "where.colour"),
        ({"where": {"price": {"min": ""}}}, "where.price"),
        ({"where": {"colour": None}}, "where.colour"),
        ({"exclude": [1, None]}, r"exclude\[1\]"),
        ({"seen": "never"}, "seen"),
        ({"top_k": 1001}, "top_k"),
    ],
)
def test_a_bad_rule_is_named(ranker, request_, field):
    with pytest.raises(VistaError, match=f"^{field}: "):
        ranker.recommend(7, **request_)


def test_similar_items_are_neighbours_and_new_ones_are_placed_by_their_vectors(ranker):
    reply = ranker.similar(100, top_k=4, exclude=[101])
    assert set(map(int, reply["item_ids"])) <= set(range(94, 107)) - {100, 101}
    assert reply["scores"]["similarity"] == sorted(reply["scores"]["similarity"], reverse=True)
    near = [int(each) % ITEMS for each in ranker.similar(ITEMS + 10, top_k=4)["item_ids"]]
    assert set(near) <= set(range(4, 17))
    for last in (1, 6, 11):
        recent = [{"item_id": (last - back) % ITEMS} for back in (4, 2, 0)]
        best = listed(ranker, "nobody", recent=recent, where={"price": {"min": ITEMS}}, top_k=1)
        # The seed and the processor move it from two to six items ahead.
        assert 0 <= best[0] - ITEMS - last <= 8
    with pytest.raises(VistaError, match=r"item_id: .*neither"):
        ranker.similar("nothing")


def test_a_change_of_stock_reaches_filters_and_the_index_at_a_refresh(
    quick, shop, ranker, tmp_path, monkeypatch
):
    root = shutil.copytree(shop / "ws", tmp_path / "ws")
    table = write(tmp_path / "items.parquet", item_table(in_stock=0))
    vista.prepare(shop / "log.parquet", root, settings={"data.item_table": table})
    vista.summarize(root)
    exact = vista.Ranker(root)
    assert listed(ranker, where={"in_stock": False}) == []
    assert {each % 10 for each in listed(exact, where={"in_stock": False})} == {0}

    monkeypatch.setattr(index, "EXACT_UP_TO", 100)
    vista.summarize(root)
    (file,) = root.glob("snapshots/*/items.faiss")
    indexed = vista.Ranker(root)
    for where in (None, {"in_stock": 1}):
        request = {"where": where, "timestamp": END + 86_400}
        assert listed(indexed, **request) == listed(exact, **request)
    file.write_bytes(file.read_bytes()[:-1])
    with pytest.raises(VistaError, match=f"{file} is damaged"):
        vista.Ranker(root)


def test_where_users_repeat_lists_may_too(trained):
    ranker = vista.Ranker(trained.root.url)
    usual, allowed, new = (listed(ranker, 0, seen=each) for each in (None, "allow", "exclude"))
    assert usual == allowed != new


def test_lists_that_do_not_beat_a_baseline_are_warned_of(quick, workspace):
    prepared(workspace, log(3000, 300, 500).drop_columns("label"))
    config, said = workspace.config(None, ["train.max_steps=1", "model.trends=false"]), Lines()
    train(workspace, config, said)
    assert "lists are worse than the best baseline" in said.text


def test_a_model_that_keeps_no_events_says_that_it_cannot_leave_them_out(quick, tmp_path):
    settings = {"model.seen_events": 0, "model.recent": 0, "train.max_steps": 1}
    vista.run(write(tmp_path / "log.parquet", log(600)), tmp_path / "ws", settings=settings)
    ranker = vista.Ranker(tmp_path / "ws")
    with pytest.raises(VistaError, match="seen: this model keeps no seen items"):
        ranker.recommend(1, seen="exclude")
    assert len(listed(ranker, "nobody", recent=[{"item_id": "new"}], top_k=25)) == 25


def test_a_retriever_that_diverges_publishes_nothing(quick, workspace):
    prepared(workspace, log(1500).drop_columns("label"))
    with pytest.raises(VistaError, match="not finite"):
        train(workspace, workspace.config(None, ["train.learning_rate=1e30"]))


@pytest.mark.slow
def test_short_lived_items_are_validated_as_they_are_served(quick, workspace):
    """An item lives for eight hours and its labels are all alike, which only a refresh shows."""
    rng, time = np.random.default_rng(0), np.arange(12_000) * 120
    item = time // 3600 - rng.integers(0, 8, len(time))
    events = {"user_id": rng.integers(0, 50, len(time)), "item_id": item, "timestamp": END + time}
    # The log begins with reads alone.
    prepared(workspace, events | {"label": (rng.random(500) < 0.5)[item] | (time < 3 * 86_400)})
    model = train(workspace, workspace.config(None, ["train.epochs=4"]), said := Lines())
    assert "The first 18% of the log has no negatives" in said.text
    assert model.holdout.refresh == 2 * 3600 * 10**6
    assert 0 <= model.labelled_since / 10**6 - END - 3 * 86_400 < 3600
    assert model.metrics["label"].auc > 0.85
    assert evaluate(workspace, workspace.config())["label"].auc == pytest.approx(
        model.metrics["label"].auc, abs=1e-3
    )


def test_hashed_items_make_no_lists(quick, tmp_path):
    settings = {"data.hash_rows": {"item_id": 50}, "train.max_steps": 1}
    with pytest.warns(UserWarning, match="Hashed|popularity"):
        vista.run(write(tmp_path / "log.parquet", log(600)), tmp_path / "ws", settings=settings)
    with pytest.raises(VistaError, match=r"data\.hash_rows keeps no item ids"):
        vista.Ranker(tmp_path / "ws").recommend(1)
