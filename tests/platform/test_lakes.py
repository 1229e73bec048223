"""A workspace follows a Delta Lake or Iceberg table."""

import pytest

from tests.lakes import DeltaLake, IcebergLake, rows_of
from tests.support import Lines, events_by_user, write
from vista.data.logs.discover import find_files
from vista.errors import VistaError
from vista.platform.prepare.step import prepare, take_in

pytestmark = pytest.mark.usefixtures("here")


def items(dataset):
    return sorted(int(item) for own in events_by_user(dataset).values() for _, item in own)


@pytest.mark.parametrize("kind", [DeltaLake, IcebergLake])
def test_the_schedule_takes_in_appends_and_deletions(workspace, tmp_path, kind):
    lake, said, config = kind(tmp_path / "lake"), Lines(), workspace.config()
    lake.append(rows_of(0, 30))
    prepare([str(lake.root), write(tmp_path / "old.parquet", rows_of(91, 92))], workspace, config)
    lake.append(rows_of(30, 60))
    dataset = take_in(workspace, config, said)
    assert items(dataset) == [*range(60), 91]
    assert "(30 new)" in said.text
    read = dataset.manifest.append
    assert take_in(workspace, config).manifest.append == read

    lake.delete_user(0)
    lake.append(rows_of(101, 103))
    dataset = take_in(workspace, config, said)
    assert items(dataset) == [*(each for each in range(60) if each % 5), 91, 101, 102]
    appends = dataset.read(range(len(dataset.manifest.buckets))).events.columns["append"]
    assert (appends > read).sum() == 2

    (tmp_path / "old.parquet").unlink()
    lake.delete_user(1)
    with pytest.raises(VistaError, match=r"old\.parquet cannot be"):
        take_in(workspace, config)
    assert workspace.current("data") == dataset.folder


def test_a_compaction_counts_no_event_twice(workspace, tmp_path):
    from deltalake import DeltaTable

    lake = DeltaLake(tmp_path)
    for start in (0, 30):
        lake.append(rows_of(start, start + 30))
    prepare([f"{lake.root}/*/*.parquet"], workspace, workspace.config())
    DeltaTable(lake.root).optimize.compact()
    assert items(take_in(workspace, workspace.config())) == list(range(60))


def test_a_delta_table_on_s3(workspace, s3_bucket, tmp_path, monkeypatch):
    monkeypatch.setenv("AWS_ALLOW_HTTP", "true")
    lake = DeltaLake(tmp_path)
    lake.root = f"{s3_bucket}/lake/events"
    lake.append(rows_of(0, 30))
    lake.delete_user(0)
    for inside in ("", "/*/*/*.parquet", "/**/*.parquet"):
        assert len(find_files([f"{s3_bucket}/lake{inside}"])) == 2
    dataset = prepare([f"{lake.root}/category=c1"], workspace, workspace.config())
    assert items(dataset) == [each for each in range(1, 30, 2) if each % 5]
