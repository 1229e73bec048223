"""`vista prepare --remove`, withdrawn items, and commands that overlap."""

import re
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from typer.testing import CliRunner

import vista
from benchmarks.tastes import rounds_of
from tests.support import (
    SIZES,
    Lines,
    Warned,
    copy_of,
    days_of,
    events_by_user,
    later_events,
    prepared,
    refresh,
    told,
    train_here,
    write,
)
from vista.cli.main import app
from vista.data.columns import take
from vista.errors import VistaError
from vista.platform.admin.forget import forget
from vista.platform.batch_summarize import step as summarizing
from vista.platform.prepare.set_aside import take_in_readable
from vista.platform.prepare.step import prepare, take_in
from vista.platform.scoring import list_files
from vista.platform.scoring.step import recommend

pytestmark = pytest.mark.usefixtures("here", "brief_validation")


def remove(workspace, *sources, said=None):
    return prepare(
        list(map(str, sources)), workspace, workspace.config(), said or Lines(), remove=True
    )


@pytest.mark.filterwarnings("ignore")
def test_after_appending_and_removing_a_file_the_lists_are_as_before(tastes, tmp_path):
    root = copy_of(tastes, tmp_path).root.url
    facts = vista.status(root)
    known = set(map(str, range(facts["users"])))
    users = pa.table({"user_id": range(500), "timestamp": [facts["newest_event"]] * 500})
    before = vista.recommend(users, root)
    bad = rounds_of(400, 403, *SIZES).to_pydict()
    bad |= {name: np.array(bad[name]) + 100 for name in ("user_id", "item_id")}
    vista.prepare(file := write(tmp_path / "bad.parquet", bad), root)
    vista.summarize(root)
    assert vista.recommend(users, root)["item_id"] != before["item_id"]

    Path(file).unlink()
    output = CliRunner().invoke(app, ["prepare", file, "-w", root, "--remove"]).output
    assert "(1,200 taken out)" in output
    vista.summarize(root)
    after = vista.recommend(users, root)
    assert after.drop_columns("score") == before.drop_columns("score")
    assert after["score"].to_numpy() == pytest.approx(before["score"].to_numpy(), abs=1e-6)
    assert set(vista.recommend(None, root)["user_id"].to_pylist()) == known
    keys = "events", "users", "items", "newest_event"
    assert [vista.status(root)[key] for key in keys] == [facts[key] for key in keys]


def test_a_removed_file_stays_out_until_it_is_named(workspace, tmp_path):
    (logs := tmp_path / "logs").mkdir()
    log = days_of(0, 40)
    for name, part in (("a", slice(2000)), ("b", slice(2000, 2200)), ("c", slice(2200, None))):
        write(
            logs / f"{name}.parquet",
            take(log, part) | {"category": [name] * len(log["user_id"][part])},
        )
    whole = events_by_user(prepare([str(logs)], workspace, workspace.config()))
    (logs / "a.parquet").unlink()
    dataset = remove(workspace, logs / "c.parquet")
    values = dataset.catalog.vocabularies["feature:category"].ids.to_pylist()
    assert {values[row - 1] for row in dataset.catalog.items["feature:category"] if row} == {
        "a",
        "b",
    }
    shutil.copy(logs / "c.parquet", logs / "renamed.parquet")
    assert take_in(workspace, workspace.config()).manifest.events == 2200
    assert prepare([str(logs)], workspace, workspace.config()).manifest.events == 2200
    with pytest.raises(VistaError, match="has been taken out"):
        remove(workspace, logs / "c.parquet")
    with pytest.raises(VistaError, match="would leave no events"):
        remove(workspace, logs / "*.parquet")
    assert events_by_user(prepare([f"{logs}/c.parquet"], workspace, workspace.config())) == whole

    remove(workspace, logs / "b.parquet")
    write(logs / "b.parquet", take(log, slice(2000, 2201)) | {"category": ["b"] * 201})
    take_in_readable(workspace, workspace.config(), said := Lines())
    assert "b.parquet was taken out" in said.text


@pytest.mark.parametrize("gone", [False, True])
def test_events_that_another_file_has_too_stay_if_that_can_be_read(workspace, tmp_path, gone):
    log, said = days_of(0, 40), Warned()
    for name, part in (("a", slice(1000)), ("b", slice(1000, 2000)), ("c", slice(1800, None))):
        prepared(workspace, take(log, part), name=name)
    if gone:
        (tmp_path / "ws-c.parquet").write_bytes((tmp_path / "ws-a.parquet").read_bytes())
    dataset = remove(workspace, tmp_path / "ws-b.parquet", said=said)
    assert (dataset.manifest.events, "those go too" in said.text) == (1600 - 200 * gone, gone)
    (tmp_path / "ws-c.parquet").unlink()
    assert remove(workspace, tmp_path / "ws-c.parquet").manifest.events == 1000


def test_a_file_that_grew_a_topic_and_a_dataframe_come_out_whole(workspace, tmp_path, kafka):
    before, log = events_by_user(prepared(workspace, days_of(0, 30))), days_of(30, 33)
    for rows in (60, 120):
        prepared(workspace, take(log, slice(rows)), name="growing")
    vista.prepare(frame := pa.table(take(log, slice(120, None))), workspace.root.url)
    topic, config = kafka.topic(), workspace.config(None, kafka.settings)
    for day in (33, 34):
        kafka.send(topic, pa.table(days_of(day, day + 1)).to_pylist())
        assert prepare([topic], workspace, config).manifest.events == 60 * (day + 1)
    vista.prepare(frame, workspace.root.url, remove=True)
    remove(workspace, tmp_path / "ws-growing.parquet", topic)
    kafka.send(topic, pa.table(days_of(35, 36)).to_pylist())
    assert events_by_user(take_in(workspace, config)) == before


@pytest.mark.parametrize("gone", [False, True])
def test_a_file_of_an_earlier_release_needs_the_others(workspace, tmp_path, gone):
    prepared(workspace, days_of(0, 30))
    before = events_by_user(prepare([f"{tmp_path}/ws-*.parquet"], workspace, workspace.config()))
    dataset = prepared(workspace, days_of(30, 33), name="bad")
    write(tmp_path / "ws-unread.parquet", days_of(33, 34))
    dataset.manifest.model_copy(update={"numbers": {}, "profile": None}).write(dataset.folder)
    if gone:
        (tmp_path / "ws-log.parquet").unlink()
        with pytest.raises(VistaError, match=r"read again\. But .*ws-log\.parquet cannot be"):
            remove(workspace, tmp_path / "ws-bad.parquet")
    else:
        dataset = remove(workspace, tmp_path / "ws-bad.parquet")
        assert events_by_user(dataset) == before
        assert dataset.manifest.newest_time == max(own[-1][0] for own in before.values())


def test_items_that_leave_the_table_are_named_and_a_setting_keeps_them_out(workspace, tmp_path):
    def table(items):
        return write(tmp_path / "items.parquet", {"item_id": items, "category": np.mod(items, 5)})

    def listed():
        summarizing.summarize(workspace, workspace.config())
        ranker = vista.Ranker(workspace.root.url)
        replies = ranker.recommend(1, top_k=200, seen="allow"), ranker.similar(7, top_k=200)
        return [set(map(int, each["item_ids"])) for each in replies]

    log = days_of(0, 40)
    told(workspace, log, f"data.item_table={table(np.arange(200))}", "train.max_steps=5")
    train_here(workspace)
    table(np.arange(150))
    (warning,) = told(workspace, log)[1].warnings
    assert re.match(r"50 item.*data\.list_table_only=true", warning)
    assert listed()[0] == set(range(200))
    told(workspace, log, "data.list_table_only=true")
    assert listed() == [set(range(150)), set(range(150)) - {7}]


def once_before(monkeypatch, owner, name, action):
    original, pending = getattr(owner, name), [action]

    def interrupted(*args, **kwargs):
        while pending:
            pending.pop()()
        return original(*args, **kwargs)

    monkeypatch.setattr(owner, name, interrupted)


@pytest.mark.parametrize("other", ["forget", "retention"])
def test_recommend_finishes_beside_what_rewrites_or_removes_its_snapshot(
    copy, tmp_path, monkeypatch, other
):
    def meanwhile():
        if other == "forget":
            forget(["3"], copy, copy.config())
        for day in range(2 * (other == "retention")):
            refresh(copy, "summarize.keep=2", day=day)

    once_before(monkeypatch, list_files.Lister, "for_rows", meanwhile)
    users, said = write(tmp_path / "users.parquet", {"user_id": range(20)}), Lines()
    assert recommend([users], copy, f"{tmp_path}/out.parquet", {}, copy.config(), said) == 20
    assert "The workspace changed" in said.text


def test_summarize_finishes_beside_two_prepares_that_remove_its_data(copy, monkeypatch):
    def append(*days):
        for day in days:
            prepared(copy, later_events(3, day, [1000 + day]), name=day)

    append(0)
    once_before(monkeypatch, summarizing, "write_snapshot", lambda: append(1, 2))
    assert summarizing.summarize(copy, copy.config()).rows == 153
