"""Ray Datasets as logs and as summaries, and our own pipelines in Ray's statistics."""

import logging
import re
import resource
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import vista
from tests.faults.states import joined
from tests.support import events_by_user, log, prepared
from vista.errors import VistaError
from vista.platform.cluster.allotment import Allotment
from vista.platform.cluster.connect import cluster
from vista.platform.cluster.workers import on_actors, on_tasks
from vista.store.prepared.dataset import Dataset
from vista.store.versioning.workspace import Workspace


@pytest.fixture
def data(ray_cluster):
    import ray.data

    return ray.data


def test_a_dataset_is_prepared_as_its_rows_would_be_and_only_once(data, workspace, tmp_path):
    table = log(3000)
    # Most events tie in time, and equal rows fall into different blocks.
    table = table.set_column(2, "timestamp", [table["timestamp"].to_numpy() // 10**5 * 10**5])
    table, root = pa.concat_tables([table, table[:500]]), tmp_path / "given"
    blocks = [table[at : at + 500] for at in range(0, len(table), 500)]
    for given in (blocks, [table[:0], *blocks], [table]):
        vista.prepare(data.from_arrow(given), root)
    found = events_by_user(Dataset.open(Workspace.at(root).current("data")))
    assert found == events_by_user(prepared(workspace, table))
    assert not list(root.glob("inbox/*"))


def test_a_dataset_that_fails_or_is_empty_or_has_a_bad_row_is_named(data, tmp_path):
    def expired(rows):
        raise PermissionError("the warehouse's token has expired")

    table = log(100)
    times = pa.array([*map(str, table["timestamp"].to_pylist()[:-10]), *["soon"] * 10])
    for dataset, message in [
        (data.from_arrow(table).map_batches(expired), "Cannot read the Ray Dataset: .*expired"),
        (data.from_arrow(table[:0]), "the Ray Dataset has no rows"),
        (data.from_arrow(table.set_column(2, "timestamp", times)), "Ray Dataset, row 91.*soon"),
    ]:
        with pytest.raises(VistaError, match=message):
            vista.prepare(dataset, tmp_path)
        assert not list(tmp_path.glob("inbox/*"))


_UNDER_A_CAP = """
import resource, sys
import pyarrow as pa, pyarrow.compute as pc, vista
from vista.platform.cluster.connect import cluster

def events(batch):
    row = batch["id"]
    ids = {"user_id": row * 7919 % 100_000, "item_id": row * row % 9973}
    ids = {name: pc.utf8_lpad(pc.cast(each, "string"), 64, "x") for name, each in ids.items()}
    return pa.table(ids | {"timestamp": 1_700_000_000 + row})

with cluster():
    import ray.data

    rows = ray.data.range(int(sys.argv[2]), override_num_blocks=40)
    vista.prepare(rows.map_batches(events, batch_size=None), sys.argv[1])
print(1024 * int(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0]))
"""


@pytest.mark.slow
def test_a_dataset_of_twice_the_drivers_memory_cap_is_prepared(ray_cluster, tmp_path):
    cap, row_bytes = 3 << 29, 2 * (64 + 4) + 8
    rows = 2 * cap // row_bytes
    output = subprocess.check_output(
        [sys.executable, "-c", _UNDER_A_CAP, tmp_path, str(rows)],
        env=joined() | {"ARROW_DEFAULT_MEMORY_POOL": "system"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (cap, cap)),
    )
    assert vista.status(tmp_path)["events"] == rows
    # The cap leaves out the object store's pages, which this peak includes.
    print(f"The driver's peak was {int(output) / 1e6:.0f} MB.")
    assert int(output) < cap / 2


def test_the_summaries_are_a_dataset(trained):
    reader = vista.SnapshotReader(trained.root.url)
    rows = reader.dataset().take_batch(1000)
    assert sorted(map(int, rows["user_id"])) == list(range(150))
    assert np.array_equal(rows["tokens"], reader.lookup(rows["user_id"]).tokens)


def test_rays_statistics_count_the_users_and_the_listed_items(copy, tmp_path, monkeypatch):
    def rows_of(step):
        stats = next(text for text in reversed(told) if f"MapBatches({step})" in text)
        own = stats.partition(f"MapBatches({step})")[2]
        return int(re.search(r"Output num rows per block: .* (\d+) total", own)[1])

    told, logger = [], logging.getLogger("ray.data")
    monkeypatch.setattr(logger, "info", lambda text, *rest, **named: told.append(str(text)))
    monkeypatch.setattr("vista.platform.scoring.step.FEW_USERS", 0)
    vista.summarize(copy.root.url, full=True, settings={"summarize.actors": 1})
    assert rows_of("summarize") == 150
    vista.recommend(None, copy.root.url, out := tmp_path / "lists.parquet", top=3)
    assert rows_of("recommend") == len(pq.read_table(out)) == 450


@pytest.mark.parametrize("actors", [False, True], ids=["tasks", "actors"])
def test_work_that_was_left_half_read_ends_before_its_cluster_does(ray_cluster, actors):
    """Or it would call Ray once that had stopped, and Ray would start a default cluster."""
    share = Allotment(1, 1, 0)
    with cluster():
        results = on_actors(lambda: abs, range(3), share, "a") if actors else on_tasks(abs, 3, "a")
        next(results)
    assert list(results) == []
