import gzip
import uuid
from decimal import Decimal

import pyarrow as pa
import pytest

from tests.data.logs.reading import T, events, read, write
from vista.config.data import DataConfig
from vista.data.logs import limits
from vista.data.logs.discover import find_files
from vista.data.logs.infer import infer_layout
from vista.data.logs.splits import plan_splits, read_split
from vista.errors import VistaError

ID = uuid.UUID(int=2**100 + 255)


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (pa.array([3, 0, 3], pa.int8()), ["3", "0", "3"]),
        (pa.array([2**53 + 1, -1]), ["9007199254740993", "-1"]),
        (pa.array([2**64 - 1], pa.uint64()), ["18446744073709551615"]),
        (pa.array([17850.0, 1e15]), ["17850", "1000000000000000"]),
        (pa.array([Decimal("17850.00")]), ["17850"]),
        (pa.array(["007", " 7", "NA"], pa.large_string()), ["007", "7", "NA"]),
        (pa.array(["a"], pa.string_view()), ["a"]),
        (pa.array([b"a"]), ["a"]),
        (pa.array(["b", "a", "b"]).dictionary_encode(), ["b", "a", "b"]),
        (pa.array([ID.bytes], pa.uuid()), [str(ID)]),
    ],
    ids=lambda value: str(getattr(value, "type", "")),
)
def test_ids_of_any_type_stay_what_they_were(load, column, expected):
    assert load(events(len(column), user_id=column))["user_id"] == expected


def test_float_ids_that_have_lost_digits_are_rejected(load):
    result = load(events(4, user_id=pa.array([1, 2, 2**24, float("nan")], pa.float32())))
    assert result["user_id"] == ["1", "2"]
    assert [(r["line"], r["malformed"]) for r in result.rejects] == [(3, True), (4, False)]


@pytest.mark.parametrize("column", [[{"id": 1}], [[[1]]], [b"\xff"]])
def test_a_column_that_cannot_be_an_id_is_named(load, column):
    with pytest.raises(VistaError, match='column "item_id"'):
        load(events(1, item_id=column), item="item_id")


@pytest.mark.parametrize("encoding", ["PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_strings_in_any_encoding(tmp_path, encoding):
    options = {"use_dictionary": False, "column_encoding": {"user_id": encoding}}
    path = write(tmp_path / "log", events(2, user_id=["a", "b"]), **options)
    assert read(path)["user_id"] == ["a", "b"]


def test_row_groups_are_split_and_merged_in_order(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "SPLIT_ROWS", 30)
    monkeypatch.setattr(limits, "CHUNK_ROWS", 16)
    users = [None if n % 40 == 39 else f"u{n}" for n in range(100)]
    tags = [[f"t{n}", "x"] for n in range(100)]
    path = write(tmp_path / "log", events(100, user_id=users, category=tags), row_group_size=7)
    result = read(path)
    assert (result.splits, result.rejected_lines) == (4, [40, 80])
    assert result["user_id"] == list(filter(None, users))
    assert result["feature:category"] == [t for t, user in zip(tags, users, strict=True) if user]
    assert result.rejects[0]["text"] == f",i,{T},t39|x"


def test_id_dictionaries_hold_each_id_of_the_kept_rows_once(tmp_path):
    columns = events(4, user_id=["a", " a", None, "b"], item_id=[1, 2, 3, 1])
    files, config = find_files([str(write(tmp_path / "log", columns))]), DataConfig()
    (chunk,) = read_split(*plan_splits(files, infer_layout(files, config), config))
    assert sorted(chunk.rows["user_id"].chunk(0).dictionary.to_pylist()) == ["a", "b"]
    assert sorted(chunk.rows["item_id"].chunk(0).dictionary.to_pylist()) == ["1", "2"]
    assert chunk.rows["time"].type == pa.int64()


@pytest.mark.parametrize("value", ["1,234", 1.234, Decimal("1.234")], ids=repr)
def test_a_decimal_comma_applies_to_strings_only(load, value):
    columns = events(1, price=[value], timestamp=[value])
    result = load(columns, item_features=["price"], decimal=",", time_format="s")
    assert (result["feature:price"], result["time"]) == ([pytest.approx(1.234)], [1_234_000])


def test_parquet_inside_gzip_is_to_be_unpacked(load, tmp_path):
    with pytest.raises(VistaError, match="Unpack it"):
        load(gzip.compress(write(tmp_path / "plain", events(1)).read_bytes()))
