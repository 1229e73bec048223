"""A workspace follows a Delta Lake or Iceberg table."""

import os

import pytest

from tests.lakes import DeltaLake, IcebergLake, rows_of, with_vectors
from tests.support import Lines, events_by_user, write
from vista.data.logs import table_formats
from vista.data.logs.discover import find_files
from vista.errors import VistaError
from vista.platform.prepare.step import prepare, take_in
from vista.s3 import S3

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


@pytest.mark.parametrize(("kind", "appends"), [(DeltaLake, 1), (IcebergLake, 1), (IcebergLake, 3)])
def test_a_table_that_is_dropped_and_made_again_replaces_the_old_one(
    workspace, tmp_path, kind, appends
):
    lake, config = kind(tmp_path), workspace.config()
    for start in range(0, 10 * appends, 10):
        lake.append(rows_of(start, start + 10))
    prepare([str(lake.root)], workspace, config)
    lake.drop()
    lake.append(rows_of(50, 60))
    assert items(take_in(workspace, config)) == list(range(50, 60))


@pytest.mark.parametrize(
    ("kind", "inside", "others"),
    [(DeltaLake, "", 0), (DeltaLake, "/*/*.parquet", 5), (IcebergLake, "", 5)],
)
def test_an_emptied_table_loses_its_events_and_can_be_filled_again(
    workspace, tmp_path, kind, inside, others
):
    lake, config, said = kind(tmp_path), workspace.config(), Lines()
    lake.append(rows_of(30, 60))
    logs = [write(tmp_path / "old.parquet", rows_of(0, others))] if others else []
    prepare([f"{lake.root}{inside}", *logs], workspace, config)
    lake.empty()
    assert items(emptied := take_in(workspace, config)) == list(range(others))
    assert take_in(workspace, config).folder == emptied.folder
    lake.append(rows_of(60, 70))
    assert items(take_in(workspace, config, said)) == [*range(others), *range(60, 70)]
    assert "(10 new)" in said.text


def test_with_deletion_vectors_an_append_is_only_an_append(workspace, tmp_path):
    lake, config, said = with_vectors(tmp_path), workspace.config(), Lines()
    lake.append(rows_of(0, 30))
    prepare([str(lake.root)], workspace, config)
    lake.append(rows_of(30, 40))
    assert items(take_in(workspace, config, said)) == list(range(40))
    lake.delete_by_vector("c0", [0])
    assert items(take_in(workspace, config)) == list(range(1, 40))
    lake.append(rows_of(40, 45))
    assert items(take_in(workspace, config, said)) == list(range(1, 45))
    assert "whole log again" not in said.text


def test_a_table_that_release_0_2_0_read_whole_is_not_counted_twice(workspace, tmp_path):
    from deltalake import DeltaTable

    # With times, the copies of an event would be dropped anyway.
    lake, config = (
        with_vectors(tmp_path),
        workspace.config(None, [("data.time_format", "row-order")]),
    )
    lake.append(rows_of(0, 30).drop_columns("timestamp"))
    with pytest.MonkeyPatch.context() as patch:
        opened, deletes = table_formats._open_delta, f"{DeltaTable(lake.root).metadata().id} 0"
        whole = {str(lake.root): table_formats.DataFile(1000, deletes)}
        patch.setattr(table_formats.Delta, "_files", lambda _: whole)
        patch.setattr(table_formats, "_open_delta", lambda delta: (*opened(delta)[:2], True))
        before = prepare([str(lake.root)], workspace, config)
    assert take_in(workspace, config).folder == before.folder
    lake.append(rows_of(30, 40).drop_columns("timestamp"))
    assert items(take_in(workspace, config)) == list(range(40))


def test_an_iceberg_table_on_s3(workspace, s3_bucket, tmp_path, monkeypatch):
    def refuse(*_, **__):
        pytest.fail("Arrow's own S3 client would not go to our endpoint.")

    for name in ("S3FileSystem", "resolve_s3_region"):
        monkeypatch.setattr(f"pyarrow.fs.{name}", refuse)
    writer = {"py-io-impl": "pyiceberg.io.fsspec.FsspecFileIO"}
    lake = IcebergLake(tmp_path, **writer, **{"s3.endpoint": os.environ["AWS_ENDPOINT_URL"]})
    lake.url = f"{s3_bucket}/iceberg/events"
    lake.append(rows_of(0, 30))
    assert items(prepare([lake.url], workspace, workspace.config())) == list(range(30))


def test_deltalake_is_given_the_endpoint_and_keys_of_an_aws_profile(tmp_path, monkeypatch):
    for name in [each for each in os.environ if each.startswith("AWS_")]:
        monkeypatch.delenv(name)
    profile = {"aws_access_key_id": "id", "aws_secret_access_key": "secret"}
    lines = profile | {"endpoint_url": "http://127.0.0.1:9000", "region": "here"}
    (file := tmp_path / "config").write_text(
        "\n".join(["[profile shop]", *map(" = ".join, lines.items())])
    )
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(file))
    monkeypatch.setenv("AWS_PROFILE", "shop")
    assert S3(skip_instance_cache=True).object_store_options() == profile | {
        "aws_endpoint_url": "http://127.0.0.1:9000",
        "aws_region": "here",
        "aws_allow_http": "true",
    }


def test_a_delta_table_on_s3(workspace, s3_bucket, tmp_path, monkeypatch):
    lake = DeltaLake(tmp_path)
    lake.root = f"{s3_bucket}/lake/events"
    with monkeypatch.context() as patch:
        patch.setenv("AWS_ALLOW_HTTP", "true")  # For the writer alone.
        lake.append(rows_of(0, 30))
        lake.delete_user(0)
    for inside in ("", "/*/*/*.parquet", "/**/*.parquet"):
        assert len(find_files([f"{s3_bucket}/lake{inside}"])) == 2
    dataset = prepare([f"{lake.root}/category=c1"], workspace, workspace.config())
    assert items(dataset) == [each for each in range(1, 30, 2) if each % 5]
