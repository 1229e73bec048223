"""Delta Lake and Iceberg tables, as their own libraries write them."""

import sys

import pyarrow.compute as pc
import pytest

from tests.data.logs.reading import read
from tests.lakes import DeltaLake, IcebergLake, rows_of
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


def test_a_delta_table_with_deletion_vectors_is_read_whole_or_refused(tmp_path):
    lake = DeltaLake(tmp_path, configuration={"delta.enableDeletionVectors": "true"})
    lake.append(rows_of(0, 60))
    lake.delete_user(0)
    assert items(lake.root) == LEFT["item_id"].to_pylist()
    with pytest.raises(VistaError, match="Name the table"):
        read(lake.root / "category=c1")


def test_a_missing_library_is_named_by_its_extra(lake, monkeypatch):
    for name in ("deltalake", "pyiceberg.table"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(VistaError, match=r'pip install "\.\[(delta|iceberg)\]"'):
        read(lake.root)
