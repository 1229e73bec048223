"""A refresh reads only the users with something new, and equals a full snapshot."""

import itertools
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support import END, SMALL, later_events, log, prepared, train_here
from vista.data.columns import from_arrow, widen
from vista.platform.admin.forget import forget
from vista.platform.batch_summarize import bucket
from vista.platform.batch_summarize.step import summarize
from vista.platform.prepare import job
from vista.store.prepared import segments
from vista.store.prepared.dataset import Dataset
from vista.store.snapshots.snapshot import Snapshot
from vista.store.snapshots.sums import read_tables
from vista.store.versioning.workspace import Workspace

pytestmark = pytest.mark.usefixtures("here", "brief_validation")


@pytest.fixture
def refreshed(monkeypatch, tmp_path):
    """Refreshes a workspace, compares that with a full snapshot, and returns who was read."""
    monkeypatch.setattr(segments, "BLOCK_SIZE", 500)
    monkeypatch.setattr(bucket, "_ROW_GROUP_BYTES", 20 * 112)
    read, completed = set(), Dataset.completed
    monkeypatch.setattr(
        Dataset,
        "completed",
        lambda data, stored: read.update(stored.users.to_pylist()) or completed(data, stored),
    )

    def refresh(workspace):
        other = Workspace.at(shutil.copytree(workspace.root.path, tmp_path / "full"))
        summarize(other, other.config(), full=True)
        read.clear()
        summarize(workspace, workspace.config())
        assert_equal(workspace.current("snapshots"), other.current("snapshots"))
        other.root.remove()
        return set(read)

    return refresh


def assert_equal(found, expected):
    for pair in zip(*((each / "summaries").children() for each in (found, expected)), strict=True):
        ours, theirs = (pq.read_table(file.path) for file in pair)
        assert ours.column_names == theirs.column_names
        for column in ours.column_names:
            assert_same_column(column, from_arrow(ours[column]), from_arrow(theirs[column]))
    ours, theirs = (read_tables(Snapshot.open(each)) for each in (found, expected))
    rows = np.arange(len(theirs.neighbours.sizes))
    np.testing.assert_allclose(ours.statistics(rows), theirs.statistics(rows), atol=1e-4)
    assert (ours.time, set(ours.rising)) == (theirs.time, set(theirs.rising))
    ours, theirs = (cosines(each.neighbours) for each in (ours, theirs))
    # An event that comes late makes its own pairs, and does not move the others apart.
    assert np.abs(ours - theirs).sum() < 0.005 * theirs.sum()


def cosines(near):
    first, second, dense = near.keys >> 32, near.keys & 0xFFFFFFFF, np.zeros((300, 300, 3))
    dense[first, second] = near.sums * (near.scale[first] * near.scale[second])[:, None]
    return dense


def assert_same_column(name, ours, theirs):
    if ours.dtype.kind == "f":
        np.testing.assert_allclose(ours, theirs, 1e-4, 1e-5, err_msg=name)
    elif name in ("summary", "recent/token"):
        assert np.abs(ours.astype(int) - theirs).max() <= 1
    else:
        np.testing.assert_array_equal(ours, widen(theirs, ours.shape[-1]), name)


def test_only_users_with_new_events_are_read(copy, refreshed, monkeypatch):
    assert refreshed(copy) == set()
    prepared(copy, later_events(3, 0, [0, 140, 9999]), name="a")
    prepared(copy, later_events(2, -50, [1, 141]), name="late")
    assert refreshed(copy) == {"0", "1", "140", "141", "9999"}

    # An event far in the future weighs the same in the trends until the log's clock gets there.
    prepared(copy, later_events(1, 3650, [0]), name="stray")
    assert refreshed(copy) == {"0"}
    monkeypatch.setattr(job, "BUCKET_SIZE", 4000)
    prepared(copy, later_events(1, 5, [2]), name="doubled")
    assert refreshed(copy) == {"0", "2"}


def test_the_trends_lose_a_forgotten_users_events(copy, refreshed):
    forget(["0"], copy, copy.config())
    assert len(refreshed(copy)) == 149


def test_changed_features_reach_the_users_who_have_no_new_events(workspace, refreshed, tmp_path):
    items, users, table = tmp_path / "items.csv", tmp_path / "users.csv", log(1500, 30, 20)
    items.write_text("item_id,genres\n0,Drama|War\n1,Comedy\n")
    users.write_text("user_id,likes\n0,a|b\n1,b\n")
    category = pa.array(table["category"].to_numpy(), mask=table["user_id"].to_numpy() == 3)
    settings = [f"data.item_table={items}", "data.item_features=[category,genres]"]
    settings += [f"data.user_table={users}", "data.user_features=[likes]", "model.trends=true"]
    prepared(workspace, table.set_column(3, "category", category), *settings, *SMALL)
    train_here(workspace, "train.max_steps=2")
    summarize(workspace, workspace.config())

    times = itertools.count(END)

    def append(name, **changes):
        row = {"user_id": [5], "item_id": [0], "timestamp": [next(times)], "category": [0]}
        prepared(workspace, row | {"label": [1]} | changes, name=name)

    users.write_text("user_id,likes\n0,a|b|c\n1,b\nnew,a\n")
    append("profiles")
    assert refreshed(workspace) == {"0", "5", "new"}
    append("logged", category=[7])  # User 3's events take their categories from the catalog.
    assert refreshed(workspace) == {"3", "5"}
    items.write_text("item_id,genres\n1,Comedy|War|Drama\n")
    append("joined")
    assert len(refreshed(workspace)) == 31
