import os

import pytest

from tests.data.logs.reading import HEADER, T, read, write
from vista.data.logs.discover import find_files, fingerprint
from vista.errors import VistaError
from vista.files import Location


def test_folders_and_globs_skip_markers_and_list_each_file_once(tmp_path):
    wanted = [write(tmp_path / name, "x") for name in ("a/1.csv", "a/b/2.csv", "c (copy) [2].csv")]
    for marker in (
        "_SUCCESS",
        ".1.csv.crc",
        "_temporary/0/3.csv",
        "b_$folder$",
        "_metadata",
        "lost+found/1",
    ):
        write(tmp_path / "a" / marker, "x")
    found = find_files([str(wanted[2]), f"{tmp_path}/a/*", str(tmp_path / "a")])
    assert [(file.url, file.size) for file in found] == [(str(path), 1) for path in wanted]


def test_links_in_a_folder_are_followed(tmp_path):
    write(tmp_path / "real/day/1.csv", "abc")
    (tmp_path / "log").mkdir()
    (tmp_path / "log/day").symlink_to(tmp_path / "real/day")
    (tmp_path / "log/2.csv").symlink_to(tmp_path / "real/day/1.csv")
    assert [file.size for file in find_files([str(tmp_path / "log")])] == [3, 3]
    assert [file.url for file in find_files([f"{tmp_path}/log/*/*.csv"])] == [
        f"{tmp_path}/log/day/1.csv"
    ]


@pytest.mark.parametrize(
    ("location", "message"),
    [
        ("none.csv", "no such file"),
        ("*.csv", "no data files"),
        ("delta", "Delta Lake"),
        ("hudi/*.parquet", "Hudi"),
    ],
)
def test_a_location_without_a_log_is_named(tmp_path, location, message):
    write(tmp_path / "delta/_delta_log/0.json", "{}")
    write(tmp_path / "delta/part.parquet", "x")
    write(tmp_path / "hudi/.hoodie/hoodie.properties", "x")
    write(tmp_path / "hudi/part.parquet", "x")
    with pytest.raises(VistaError, match=message):
        find_files([str(tmp_path / location)])


def test_hive_partitions_become_columns(tmp_path):
    for folder in (
        "date=2024-01-02/category=r%26b",
        "date=2024-01-03/category=" + "__HIVE_DEFAULT_PARTITION__",
    ):
        write(tmp_path / folder / "part-0.parquet", {"user_id": [1], "item_id": [2]})
    write(tmp_path / "_SUCCESS", "")
    result = read(tmp_path)
    assert result["feature:category"] == ["r&b", None]
    assert result["time"] == [1_704_153_600_000_000, 1_704_240_000_000_000]


def test_empty_parts_do_not_hide_the_rows_of_others(tmp_path):
    for number in range(20):
        write(tmp_path / f"part-{number:02}.csv", f"{HEADER}\nu,i,{T}" if number == 1 else "")
    assert read(tmp_path)["user_id"] == ["u"]


def test_fingerprint_depends_on_content_and_partition_but_not_on_name(tmp_path):
    def of(name, content):
        return fingerprint(*find_files([str(write(tmp_path / name, content))]))

    assert of("a.csv", "x") == of("old/b.csv", "x")
    assert len({of("a.csv", "x"), of("a.csv", "y"), of("d=1/a", "x"), of("d=2/a", "x")}) == 4


@pytest.mark.parametrize("pattern", ["*/*.csv", "**/*.csv", "d?/[12].csv", "d*", "**", "**/d[12]"])
@pytest.mark.parametrize("on_s3", [False, True])
def test_a_glob_finds_every_level(tmp_path, request, pattern, on_s3):
    root = Location.of(tmp_path)
    if on_s3:
        root = Location.of(request.getfixturevalue("s3_bucket")) / tmp_path.name
    wanted = [root / f"d{number}/{number}.csv" for number in (1, 2)]
    for file in [*wanted, *[root / "other/3.txt"] * (pattern != "**")]:
        file.write_bytes(b"x")
    assert [Location(file.url) for file in find_files([f"{root}/{pattern}"])] == wanted


@pytest.mark.parametrize("pattern", ["", "/*/*.csv", "/**/*.csv"])
def test_a_folder_that_cannot_be_listed_is_an_error(tmp_path, monkeypatch, pattern):
    for day in (1, 2):
        write(tmp_path / f"day={day}/part.csv", "x")
    scandir = os.scandir

    def guarded(path):
        if path.endswith("day=2"):
            raise PermissionError(13, "Permission denied", path)
        return scandir(path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", guarded)
        with pytest.raises(VistaError, match="day=2"):
            find_files([f"{tmp_path}{pattern}"])
