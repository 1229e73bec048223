"""Funnels, objectives and numeric tasks, from a log to its scores."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import vista
from tests.data.logs.shop import impressions
from tests.funnels import DAYS, START, funnel_logs, groups_of, scores_of, split_up
from tests.support import Lines, prepared
from vista.errors import VistaError
from vista.platform.analysis.report.step import report
from vista.platform.prepare.step import prepare
from vista.platform.train.step import open_run, train
from vista.store.prepared.dataset import Dataset
from vista.store.versioning.workspace import Workspace

pytestmark = pytest.mark.usefixtures("here", "few_lists")
LOG, _ = funnel_logs(steps=3, longest_delay=86_400, impressions=6000)
QUICK = {"train.epochs": 3, "train.batch_size": 128, "model.dim": 16}


@pytest.mark.slow
def test_a_funnel_in_three_files_scores_as_its_users_behave(tmp_path):
    scores = scores_of(tmp_path, split_up(LOG), *(f"{k}={v}" for k, v in QUICK.items()))
    for name, group in groups_of(LOG).items():
        cart = 0.6 if name.startswith("on") else 0.05
        assert scores["cart"][group].mean() == pytest.approx(cart, abs=0.08)
        assert scores["buy"][group].mean() == pytest.approx(cart / 2, abs=0.08)

    def cart_scores(carted):
        """After a new user viewed 40 items, each at the same time as any cart of it."""
        when, steps = START + DAYS * 86_400, {"view": range(40), "cart": carted}
        recent = [
            {"item_id": item, "event": step, "timestamp": when + item}
            for step, items in steps.items()
            for item in items
        ]
        reply = ranker.score("new", [37, 41, 42], recent=recent, timestamp=when + 100)
        return reply["scores"]["cart"]

    ranker = vista.Ranker(tmp_path / "ws")
    (just_viewed, alike, _), (_, like_the_carted, other) = map(cart_scores, ((), range(1, 40, 4)))
    assert just_viewed < alike + 0.05
    assert like_the_carted > max(1.15 * alike, 1.4 * other)
    figures = vista.evaluate(tmp_path / "ws", rows=LOG)["cart"]
    assert figures["rows"] == len(LOG.filter(pc.field("event") == "view"))


def test_an_action_in_a_later_kafka_message_is_credited(workspace, kafka):
    def carts():
        dataset = Dataset.open(workspace.require("data"))
        targets = dataset.read(range(len(dataset.manifest.buckets))).targets.columns
        return len(targets["time"]), targets["label:cart"].sum()

    said, topic = Lines(), kafka.topic()
    prepared(workspace, funnel_logs(2, 1, 500)[0], *kafka.settings, progress=said)
    assert "credited" in said.text
    before, view = carts(), {"user_id": "new", "item_id": 1, "category": 1, "event": "view"}
    for row, added in (({"timestamp": START}, 0), ({"timestamp": START + 1, "event": "cart"}, 1)):
        kafka.send(topic, [view | row])
        prepare([topic], workspace, workspace.config())
        assert carts() == (before[0] + 1, before[1] + added)


def test_dislikes_count_against_an_item_and_a_request_may_weigh_the_tasks(workspace):
    log, responds = impressions(3000, users=60, items=100)
    off = log["user_id"] % 4 != log["item_id"] % 4
    event = np.where(
        responds, "like", np.where(off & (np.arange(3000) % 3 == 0), "dislike", "view")
    )
    prepared(workspace, log | {"event": event, "category": log["item_id"] % 4})
    said, root = Lines(), workspace.root.url
    train(workspace, workspace.config(None, list(QUICK.items())), said)
    assert "data.objective={like: 1, dislike: -1}" in said.text
    vista.summarize(root)

    def on_taste(**options):
        lists = vista.recommend(pa.table({"user_id": range(60)}), root, top=5, **options)
        user, item = (lists[name].cast(pa.int64()).to_numpy() for name in ("user_id", "item_id"))
        return np.mean(user % 4 == item % 4)

    assert on_taste() > 0.9
    assert on_taste(objective={"dislike": 1}) == on_taste(
        settings={"data.objective": {"dislike": 1}}
    )
    reply = vista.Ranker(root).score(0, range(40), top_k=40, objective={"like": 1, "dislike": 9})
    values = np.array(reply["scores"]["like"]) + 9 * np.array(reply["scores"]["dislike"])
    assert (np.diff(values) <= 1e-6).all()
    assert reply["item_ids"][0] % 4 != 0
    with pytest.raises(VistaError, match='objective: "buy" is no task'):
        vista.Ranker(root).recommend(0, objective={"buy": 1})


def test_numeric_tasks_predict_their_means(tmp_path):
    log, responds = impressions(4000, users=60, items=100)
    rng = np.random.default_rng(0)
    log |= {"watch": responds * rng.lognormal(3, 0.5, 4000), "rating": 2 + 3 * responds}
    settings = {"data.tasks": ["watch", "rating"], "data.kinds": {"rating": "numeric"}}
    table = pa.table(log | {"category": log["item_id"] % 4})
    metrics = vista.run(table, tmp_path, settings=settings | QUICK | {"train.epochs": 8})
    assert all(each["ne"] < 0.85 and each["mae"] < each["rmse"] for each in metrics.values())
    assert vista.evaluate(tmp_path)["watch"] == pytest.approx(metrics["watch"], abs=1e-3)
    user, item = np.divmod(np.setdiff1d(range(6000), 100 * log["user_id"] + log["item_id"]), 100)
    scores = vista.score(pa.table({"user_id": user, "item_id": item}), tmp_path)
    for task in ("watch", "rating"):
        values, liked = scores[f"score_{task}"].to_numpy(), log["user_id"] % 4 == log["item_id"] % 4
        means = [values[(user % 4 == item % 4) == each].mean() for each in (True, False)]
        high, low = log[task][liked].mean(), log[task][~liked].mean()
        assert means == pytest.approx([high, low], abs=(high - low) / 3)

    def lead_after(**labels):
        """Of the other items in the recent ones' category, over the rest."""
        recent, items = [{"item_id": item, **labels} for item in range(0, 40, 4)], range(40, 100)
        reply = vista.Ranker(tmp_path).score("new", list(items), recent=recent)
        by_category = np.reshape(reply["scores"]["watch"], (-1, 4))
        return by_category[:, 0].mean() / by_category[:, 1:].mean()

    assert lead_after(watch=30.5, rating=5) > 1.2 * lead_after(watch=0, rating=2)
    workspace = Workspace.at(tmp_path)
    report(workspace, str(tmp_path / "report.html"), workspace.config())
    assert "RMSE" in (tmp_path / "report.html").read_text()


def test_held_out_rows_with_no_positive_are_warned_of(workspace):
    log, responds = impressions()
    dataset, said = prepared(workspace, log | {"label": responds & (np.arange(600) < 500)}), Lines()
    open_run(workspace, dataset, workspace.config(), said)
    assert "no held-out row is positive" in said.text
