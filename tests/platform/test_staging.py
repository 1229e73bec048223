from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.platform.test_prepare import expected_events
from tests.support import events_by_user, log, prepared, write
from vista.data.logs import limits
from vista.files import Location
from vista.platform.prepare import job, staging
from vista.platform.prepare.step import prepare
from vista.store.versioning.workspace import Workspace

pytestmark = pytest.mark.usefixtures("here")


def stored_bytes(folder, pattern):
    return sum(file.stat().st_size for file in Path(folder.path).rglob(pattern))


def shrink(monkeypatch, events):
    """The product's sizes, in proportion, with so many events in a bucket."""
    monkeypatch.setattr(job, "BUCKET_SIZE", events)
    monkeypatch.setattr(job, "TASK_BYTES", 128 * events)
    monkeypatch.setattr(limits, "CHUNK_ROWS", events)
    monkeypatch.setattr(limits, "SPLIT_ROWS", 2 * events)


def test_a_log_sorted_by_user_stages_under_three_times_its_prepared_size(workspace, monkeypatch):
    table = log(200_000, 20, 50_000).sort_by("user_id")
    tags = pa.array([["rare"] * (at % 50_000 == 0) for at in range(len(table))])
    peak, create = [], Location.create

    def measured(file, **options):
        peak.append(stored_bytes(workspace.root, "*.rows"))
        return create(file, **options)

    monkeypatch.setattr(Location, "create", measured)
    monkeypatch.setattr(job, "BUCKET_SIZE", 1 << 14)
    prepared(workspace, table.append_column("tags", tags), "data.item_features=[category,tags]")
    assert 0 < max(peak) < 3 * stored_bytes(workspace.root, "*.arrow")


@pytest.mark.parametrize("file_rows", [1 << 20, 2000], ids=["one large file", "many small ones"])
def test_ten_times_the_events_open_at_most_twelve_times_the_files(tmp_path, monkeypatch, file_rows):
    shrink(monkeypatch, 1000)
    monkeypatch.setattr(staging, "SLICES", 16)
    monkeypatch.setattr(staging, "FAN_IN", 4)
    uses = Counter()

    def counted(method):
        return lambda *given, **named: uses.update([events]) or method(*given, **named)

    for name in ("open", "read_bytes", "create"):
        monkeypatch.setattr(Location, name, counted(getattr(Location, name)))
    for events in (6000, 60_000):
        (folder := tmp_path / f"log-{events}").mkdir()
        table = log(events, 400)
        for at in range(0, events, file_rows):
            pq.write_table(
                table[at : at + file_rows], folder / f"{at}.parquet", row_group_size=2000
            )
        workspace = Workspace.at(tmp_path / str(events))
        assert prepare([str(folder)], workspace, workspace.config()).manifest.events == events
    assert uses[60_000] <= 12 * uses[6000]


def test_ties_keep_the_order_of_the_files_through_several_passes(workspace, tmp_path, monkeypatch):
    shrink(monkeypatch, 100)
    for name, value in {"SLICES": 4, "FAN_IN": 2, "RUN_BYTES": 10_000}.items():
        monkeypatch.setattr(staging, name, value)
    tied = pa.array(1_700_000_000 + np.random.default_rng(0).integers(0, 3, 3000))
    table = log(3000, 100).set_column(2, "timestamp", tied)
    files = [write(tmp_path / f"{at:04d}.parquet", table[at:][:250]) for at in range(0, 3000, 250)]
    plan, passes = staging.Regroup.plan, []
    monkeypatch.setattr(staging.Regroup, "plan", lambda *a: passes.append(plan(*a)) or passes[-1])

    assert events_by_user(prepare(files, workspace, workspace.config())) == expected_events(table)
    assert sum(map(bool, passes)) >= 3
