"""Delta Lake and Iceberg tables, as their own libraries write them."""

import sys

import pyarrow as pa
import pyarrow.compute as pc
import pytest

from tests.data.logs.reading import read
from tests.lakes import DeltaLake, IcebergLake, rows_of, with_vectors
from vista.data.logs.discover import find_files
from vista.errors import VistaError


@pytest.fixture(params=[DeltaLake, IcebergLake])
def lake(request, tmp_path):
    """Two appends, of which user 0 was then deleted."""
    lake = request.param(tmp_path / "lake")
    lake.append(rows_of(0, 30))
    lake.append(rows_of(30, 60))
    lake.delete_user(0)
    return lake


def items(path):
    return sorted(map(int, read(path)["item_id"]))


LEFT = rows_of(0, 60).filter(pc.field("user_id") != 0)


@pytest.mark.parametrize("below", ["", "/..", "/**/*.parquet", "/**"])
def test_a_table_is_read_at_its_current_version_however_it_is_named(lake, below):
    path = f"{lake.root}{below}" if below != "/.." else lake.root.parent
    assert items(path) == LEFT["item_id"].to_pylist()


def test_a_partition_is_read_alone_and_a_removed_file_not_at_all(lake):
    (folder,) = lake.root.rglob("category=c1")
    result = read(folder)
    assert set(result["feature:category"]) == {"c1"}
    assert len(result.rows) == len(LEFT.filter(pc.field("category") == "c1"))
    with pytest.raises(VistaError, match="current version"):
        read(min(folder.iterdir(), key=lambda file: file.stat().st_mtime_ns))


def test_an_iceberg_column_is_read_under_its_new_name_and_an_old_version_by_its_metadata(tmp_path):
    lake = IcebergLake(tmp_path)
    lake.append(rows_of(0, 5).rename_columns({"item_id": "thing"}))
    first = lake.table.metadata_location.removeprefix("file://")
    with lake.table.update_schema() as schema:
        schema.rename_column("thing", "item_id")
    lake.append(rows_of(5, 9))
    assert items(lake.root) == list(range(9))
    assert len(read(first, item="thing").rows) == 5


def test_a_delta_table_with_column_mapping_is_read_whole_or_refused(tmp_path):
    lake = DeltaLake(tmp_path, configuration={"delta.columnMapping.mode": "name"})
    lake.append(rows_of(0, 60))
    assert items(lake.root) == list(range(60))
    with pytest.raises(VistaError, match="Name the table"):
        read(next(lake.root.rglob("*.parquet")))


@pytest.mark.parametrize("named", ["itself", "a link", "a shallow clone"])
def test_deletion_vectors_leave_out_the_rows_that_the_librarys_scan_does(tmp_path, named):
    from deltalake import DeltaTable

    lake, categories = with_vectors(tmp_path / "a lake"), ["a b", "c%/d", None] * 10
    lake.append(rows_of(0, 30).set_column(3, "category", pa.array(categories)))
    lake.delete_by_vector("c%/d", [0, 2])
    root = lake.shallow_clone(tmp_path).root if named == "a shallow clone" else lake.root
    if named == "a link":
        (root := tmp_path / "link").symlink_to(lake.root)
    scanned = pa.table(DeltaTable(lake.root).scan()).to_pydict()
    assert set(range(30)) - set(scanned["item_id"]) == {1, 7}
    result = read(root)
    found = zip(map(int, result["item_id"]), result["feature:category"], strict=True)
    assert sorted(found) == sorted(zip(scanned["item_id"], scanned["category"], strict=True))


def test_a_deletion_vector_reaches_past_a_files_first_row_group(tmp_path):
    from deltalake import WriterProperties

    lake = with_vectors(tmp_path)
    lake.options["writer_properties"] = WriterProperties(max_row_group_size=4)
    lake.append(rows_of(0, 30))
    lake.delete_by_vector("c0", [3, 9])
    assert items(lake.root) == [each for each in range(30) if each not in (6, 18)]


def test_a_shallow_clone_has_its_sources_files_and_its_own(tmp_path):
    lake = DeltaLake(tmp_path / "source")
    lake.append(rows_of(0, 30))
    clone = lake.shallow_clone(tmp_path)
    clone.append(rows_of(30, 40))
    assert items(clone.root) == list(range(40))


def test_a_table_that_is_replaced_after_it_was_listed_is_refused(tmp_path):
    lake = with_vectors(tmp_path)
    lake.append(rows_of(0, 30))
    table = find_files([str(lake.root)])[0].table
    lake.drop()
    lake.append(rows_of(30, 60))
    with pytest.raises(VistaError, match="replaced while it was read"):
        table.load()


def test_equality_deletes_are_refused(tmp_path):
    from pyiceberg.manifest import DataFile, DataFileContent

    lake = IcebergLake(tmp_path)
    lake.append(rows_of(0, 30))
    (task, *_) = lake.table.scan().plan_files()
    deletes = DataFile.from_args(
        content=DataFileContent.EQUALITY_DELETES,
        file_path=f"{lake.url}/data/deletes.parquet",
        file_format=task.file.file_format,
        partition=task.file.partition,
        record_count=1,
        file_size_in_bytes=1,
        equality_ids=[1],
    )
    deletes.spec_id = task.file.spec_id
    with lake.table.transaction() as change, change.update_snapshot().fast_append() as snapshot:
        snapshot.append_data_file(deletes)
    with pytest.raises(VistaError, match="has equality deletes, which are not supported"):
        read(lake.root)


def test_a_missing_library_is_named_by_its_extra(lake, monkeypatch):
    for name in ("deltalake", "pyiceberg.table", "pyiceberg.serializers"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(VistaError, match=r'pip install "\.\[(delta|iceberg)\]"'):
        read(lake.root)
