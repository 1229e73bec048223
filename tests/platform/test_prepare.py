from collections import defaultdict
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pytest

from tests.support import Lines, events_by_user, later_events, log, prepared, write
from vista.data.columns import ranges
from vista.data.holdout import Holdout
from vista.errors import VistaError
from vista.platform.admin.status import status
from vista.platform.prepare import job
from vista.platform.prepare.step import prepare, take_in
from vista.platform.scoring.step import score
from vista.platform.train.step import open_run

pytestmark = pytest.mark.usefixtures("ray_cluster")


def expected_events(*tables):
    found = defaultdict(list)
    for row in pa.concat_tables(tables).to_pylist():
        found[str(row["user_id"])].append((row["timestamp"] * 10**6, str(row["item_id"])))
    return {user: sorted(events, key=lambda event: event[0]) for user, events in found.items()}


def contents(workspace):
    root = Path(workspace.root.path)
    return {path: path.is_file() and path.read_bytes() for path in root.rglob("*")}


def feature_of(dataset, name, item):
    catalog = dataset.catalog
    rows = catalog.items[f"feature:{name}"][catalog.vocabularies["item_id"].encode_one(item)]
    ids = catalog.vocabularies[f"feature:{name}"].ids
    return [ids[row - 1].as_py() for row in np.atleast_1d(rows) if row]


def test_a_workspace_inside_the_log_folder_is_not_read_as_a_log(copy, tmp_path):
    write(tmp_path / "new.parquet", later_events(10))
    assert prepare([str(tmp_path)], copy, copy.config()).manifest.events == 20_010
    assert take_in(copy, copy.config()).manifest.events == 20_010
    assert score([str(tmp_path)], copy, f"{tmp_path}-out.parquet", copy.config()) == 10
    with pytest.raises(VistaError, match="only the workspace's own files"):
        prepare([copy.root.url], copy, copy.config())


def test_appending_new_users_items_and_late_events(workspace, monkeypatch):
    table = log(4000, 80, 300)
    table = table.take(np.random.default_rng(0).permutation(4000))
    first = table.filter((pc.field("user_id") < 40) & (pc.field("item_id") < 150))
    second = log(3000, 80, 300, seed=1)
    before = prepared(workspace, first)
    assert events_by_user(before) == expected_events(first)
    known = before.catalog.vocabularies["item_id"].ids

    monkeypatch.setattr(job, "BUCKET_SIZE", 400)
    after = prepared(workspace, second, name="second")
    assert len(after.manifest.buckets) > len(before.manifest.buckets)
    assert events_by_user(after) == expected_events(first, second)
    assert after.catalog.vocabularies["item_id"].ids[: len(known)] == known
    both = pa.concat_tables([first, second])
    counts = len(both), len(both["user_id"].unique()), len(both["item_id"].unique())
    assert tuple(status(workspace)[key] for key in ("events", "users", "items")) == counts


def test_the_same_file_twice_adds_nothing(workspace):
    before, said = prepared(workspace, log(500)), Lines()
    assert prepared(workspace, log(500), name="renamed", progress=said).version == before.version
    assert "Skipped" in said.text


def test_a_failed_prepare_leaves_the_workspace_as_it_was(workspace, tmp_path):
    broken = tmp_path / "broken.csv"
    good = "".join(f"u{n},i{n},{1_700_000_000 + n},c,1\n" for n in range(20_000))
    broken.write_text("user_id,item_id,timestamp,category,label\n" + good + "u,i,soon,c,1\n" * 900)
    with pytest.raises(VistaError, match=r"broken\.csv, line 20,?002"):
        prepare([str(broken)], workspace, workspace.config())
    assert not workspace.root.exists()

    prepared(workspace, log(500))
    before = contents(workspace)
    big = write(tmp_path / "big.parquet", log(200_000, seed=1))
    with pytest.raises(VistaError, match=r"broken\.csv"):
        prepare([big, str(broken)], workspace, workspace.config(None, ["train.seed=5"]))
    with pytest.raises(VistaError, match="label"):
        prepared(workspace, log(500, seed=2).drop_columns("label"), name="other")
    assert contents(workspace) == before


def test_unusable_rows_are_counted_and_kept_with_a_reason(workspace, tmp_path):
    file, said = tmp_path / "log.csv", Lines()
    file.write_text("user_id,item_id,timestamp\nu,a,1700000000\n,b,1700000001\nu,c,1700000002\n")
    dataset = prepare([str(file)], workspace, workspace.config(), said)
    assert (dataset.manifest.events, dataset.manifest.items, dataset.manifest.rejected) == (2, 2, 1)
    (rejects,) = (workspace.root / "rejects").children()
    (row,) = pyarrow.csv.read_csv(rejects.path).to_pylist()
    assert (row["file"], row["line"]) == (str(file), 3)
    assert "user" in row["reason"]
    assert rejects.url in said.text


def test_the_catalog_has_each_items_newest_feature(workspace):
    table = {
        "user_id": ["a", "b", "c", "d"],
        "item_id": ["x"] * 4,
        "timestamp": [3, 1, 4, 2],
        "category": ["newest", "oldest", None, "older"],
    }
    assert feature_of(prepared(workspace, table), "category", "x") == ["newest"]


def test_item_and_user_tables_are_joined_and_read_again_when_they_change(workspace, tmp_path):
    items, users = tmp_path / "items.csv", tmp_path / "users.csv"
    items.write_text("item_id,genres\n0,Drama|War\nunseen,Comedy\n")
    users.write_text("user_id,height\n0,1.5\nnew,1.75\n")
    settings = [f"data.item_table={items}", "data.item_features=[genres]"]
    settings += [f"data.user_table={users}", "data.user_features=[height]"]

    def heights(dataset):
        histories = dataset.read(range(len(dataset.manifest.buckets)))
        pairs = zip(histories.users.to_pylist(), histories.profiles["feature:height"], strict=True)
        return {user: height for user, height in pairs if not np.isnan(height)}

    dataset = prepared(workspace, log(500, 10, 10), *settings)
    assert (dataset.manifest.users, dataset.manifest.items) == (10, 10)
    assert feature_of(dataset, "genres", "0") == ["Drama", "War"]
    assert feature_of(dataset, "genres", "unseen") == ["Comedy"]
    assert heights(dataset) == {"0": 1.5, "new": 1.75}

    items.write_text("item_id,genres\n0,Drama|War|Epic\n")
    dataset = prepared(workspace, log(500, 20, 10, seed=1), name="second")
    assert feature_of(dataset, "genres", "0") == ["Drama", "War", "Epic"]
    assert heights(dataset) == {"0": 1.5, "new": 1.75}


def test_hashed_ids_report_collisions_and_cannot_be_changed_later(workspace):
    said = Lines()
    dataset = prepared(workspace, log(5000), "data.hash_rows={item_id: 1}", progress=said)
    assert dataset.catalog.table_rows["item_id"] == 2
    assert "100.00% of its ids share a row" in said.text
    with pytest.raises(VistaError, match=r"data\.hash_rows"):
        prepared(workspace, log(50, seed=1), "data.hash_rows.item_id=64", name="second")


def test_own_histories_are_stored_once_and_each_row_sees_exactly_its_own(workspace, tmp_path):
    files = [
        [("u", "b", "a"), ("u", "c", "a^b"), ("v", "a", "")],
        [("u", "d", "a^b^c"), ("u", "e", "b^c"), ("u", "f", "a")],
    ]
    for number, rows in enumerate(files):
        lines = [
            f"{at % 2},{user},{item},k,{past},{'^'.join('k' * len(past[::2]))}\n"
            for at, (user, item, past) in enumerate(rows)
        ]
        file = tmp_path / f"{number}.csv"
        file.write_text(
            "label,user_id,item_id,cate_id,item_history,cate_history\n" + "".join(lines)
        )
        dataset = prepare([str(file)], workspace, workspace.config())

    histories = dataset.read(range(len(dataset.manifest.buckets)))
    ids = [None, *dataset.catalog.vocabularies["item_id"].ids.to_pylist()]
    found = [
        (
            histories.users[user].as_py(),
            ids[item],
            "^".join(ids[each] for each in histories.events.one(user).columns["item_id"][:seen]),
        )
        for user, item, seen in zip(
            histories.target_user, histories.rows.columns["item_id"], histories.visible, strict=True
        )
    ]
    assert sorted(found) == sorted(files[0] + files[1])
    assert histories.events.offsets[-1] == len("abc") + len("bc")
    assert sorted(histories.events.lengths[histories.firsts()]) == [0, 3]
    assert (dataset.manifest.events, dataset.manifest.users) == (6, 2)


def test_capped_own_histories_hold_out_and_keep_the_latest(workspace, tmp_path):
    rows = [f"{at % 2},u,{at + 3},{at}^{at + 1}^{at + 2},{at % 3}" for at in range(30)]
    (tmp_path / "rows.csv").write_text("\n".join(["label,user_id,item_id,item_history,tab", *rows]))
    config = workspace.config(None, ["data.context_features=[tab]"])
    dataset = prepare([str(tmp_path / "rows.csv")], workspace, config)
    histories = dataset.read([*range(4)])
    assert len(dataset.read([3, 2, 1, 0])) == len(histories)  # One order starts with an empty one.
    held, _ = ranges(Holdout(share=0.1).first(histories), histories.rows.offsets[1:])
    row_of = dataset.catalog.vocabularies["item_id"].encode_one
    assert histories.rows.columns["item_id"][held].tolist() == [row_of("32")]
    assert histories.events.one(0).columns["item_id"][-1] == row_of("31")


def test_a_stray_future_time_does_not_set_the_logs_clock(workspace):
    table = log(4000)
    time = table["timestamp"].to_numpy().copy()
    time[5] += 10 * 365 * 86_400
    dataset = prepared(workspace, table.set_column(2, "timestamp", pa.array(time)))
    assert (dataset.manifest.events, dataset.manifest.newest_time) == (4000, time[-1] * 10**6)


def test_appends_keep_the_data_that_a_run_is_training_on(workspace):
    first = prepared(workspace, log(500))
    open_run(workspace, first, workspace.config())
    later = [prepared(workspace, log(50, seed=seed), name=seed) for seed in (1, 2, 3)]
    assert [each.folder.exists() for each in (first, *later)] == [True, False, True, True]
