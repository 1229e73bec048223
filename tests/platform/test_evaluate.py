"""Judging lists and scores: on a file, and live. Expected values come from pandas."""

import json
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import vista
from benchmarks.tastes import rounds_of
from tests.support import SIZES, Lines, copy_of, endpoint, later_events, prepared, until, write
from vista.cli.main import app
from vista.platform.admin.forget import forget
from vista.platform.admin.rollback import rollback
from vista.platform.batch_summarize.step import summarize
from vista.platform.evaluate import files, live
from vista.platform.schedule import run_once
from vista.platform.serve.service import Service
from vista.store.live import Live
from vista.store.models.manifests import ModelManifest

pytestmark = pytest.mark.usefixtures("here")
PAIR = ["user_id", "item_id"]
BRIEF = {"train.max_steps": 1, "model.dim": 16}


def later(first=20, stop=21, taste=0):
    return rounds_of(first, stop, *SIZES, taste).to_pandas()


def by_user(events, lists):
    """Each user's NDCG and recall."""
    wanted = events[PAIR].astype(str).drop_duplicates()
    hits, gains = (
        lists.astype(dict.fromkeys(PAIR, str)).merge(wanted),
        1 / np.log2(np.arange(2, 12)),
    )
    sizes = wanted.groupby("user_id").size()
    found = hits.assign(gain=gains[hits["rank"] - 1]).groupby("user_id")["gain"]
    best = sizes.map(lambda size: gains[:size].sum())
    return (found.sum() / best).fillna(0), (found.size() / sizes).fillna(0)


def lists_for(workspace, events):
    asked = events.groupby("user_id", as_index=False)["timestamp"].min()
    return vista.recommend(asked, workspace.root.url)


def ranked(scores):
    """The top tens of a table with a score for each pair."""
    best = scores.sort_values("score", ascending=False).groupby("user_id").head(10)
    return best.assign(rank=best.groupby("user_id").cumcount() + 1)


def test_a_file_of_the_logs_own_shape_gets_the_figures_of_the_served_lists(tastes, monkeypatch):
    monkeypatch.setattr(files, "PART_ROWS", 100)
    events, log = later(), later(0, 20)
    events.loc[:20, "item_id"] = 9000 + np.arange(21) % 3
    stranger = events[:3].assign(user_id=9999)
    found = vista.evaluate(tastes.root.url, rows=pd.concat([stranger, events]))["label"]
    ndcg, recall = by_user(events, lists := lists_for(tastes, events))
    coverage = lists["item_id"].nunique() / log["item_id"].nunique()
    expected = {"ndcg": ndcg.mean(), "recall": recall.mean(), "coverage": coverage}
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    assert (found["users"], found["rows"], found["auc"]) == (len(ndcg), len(events) + 3, None)
    assert all(value is None or isinstance(value, int | float) for value in found.values())

    repeated = events.merge(log[PAIR].drop_duplicates(), how="left", indicator=True)["_merge"]
    long = events["user_id"].map(log.groupby("user_id").size()) >= 20
    groups = {"repeat_items": repeated == "both", "new_items": repeated != "both"}
    for group, chosen in (groups | {"history_20-99": long}).items():
        assert found[f"{group}/ndcg"] == pytest.approx(by_user(events[chosen], lists)[0].mean())


def test_the_baselines_list_what_their_settings_say(tastes, tmp_path):
    workspace, events, log = copy_of(tastes, tmp_path), later(), later(0, 20)
    trained = ModelManifest.read(folder := workspace.require("models"))
    chosen, popularity = trained.baselines["horizon"], "all users' events at a half-life of 12 h"
    assert list(chosen) == ["popular", "own_frequency", "follows"]
    own = {"signal": "the user's events at a half-life of 8 events or baskets", "share": 0.3}
    chosen["popular"] = chosen["popular"].model_copy(update={"signal": popularity})
    chosen["own_frequency"] = chosen["popular"].model_copy(update=own | {"popularity": popularity})
    trained.baselines["next"] = chosen
    trained.write(folder)
    found = vista.evaluate(workspace.root.url, rows=events)["label"]

    age = log["timestamp"].max() - log["timestamp"]
    popular = (0.5 ** (age / 43_200)).groupby(log["item_id"]).sum()
    pairs = pd.MultiIndex.from_product([events["user_id"].unique(), popular.index], names=PAIR)
    scores = pairs.to_frame().assign(
        score=(popular / popular.max())[pairs.get_level_values(1)].array
    )
    back = log.groupby("user_id").cumcount(ascending=False)
    counts = log.assign(count=0.5 ** (back / 8)).groupby(PAIR)["count"].sum()
    counts = (counts / counts.groupby("user_id").transform("max")).reindex(pairs, fill_value=0)
    for name, score in (("popular", scores.score), ("own_frequency", counts + 0.3 * scores.score)):
        lists = ranked(scores.assign(score=score).reset_index(drop=True))
        assert found[f"{name}_ndcg"] == pytest.approx(by_user(events, lists)[0].mean(), abs=1e-3)
    # Only what follows, of these two, can tell a user's genre.
    assert found["follows_ndcg"] > 3 * found["popular_ndcg"]


def test_another_systems_lists_stand_beside_ours_with_a_paired_interval(tastes, tmp_path):
    events = later()
    events.loc[:20, "item_id"] = 9000
    ours = lists_for(tastes, events)
    theirs = ours.assign(rank=11 - ours["rank"]).query("user_id != user_id.iloc[0]")
    theirs.loc[theirs["rank"] == 1, "item_id"] = "9000"
    with pytest.warns(UserWarning, match="1 users have no given list"):
        found = vista.evaluate(tastes.root.url, rows=events, lists=theirs)["label"]
    mine, other = (by_user(events, each)[0] for each in (ours, theirs))
    interval = stats.ttest_rel(mine, other).confidence_interval()
    assert found["given_ndcg"] == pytest.approx(other.mean())
    assert (found["given_lead_low"], found["given_lead_high"]) == pytest.approx(interval, abs=1e-5)

    events.to_csv(file := tmp_path / "later.csv", index=False)
    ours.to_csv(tmp_path / "same.csv", index=False)
    words = ["evaluate", str(file), "-w", tastes.root.url, "--lists", str(tmp_path / "same.csv")]
    said = CliRunner().invoke(app, words, catch_exceptions=False).output
    assert "lists tie with the given lists" in said
    assert f"Judged model {tastes.require('models').name}, in snapshot" in said


@pytest.mark.parametrize(
    ("change", "error"),
    [
        (lambda lists: lists.assign(rank=lists["rank"] - 1), "the best is 1"),
        (lambda lists: lists.assign(item_id="7"), "has the item_id 7 twice"),
        (lambda lists: pd.concat([lists, lists.assign(item_id="x")]), "has the rank .* twice"),
        (lambda lists: lists.drop(columns="rank"), 'no column "rank"'),
    ],
)
def test_faulty_lists_are_refused(tastes, change, error):
    events = later()[:20]
    with pytest.raises(vista.VistaError, match=error):
        vista.evaluate(tastes.root.url, rows=events, lists=change(lists_for(tastes, events)))


def test_events_that_the_snapshot_has_seen_are_warned_of(tastes):
    with pytest.warns(UserWarning, match=f"{SIZES[0]} rows are no later"):
        vista.evaluate(tastes.root.url, rows=later(19, 20))
    with pytest.raises(vista.VistaError, match="name those too"):
        vista.evaluate(tastes.root.url, lists=later())


@pytest.mark.slow
def test_a_large_file_is_judged_on_ray_with_the_same_figures(trained, tmp_path, monkeypatch):
    events = later_events(3000)
    lists = lists_for(trained, events.to_pandas())
    small = vista.evaluate(trained.root.url, rows=events, lists=lists)
    monkeypatch.setattr(files, "SMALL_FILE", 0)
    monkeypatch.setattr(files, "PART_ROWS", 500)
    monkeypatch.setattr(files._PartJudge, "__call__", None)  # In this process alone.
    for task, found in vista.evaluate(trained.root.url, rows=events, lists=lists).items():
        assert found == pytest.approx(small[task], abs=1e-4)


def a_round(workspace, events, name):
    prepared(workspace, events, name=name)
    run_once(workspace, workspace.config(), said := Lines())
    return said.text


def test_a_round_judges_the_served_snapshot_as_evaluate_does(copy):
    events = later_events(1500)
    events = events.set_column(1, "item_id", [np.where(np.arange(1500) % 9, events[1], 7777)])
    expected, served = vista.evaluate(copy.root.url, rows=events), copy.require("snapshots")
    assert vista.status(copy.root.url)["live"] is None
    prepared(copy, later_events(40, day=-60, seed=3), name="late")
    assert "Live, model" in a_round(copy, events, "new")
    found = vista.status(copy.root.url)["live"]
    assert (found["events"], found["snapshot_id"], found["alarms"]) == (1500, served.name, [])
    for name in ("users", "ndcg", "popular_ndcg", "own_frequency_ndcg", "follows_lead_low"):
        assert found[name] == pytest.approx(expected["label"][name], abs=1e-6)
    assert found["ne"] == pytest.approx({task: expected[task]["ne"] for task in expected}, 1e-4)

    run_once(copy, copy.config())
    assert len(Live.of(copy).rounds) == 1
    with closing(Service(copy, copy.config(None, ["serve.poll_seconds=0.05"]))) as service:
        gauge = f'vista_live_ndcg{{replica="0",system="model"}} {found["ndcg"]}'
        until(lambda: gauge.encode() in service.metrics.page())
        assert b'vista_live_alarms{replica="0"} 0.0' in service.metrics.page()
        a_round(copy, later_events(30, day=1), "next")
        until(lambda: b'vista_live_events{replica="0"} 30.0' in service.metrics.page())


def test_the_round_after_tastes_change_says_so(tastes, tmp_path):
    workspace = copy_of(tastes, tmp_path)
    for at in range(20, 24):
        said = a_round(workspace, rounds_of(at, at + 1, *SIZES, taste=int(at == 23)), at)
        assert ("Alarm: In the last round, NDCG@10 fell" in said) == (at == 23)
    words = ["status", "-w", workspace.root.url]
    assert "Alarm: " in CliRunner().invoke(app, words).output
    assert json.loads(CliRunner().invoke(app, [*words, "--json"]).output)["live"]["alarms"]


def test_the_sample_is_bounded_and_holds_nothing_of_any_user(tastes, tmp_path, monkeypatch):
    monkeypatch.setattr(live, "USERS", 25)
    workspace, name = copy_of(tastes, tmp_path), "someone-to-forget"
    for at in (20, 21):
        events = later(at, at + 1).astype({"user_id": str})
        events.loc[:9, "user_id"] = name
        a_round(workspace, events.to_dict("list"), at)
    assert 23 < Live.of(workspace).rounds[-1].lists["model"].ndcg.users <= 25
    assert name not in (workspace.root / "live.json").read_bytes().decode()
    forget([name], workspace, workspace.config())
    stored = [file for file in Path(workspace.root.path).rglob("*") if file.is_file()]
    assert [file for file in stored if name.encode() in file.read_bytes()] == []


def test_a_held_snapshot_is_judged_on_each_rounds_own_events(tastes, tmp_path):
    workspace = copy_of(tastes, tmp_path)
    summarize(workspace, workspace.config())
    held = rollback(workspace, workspace.config())
    for at in (20, 21):
        a_round(workspace, rounds_of(at, at + 1, *SIZES), at)
    rounds = Live.of(workspace).rounds
    assert [(each.snapshot_id, each.events) for each in rounds] == [(held, SIZES[0])] * 2


def test_a_refresh_goes_on_if_the_served_snapshot_cannot_be_judged(tastes, tmp_path):
    workspace, said = copy_of(tastes, tmp_path), Lines()
    (workspace.require("snapshots") / "items.safetensors").write_bytes(b"damaged")
    prepared(workspace, rounds_of(20, 21, *SIZES))
    summarize(workspace, workspace.config(), said, full=True)
    assert "Published snapshot" in said.text
    assert "Live quality was not measured" in said.text


def test_a_server_counts_its_empty_and_short_lists(tastes):
    with endpoint(tastes) as client:
        for left in (0, 0, 0, 4, 4, 50):
            client.post("/v1/recommend", json={"user_id": 1, "exclude": list(range(left, 200))})
        metrics = client.get("/metrics").text
    for length, count in (("empty", 3), ("short", 2), ("full", 1)):
        assert f'vista_lists_total{{length="{length}",replica="0"}} {count}.0' in metrics


def test_empty_and_short_lists_are_counted(workspace, tmp_path):
    """Of 12 items, no list may repeat one. Users have had 1, 5 or all of them."""
    had = [1] * 30 + [5] * 20 + [12] * 10
    user = np.repeat(np.arange(60), had)
    step = np.arange(len(user)) - user.searchsorted(user)
    events = {"user_id": user, "item_id": (user + step) % 12, "timestamp": step}
    vista.run(write(tmp_path / "log.parquet", events), workspace.root.url, settings=BRIEF)
    new = {"user_id": range(60), "item_id": [99] * 60, "timestamp": [50] * 60}
    assert "10 empty and 20 short lists" in a_round(workspace, new, "new")
