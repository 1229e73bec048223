import re
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from tests.faults.test_storage import truncated
from tests.platform.test_prepare import expected_events, feature_of
from tests.platform.test_staging import stored_bytes
from tests.support import END, Lines, events_by_user, log, prepared
from vista.errors import VistaError
from vista.platform.admin.forget import forget
from vista.platform.prepare import job, version
from vista.store.prepared import segments
from vista.store.prepared.dataset import Dataset, segments_folder
from vista.store.removal.retention import remove_unused_segments
from vista.store.versioning.workspace import Workspace

pytestmark = pytest.mark.usefixtures("here")


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(segments, "BLOCK_SIZE", 200)


def files_of(*datasets):
    buckets = ((each, number) for each in datasets for number in range(len(each.manifest.buckets)))
    return {file.path for dataset, number in buckets for file in dataset.segment_files(number)}


def on_disk(workspace):
    return set(map(str, Path(workspace.root.path).rglob("*.arrow")))


def test_many_appends_equal_one_prepare_and_keep_few_segments(workspace, tmp_path, monkeypatch):
    monkeypatch.setattr(job, "BUCKET_SIZE", 500)
    rng, most = np.random.default_rng(0), 0
    tables = [log(1500, 40, 30), *(log(60, 50, 40, seed) for seed in range(1, 13))]
    for number, table in enumerate(tables):
        # Late events, and many that tie with stored ones.
        time = END + rng.integers(0, 30, len(table))
        table = table.set_column(2, "timestamp", pa.array(time))
        tables[number] = table.set_column(3, "category", pa.array(time % 7))
        dataset = prepared(workspace, tables[number], name=number)
        most = max(most, *(len(bucket.segments) for bucket in dataset.manifest.buckets))
        assert events_by_user(dataset) == expected_events(*tables[: number + 1])
        assert on_disk(workspace) == files_of(*map(Dataset.open, workspace.versions("data")))
    assert 3 <= most <= 5

    whole = prepared(Workspace.at(tmp_path / "whole"), pa.concat_tables(tables))

    def facts(dataset):
        manifest, ids = dataset.manifest, dataset.catalog.vocabularies["item_id"].ids.to_pylist()
        counts = zip(ids, dataset.catalog.popularity[1:], strict=True)
        items = {item: (count, feature_of(dataset, "category", item)) for item, count in counts}
        return items, [(b.users, b.events, b.size) for b in manifest.buckets], manifest.newest_time

    assert len(whole.manifest.buckets) == 8
    assert facts(dataset) == facts(whole)


def test_a_small_append_writes_little_and_a_stray_time_in_it_does_not_set_the_clock(workspace):
    before = prepared(workspace, log(100_000, 1000))
    new = log(50, 10, seed=1).set_column(2, "timestamp", pa.array([END] * 49 + [2 * END]))
    after = prepared(workspace, new, name="new")
    sizes = [stored_bytes(segments_folder(each.folder), "*") for each in (before, after)]
    assert 0 < sizes[1] < 0.03 * sizes[0]
    assert after.manifest.newest_time == END * 10**6


@pytest.mark.parametrize("damage", ["truncated", "header", "index", "block"])
def test_any_damaged_file_is_refused_by_name(workspace, damage):
    prepared(workspace, log(2000))
    dataset = prepared(workspace, log(50, seed=1), name="more")
    files = [*map(Path, files_of(dataset)), *Path(dataset.folder.path).glob("catalog/*")]
    assert len(files) == 11
    for file in files:
        altered = bytearray(content := file.read_bytes())
        altered[{"header": 9, "index": 400}.get(damage, -20)] ^= 1
        file.write_bytes(truncated(content) if damage == "truncated" else altered)
        with pytest.raises(VistaError, match=re.escape(f"{file} is damaged")):
            Dataset.open(dataset.folder).read(range(4))
        file.write_bytes(content)


def test_a_segment_in_the_place_of_another_is_refused(workspace):
    dataset = prepared(workspace, log(500))
    shutil.copy(*(dataset.segment_files(bucket)[0].path for bucket in (0, 1)))
    with pytest.raises(VistaError, match=r"bucket-00001\.arrow is damaged"):
        dataset.read([1])


def test_forgetting_reaches_every_segment_and_the_next_append_counts_without_them(workspace):
    first, second = log(2000, 20, 500), log(100, 20, 500, seed=1)
    prepared(workspace, first)
    dataset = prepared(workspace, second, name="second")
    killed = segments_folder(workspace.root / "data" / "29990101T000000-00000000")
    shutil.copytree(segments_folder(dataset.folder).path, killed.path)
    forget(["0"], workspace, workspace.config())
    assert not killed.exists()
    for folder in workspace.versions("data"):
        found = events_by_user(stored := Dataset.open(folder))
        assert "0" not in found
        assert stored.manifest.events == sum(map(len, found.values()))

    dataset = prepared(workspace, third := log(20, 20, 500, seed=2), name="third")
    expected = expected_events(first, second, third)
    del expected["0"]
    assert events_by_user(dataset) == expected
    items = [item for events in expected.values() for _, item in events]
    assert (dataset.catalog.popularity.sum(), dataset.manifest.items) == (len(items), len({*items}))


@pytest.mark.parametrize("fails", [True, False], ids=["fails", "is overtaken"])
def test_segments_are_spared_until_their_prepare_is_known_not_to_publish(
    workspace, monkeypatch, fails
):
    before, write = prepared(workspace, log(500)), version.write_catalog

    def meanwhile(catalog, folder):
        remove_unused_segments(workspace, Lines())
        assert on_disk(workspace) > files_of(before)
        if fails:
            raise VistaError("Run this again.")
        workspace.change("data", lambda pointer: pointer.but(sequence=pointer.sequence + 1))
        return write(catalog, folder)

    monkeypatch.setattr(version, "write_catalog", meanwhile)
    with pytest.raises(VistaError, match="Run this again"):
        prepared(workspace, log(50, seed=1), name="more")
    assert on_disk(workspace) == files_of(before)
