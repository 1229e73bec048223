"""Wrong clocks, huge values, duplicates and users who are not one person."""

import re

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vista
from tests.support import DAY, START, Lines, days_of, joined, told, train_here, used, write
from vista.data.columns import take
from vista.data.health.clock import Clock, Times
from vista.data.tasks import Tasks
from vista.data.tasks.kinds import Rating
from vista.data.tasks.scale import Scale
from vista.errors import VistaError
from vista.platform.batch_summarize.step import summarize
from vista.platform.prepare.inspect import inspect
from vista.platform.prepare.step import prepare
from vista.platform.train.online import train_online
from vista.platform.train.step import open_run
from vista.store.models.manifests import RunManifest
from vista.store.versioning.workspace import Workspace

pytestmark = pytest.mark.usefixtures("here", "brief_validation")
YEAR_2099 = 4_070_908_800
BRIEF = "train.max_steps=40", "model.dim=16"


def at(times, user=0, item=1):
    times = np.atleast_1d(times)
    return {
        "user_id": np.asarray(user) + 0 * times,
        "item_id": item + 0 * times,
        "timestamp": times,
    }


def clock(dataset):
    return dataset.manifest.newest_time // 10**6


def plan(workspace, dataset):
    return RunManifest.read(open_run(workspace, dataset, workspace.config()))


@pytest.mark.parametrize(
    "strays",
    [
        at(YEAR_2099 + np.arange(60)),
        at(START + 70 * DAY),
        at(START + DAY * np.arange(50, 350, 25), user=np.arange(12)),
        at(946_684_800),
    ],
    ids=["one user in 2099", "a month ahead", "many users", "in 2000"],
)
def test_stray_dates_are_named_and_change_neither_the_clock_nor_the_recipe(tmp_path, strays):
    log, (ours, theirs) = days_of(0, 40), (Workspace.at(tmp_path / name) for name in "ab")
    (dataset, said), (control, _) = told(ours, joined(log, strays)), told(theirs, log)
    (warning,) = said.warnings
    assert re.match(f'{len(strays["timestamp"])} event.*"timestamp".*keep_outliers', warning)
    assert clock(dataset) == log["timestamp"][-1]
    assert sorted(used(dataset)["time"]) == sorted(used(control)["time"])
    assert plan(ours, dataset).holdout == plan(theirs, control).holdout

    kept, said = told(ours, joined(log, strays), "data.keep_outliers=[times]")
    assert (len(used(kept)["time"]), said.warnings) == (2400 + len(strays["timestamp"]), [])


def test_the_clock_follows_many_users_across_a_gap_and_a_few_only_once_others_join(workspace):
    told(workspace, days_of(0, 40))
    dataset, said = told(workspace, resumed := days_of(100, 101), name="resumed")
    assert (clock(dataset), said.warnings) == (resumed["timestamp"][-1], [])
    for day, users in enumerate([[0], [0], [0], [1, 2, 3, 4], [5, 6, 7, 8]], 130):
        dataset, said = told(workspace, at([START + day * DAY] * len(users), users), name=day)
        assert (clock(dataset), "clock waits" in said.text) == (resumed["timestamp"][-1], True)
        assert START + day * DAY in used(dataset)["time"] // 10**6
    assert clock(told(workspace, at(START + 135 * DAY, 9), name=135)[0]) == START + 134 * DAY


@given(
    seed=st.integers(0, 1000),
    days=st.sampled_from([20, 100, 1000]),
    ahead=st.sampled_from([-9000, 0.2, 1, 40]),
    spread=st.sampled_from([0, 0.001, 1]),
    users=st.sampled_from([1, 4, 200]),
    later=st.booleans(),
    outage=st.booleans(),
)
@settings(max_examples=200)
def test_a_few_wrong_clocks_move_no_clock_and_an_outage_stops_none(
    seed, days, ahead, spread, users, later, outage
):
    rng, log = np.random.default_rng(seed), days_of(0, days, 6000 / days, seed=seed)
    day = (log["timestamp"] - START) / DAY / days
    log = take(log, ~(outage & (day > 0.96) & (day < 0.985)))
    offsets = max(ahead * days, -9000) + spread * days * rng.random(30)
    strays = at(START + (DAY * (days + offsets)).astype(int), rng.integers(0, users, 30))
    parts = [take(log, slice(-80)), take(log, slice(-80, None))] if later else [log]
    past = []
    for part in (*parts[:-1], joined(parts[-1], strays)):
        times = Times.of(part["timestamp"] * 10**6, part["user_id"], 1 << 14)
        past.append((Clock.after(times, past), times.events))
    assert past[-1][0].now == log["timestamp"][-1] * 10**6
    assert START - 4000 * DAY < past[-1][0].earliest // 10**6 < START


@given(st.lists(st.integers(-(2**61), 2**61) | st.integers(0, 9), min_size=1), st.integers(1, 20))
def test_a_sample_of_times_is_what_sorting_them_all_would_give(values, size):
    time = np.array(values, np.int64).repeat(50)
    times = Times.of(time, np.arange(len(time)), size)
    assert times.time.tolist() == np.sort(time)[times.weight.cumsum() - 1].tolist()
    assert times.time.tolist() == time[times.user].tolist()


def test_the_clock_recovers_from_a_share_of_a_file(workspace):
    dataset, _ = told(workspace, joined(days_of(0, 40), days_of(70, 75)))
    assert clock(dataset) > START + 74 * DAY
    for day in (40, 43):
        dataset, _ = told(workspace, newest := days_of(day, day + 3), name=day)
    assert clock(dataset) == newest["timestamp"][-1]


def test_the_clock_recovers_from_a_whole_batch_but_not_for_a_backfill(workspace):
    told(workspace, days_of(10, 40))
    wrong, _ = told(workspace, days_of(400, 401), name="wrong")
    for day in (0, 5):
        assert clock(told(workspace, days_of(day, day + 5), name=day)[0]) == clock(wrong)
    told(workspace, days_of(40, 41), name=40)
    dataset, _ = told(workspace, newest := days_of(41, 42), name=41)
    assert clock(dataset) * 10**6 == newest["timestamp"][-1] * 10**6 == used(dataset)["time"].max()


def test_an_event_from_ahead_blocks_no_online_run_and_fixes_no_feature(workspace):
    log = joined(days_of(0, 40), at(START + 70 * DAY))
    category = np.append(np.full(2400, "usual"), "stray")
    dataset, _ = told(workspace, log | {"category": category}, *BRIEF)
    assert len(set(dataset.catalog.items["feature:category"][1:])) == 1
    train_here(workspace)
    told(workspace, days_of(40, 60) | {"category": np.full(1200, "new")}, name="later")
    assert train_online(workspace, workspace.config(None, ["online.margin=9"]))


def watched(log):
    rng, own = np.random.default_rng(0), log["user_id"] % 5 == log["item_id"] % 5
    return log | {"watch_time": rng.exponential(np.where(own, 13, 3))}


@pytest.mark.parametrize("row", [1000, 2500], ids=["first file", "later file"])
def test_a_huge_value_is_named_and_leaves_the_scores_on_their_scale(workspace, row):
    log = watched(days_of(0, 45))
    mean, log["watch_time"][row] = log["watch_time"].mean(), 4_294_967_295
    said = [
        told(workspace, take(log, part), "data.tasks=[watch_time]", *BRIEF, name=part.start)[1]
        for part in (slice(0, 2400), slice(2400, None))
    ]
    (warning,) = said[0].warnings + said[1].warnings
    assert re.match(r'1 value.*"watch_time".*data\.keep_outliers', warning)
    train_here(workspace)
    summarize(workspace, workspace.config())
    scores = vista.score(pa.table(days_of(45, 50)), workspace.root.url)["score_watch_time"]
    assert np.mean(scores.to_numpy()) == pytest.approx(mean, rel=0.3)


def test_scores_far_from_the_labels_are_published_neither_as_a_model_nor_as_a_snapshot(
    workspace, monkeypatch
):
    log = watched(days_of(0, 40))
    log["watch_time"][5] = 4e9
    # The scale that release 0.2.0 took.
    monkeypatch.setattr(Scale, "of", lambda v, **_: Scale(0, v.max(), v.mean(), v.std(), 1))
    told(workspace, log, "data.tasks=[watch_time]", *BRIEF)
    with pytest.raises(VistaError, match=r"model was not published.*watch_time.*--remove"):
        train_here(workspace)
    assert workspace.current("models") is None
    with monkeypatch.context() as patch:
        patch.setattr("vista.data.tasks.Tasks.check_scores", lambda *_: None)
        train_here(workspace)
    with pytest.raises(VistaError, match="snapshot was not published"):
        summarize(workspace, workspace.config())
    assert workspace.versions("snapshots") == []


def test_a_scale_ignores_a_code_among_ratings_and_allows_scores_near_0_for_signed_labels():
    stars = np.append(np.resize([1.0, 2, 3, 4, 5], 995), [99] * 5)
    assert (Scale.of(stars, ratings=True).high, Scale.of(np.maximum(stars - 4, 1)).high) == (5, 95)
    votes = np.resize([-1.0, 1], (100, 1))
    tasks = Tasks(("vote",), (Rating(Scale.of(votes[:, 0])),))
    tasks.check_scores(votes / 100, votes, "model")
    with pytest.raises(VistaError, match="are all"):
        tasks.check_scores(0 * votes + 1, votes, "model")


@pytest.mark.parametrize("together", [False, True])
def test_overlapping_exports_count_each_event_once_and_each_unit(workspace, tmp_path, together):
    log = take(days_of(0, 40), np.repeat(np.arange(2400), 1 + (np.arange(2400) % 10 == 0)))
    # The first ends, and the second begins, between two units of one order.
    parts = enumerate([slice(1508), slice(1101, None)])
    files, said = [write(tmp_path / f"{n}.parquet", take(log, part)) for n, part in parts], Lines()
    for group in [files] if together else [files[:1], files[1:]]:
        dataset = prepare(group, workspace, workspace.config(), said)
    assert sorted(used(dataset)["time"] // 10**6) == log["timestamp"].tolist()
    assert f"Left out 407 events of {files[1]}" in said.text


def test_units_of_an_order_that_land_in_different_files_all_stay(workspace, tmp_path):
    log = take(days_of(0, 40), np.repeat(np.arange(2400), 1 + (np.arange(2400) % 10 == 0)))
    files = [write(tmp_path / f"{n}.parquet", take(log, slice(n, 2630, 3))) for n in range(3)]
    assert prepare(files, workspace, workspace.config()).manifest.events == 2630
    assert told(workspace, take(log, slice(2630, None)))[0].manifest.events == 2640


def test_copies_among_other_events_of_their_period_are_left_out(workspace):
    log = take(days_of(0, 40), np.append(0, np.arange(2400)))
    told(workspace, log)
    mixed = joined(take(log, slice(600, 900)), days_of(0, 40, seed=1))
    assert told(workspace, mixed, name="mixed")[0].manifest.events == 4801


def test_a_period_that_one_file_has_twice_is_named_and_a_setting_merges_it(workspace):
    log = joined(log := days_of(0, 40), take(log, slice(600, 1020)))
    assert "data.merge_within=0" in told(workspace, log)[1].warnings[0]
    assert len(used(told(workspace, log, "data.merge_within=0")[0])["time"]) == 2400


def test_retries_are_named_and_a_setting_keeps_them_out_of_the_lists(workspace):
    log = days_of(0, 40, items=2000)
    again = take(log, slice(None, None, 3))
    log = joined(log, again | {"timestamp": again["timestamp"] + 7})
    dataset, said = told(workspace, log, *BRIEF)
    assert re.match(r"25% of the events.*data\.merge_within=30s", said.warnings[0])
    assert plan(workspace, dataset).lists.repeats
    dataset, said = told(workspace, log, "data.merge_within=30s")
    assert (len(used(dataset)["time"]), said.warnings) == (2400, [])
    assert not plan(workspace, dataset).lists.repeats


@pytest.mark.parametrize(("user", "share"), [("anonymous", 0.05), ("0", 0.4), ("bot-7", 0.2)])
def test_a_user_who_is_not_one_person_is_named_and_has_no_say(workspace, user, share):
    log = days_of(0, 40, items=2000)
    shared = np.random.default_rng(0).random(2400) < share
    log["user_id"] = np.where(shared, user, (log["user_id"] + 1).astype(str))
    dataset, said = told(workspace, log)
    (warning,) = said.warnings
    assert re.match(f'The user "{user}" in column "user_id" has {shared.sum()} .*forget', warning)
    assert len(used(dataset)["time"]) == 2400 - shared.sum()
    doubts = inspect([f"{workspace.root.path}-log.parquet"], workspace.config()).doubts
    assert doubts == [warning.replace("the log", "the first rows")]
    assert len(used(told(workspace, log, "data.keep_outliers=[users]")[0])["time"]) == 2400


@pytest.mark.parametrize(("events", "named"), [(1, 12), (20, 0)])
def test_a_dozen_bots_are_named_unless_they_are_most_of_the_log(workspace, events, named):
    bots = days_of(0, 40, 70 * events, 12, seed=1)
    log = joined(days_of(0, 40, 100, 2000), bots | {"user_id": bots["user_id"] + 5000})
    assert len(told(workspace, log)[1].warnings) == named


def test_one_account_cannot_buy_an_item_into_other_peoples_lists(workspace):
    # Among users this busy, it does not stand out enough to be named.
    burst = at(START + 40 * DAY - 600 * np.arange(500), user=999, item=5000)
    _, said = told(workspace, joined(days_of(0, 40, 150, 100, 1000), burst), *BRIEF)
    assert said.warnings == []
    train_here(workspace)
    summarize(workspace, workspace.config())
    lists = vista.recommend(pa.table({"user_id": range(100)}), workspace.root.url)
    assert lists["item_id"].to_pylist().count("5000") <= 1
