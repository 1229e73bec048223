from collections import Counter

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tests.support import Lines, copy_of, prepared, rich_log, train_here
from vista.files import Location
from vista.platform.batch_summarize import bucket
from vista.platform.batch_summarize.contents import Contents
from vista.platform.batch_summarize.step import summarize
from vista.platform.batch_summarize.written import Written
from vista.platform.inference import Inference
from vista.platform.prepare import job
from vista.store.prepared.dataset import Dataset
from vista.store.snapshots.lookup import MappedSummaries
from vista.store.snapshots.snapshot import Snapshot, SnapshotManifest


def read(folder):
    """`{user: summary}` by DuckDB, with none of our code."""
    query = f"select user_id, summary, scale from '{folder}/summaries/*.parquet'"
    return {
        user: np.reshape(summary, (len(scale), -1)) * np.array(scale)[:, None]
        for user, summary, scale in duckdb.sql(query).fetchall()
    }


def assert_current(workspace):
    """The snapshot is within int8 error of summarizing each whole history in floats."""
    dataset = Dataset.open(workspace.current("data"))
    histories = dataset.read(range(len(dataset.manifest.buckets)))
    expected, _ = Inference.load(workspace.current("models"), "cpu", "float32").summarize(
        histories.events
    )
    found = read(workspace.current("snapshots"))
    assert (
        len(found) == len(histories) == SnapshotManifest.read(workspace.current("snapshots")).rows
    )
    for user, summary in zip(histories.users.to_pylist(), expected.numpy(), strict=True):
        np.testing.assert_allclose(found[user], summary, atol=np.abs(summary).max() / 250)


def events_for(times):
    """One event for each user, at the given time."""
    table = rich_log()[: len(times)].set_column(0, "user_id", pa.array(list(times)))
    table = table.set_column(1, "item_id", pa.array([9999] * len(times)))
    return table.set_column(2, "timestamp", pa.array(list(times.values())))


def test_duckdb_reads_the_snapshot(trained):
    assert_current(trained)


def test_a_refresh_computes_only_what_is_new(quick, trained, tmp_path, monkeypatch):
    workspace, said = copy_of(trained, tmp_path), Lines()
    lengths = Counter(rich_log()["user_id"].to_pylist())
    assert min(lengths[0], lengths[1]) > 200 > lengths[140]
    early, late = 1_600_000_000, 1_800_000_000
    monkeypatch.setattr(job, "BUCKET_SIZE", 4000)  # The buckets split, too.
    prepared(workspace, events_for({0: late, 1: early, 140: late, 9999: late}), name="more")

    summarize(workspace, workspace.config(), said)
    events = (lengths[0] % 4 + 1) + (lengths[1] + 1) + (lengths[140] + 1) + 1
    assert f"{len(lengths) - 3} unchanged, 1 resumed, {events:,} events read" in said.text
    assert_current(workspace)

    # The state of a user who was carried over is still there for the refresh after.
    prepared(workspace, events_for({2: late}), name="again")
    summarize(workspace, workspace.config(), said)
    assert f"{len(lengths)} unchanged, 1 resumed, {lengths[2] % 4 + 1} events read" in said.text
    assert_current(workspace)


def test_a_new_model_recomputes_everyone_and_full_attention_carries_over(
    quick, brief_validation, trained, tmp_path
):
    workspace, said = copy_of(trained, tmp_path), Lines()
    train_here(workspace, "model.attention=qla", "model.recent=0", "train.max_steps=2")
    summarize(workspace, workspace.config(None, ["summarize.batch_events=64"]))
    assert_current(workspace)
    prepared(workspace, events_for({0: 1_800_000_000}), name="more")
    summarize(workspace, workspace.config(), said)
    assert "149 unchanged, 0 resumed" in said.text
    assert_current(workspace)


def test_small_row_groups_carry_over_and_are_looked_up_alike(trained, tmp_path, monkeypatch):
    monkeypatch.setattr(bucket, "_ROW_GROUP_BYTES", 5 * 112)
    dataset, last = Dataset.open(trained.current("data")), trained.current("snapshots")
    inference = Inference.load(trained.current("models"), "cpu", "float32")
    manifest, contents = SnapshotManifest.read(last), Contents(trained.current("models"), dataset)
    for name in ("first", "second"):
        folder = Location.of(tmp_path / name)
        work = bucket.BucketSummarizer(
            inference, dataset, Snapshot(last, manifest), folder, contents
        )
        parts = (Written.from_table(work(number)) for number in range(4))
        checksums = {k: v for part in parts for k, v in part.checksums.items()}
        last, manifest = folder, manifest.model_copy(update={"checksums": checksums})
    assert pq.ParquetFile((last / "summaries/part-00000.parquet").path).num_row_groups > 3
    mapped = MappedSummaries(Snapshot(last, manifest))
    for user, summary in read(trained.current("snapshots")).items():
        entry = mapped.get(user)
        np.testing.assert_allclose(
            entry.values.reshape(7, 16) * entry.scale[:, None], summary, 1e-6
        )
    assert not mapped.get("nobody").known


def test_readers_share_one_mapped_copy_which_the_last_removes(trained, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    snapshot = trained.current("snapshots")
    readers = [MappedSummaries(Snapshot.open(snapshot)) for _ in range(2)]
    for _ in range(2):
        assert len(list(tmp_path.rglob("part-00000*"))) == 1
        readers.pop()
    assert list(tmp_path.rglob("part-*")) == []
