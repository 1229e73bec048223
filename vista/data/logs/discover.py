"""From the locations that a user names to the files of a log."""

import glob
import hashlib
import json
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cache
from typing import Any
from urllib.parse import unquote

from fsspec.utils import glob_translate

from vista.data.logs.table_formats import Iceberg, Table, is_metadata, table_at
from vista.errors import VistaError
from vista.files import STORAGE_ERRORS, Location, cloud_errors

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_TABLE_FOLDER = re.compile(r"(.*)/(_delta_log|\.hoodie|metadata)/")


class NothingThere(VistaError):
    table: Table | None = None
    """Set if the files there have all left this table."""


@dataclass(frozen=True, order=True)
class LogFile:
    url: str
    size: int
    stamp: str = field(compare=False)
    """Changes when the file is written again."""
    table: Table | None = field(default=None, compare=False)
    """The table that it is a current part of."""
    deletes: str = field(default="", compare=False)
    sha256: str = field(default="", compare=False)
    """Of its bytes, if whoever wrote it has said."""
    parts: tuple["LogFile", ...] = field(default=(), compare=False)
    """The files to open in its place, if it is one source that was written as several."""

    @classmethod
    def no_rows(cls, table: Table) -> "LogFile":
        """Stands for a table that has no files to give, since it may have lost some."""
        return cls(table.root.url, 0, "", table)

    @property
    def is_no_rows(self) -> bool:
        return bool(self.table) and not self.size

    @property
    def unit(self) -> str:
        """The URL of what is taken in whole or not at all: the file, or the table that it is in."""
        return self.table.root.url if self.table else self.url

    @property
    def partitions(self) -> dict[str, str | None]:
        """The `key=value` folders above the file, which are the same however it was named."""
        pairs = (folder.partition("=") for folder in self.url.split("/")[:-1])
        return {
            unquote(key): None if value == _HIVE_NULL else unquote(value)
            for key, equals, value in pairs
            if key and equals
        }


def to_open(files: Iterable[LogFile]) -> list[LogFile]:
    return [part for file in files for part in file.parts or [file]]


def find_files(locations: Sequence[str]) -> list[LogFile]:
    """Every data file in these files, folders and globs, once each, sorted by URL."""
    if not locations:
        raise VistaError("No log was named. Give a file, a folder or a glob.")
    found: set[LogFile] = set()
    for location in locations:
        try:
            with cloud_errors():
                found.update(_expand(Location.of(location)))
        except STORAGE_ERRORS as error:
            raise VistaError(f"{location}: cannot list it: {error}") from error
    return sorted(found)


def fingerprint(file: LogFile) -> str:
    """A hash of the file's bytes and partition values, but not of its name."""
    try:
        with cloud_errors():
            whole = file.table and file.url == file.table.root.url
            content = ("" if whole else file.sha256 or Location(file.url).sha256()) + file.deletes
    except STORAGE_ERRORS as error:
        raise VistaError(f"{file.url}: cannot read it: {error}") from error
    return hashlib.sha256(
        json.dumps([content, file.partitions], sort_keys=True).encode()
    ).hexdigest()


def _expand(location: Location) -> list[LogFile]:
    if not location.is_local and glob.has_magic(location.path.partition("/")[0]):
        raise VistaError(f"{location}: name the bucket in full.")
    if is_metadata(location) and location.is_file():
        files = _current(Iceberg.at(location))
    elif table := None if glob.has_magic(location.name) else table_at(location):
        files = _current(table)
    else:
        marked: set[str] = set()
        files = _without_deleted(location, _stored(location, marked), marked)
    if not files:
        raise NothingThere(f"{location}: no data files there.")
    return files


def _stored(location: Location, marked: set[str]) -> list[LogFile]:
    """Adds to `marked` the paths of the listed folders that may be tables."""
    fs, root = location.fs, location.path
    if location.is_file():
        return [_described(location.url, fs.info(root))]
    if location.is_folder():
        entries = _listed(location, [], marked)
    elif glob.has_magic(root):
        fixed = re.split(r"[*?\[]", root)[0].rpartition("/")[0]
        entries = _listed(location.with_path(fixed), root[len(fixed) + 1 :].split("/"), marked)
        root = fixed
    else:
        raise NothingThere(f"{location}: no such file or folder.")

    files = []
    for path, entry in entries.items():
        if any(map(_is_marker, path.removeprefix(root).lstrip("/").split("/"))):
            continue
        if not entry.get("islink"):
            files.append(_described(location.with_path(path).url, entry))
        elif fs.isdir(path):
            files.extend(_stored(Location(path), marked))
        else:
            files.append(_described(path, fs.info(path)))
    return files


def _current(table: Table) -> list[LogFile]:
    return [
        LogFile(url, file.size, f"{file.size} {file.deletes} {table.id}", table, file.deletes)
        for url, file in table.files().items()
    ] or [LogFile.no_rows(table)]


def _without_deleted(location: Location, files: list[LogFile], marked: set[str]) -> list[LogFile]:
    """Of the files that lie inside tables, keep those that are in the current versions."""

    @cache
    def table_above(folder: Location) -> Table | None:
        # A log may have a folder for each hour, and each look at one in a cloud takes requests.
        above = f"{location.path}/".startswith(f"{folder.path}/")
        own = table_at(folder) if folder.is_local or above or folder.path in marked else None
        return own or (table_above(folder.parent) if "/" in folder.path.strip("/") else None)

    by_table: dict[Table | None, list[LogFile]] = defaultdict(list)
    for file in files:
        folder = Location(file.url).parent
        linked = Location(os.path.realpath(file.url)).parent if folder.is_local else folder
        by_table[table_above(folder) or table_above(linked)].append(file)
    kept = by_table.pop(None, [])
    for table, inside in by_table.items():
        assert table
        current = _current(table)
        if table.root.url.startswith(f"{location}/"):
            kept += current
            continue
        if any(file.url == table.root.url and not file.is_no_rows for file in current):
            raise VistaError(
                f"{location} is inside a table whose files cannot be read apart from it. "
                f"Name the table, {table.root}."
            )
        named = {_real(file.url) for file in inside}
        if not (some := [file for file in current if _real(file.url) in named]):
            error = NothingThere(
                f"{location}: no file there is in the current version of the table {table.root}."
            )
            error.table = table
            raise error
        kept += some
    return kept


def _real(url: str) -> str:
    return os.path.realpath(url) if Location(url).is_local else url


def _listed(folder: Location, pattern: list[str], marked: set[str]) -> dict[str, Mapping[str, Any]]:
    """The files at or under the paths in `folder` that match these names, level by level.

    fsspec's own `glob` and local `find` leave out any folder that they fail to list.
    """
    any_depth = pattern[:1] == ["**"]
    if not folder.is_local and (any_depth or not pattern):
        # One flat listing takes a request for each thousand files, and not for each folder.
        itself, inside = ("/".join(names) for names in (pattern or ["**"], [*pattern, "**"]))
        wanted = re.compile(f"{glob_translate(itself)}|{glob_translate(inside)}")
        below = folder.fs.find(folder.path, detail=True)
        marked.update(match[1] for path in below if (match := _TABLE_FOLDER.match(path)))
        return {p: each for p, each in below.items() if wanted.match(p[len(folder.path) + 1 :])}
    found = _listed(folder, pattern[1:], marked) if any_depth else {}
    rest = pattern if any_depth else pattern[1:]
    try:
        entries = folder.fs.ls(folder.path or "/", detail=True)
    except FileNotFoundError:
        return found
    for entry in entries:
        path = entry["name"].rstrip("/")
        name = path.rpartition("/")[2]
        if _TABLE_FOLDER.match(f"{path}/"):
            marked.add(folder.path)
        if path == folder.path or (pattern and not fnmatchcase(name, pattern[0])):
            continue
        if entry["type"] == "directory" or (rest and entry.get("islink") and os.path.isdir(path)):
            if not _is_marker(name):
                found |= _listed(folder / name, rest, marked)
        elif not rest:
            found[path] = entry
    return found


def _described(url: str, entry: Mapping[str, Any]) -> LogFile:
    mark = entry.get("ETag") or entry.get("etag") or entry.get("mtime")
    return LogFile(url, entry["size"], f"{entry['size']} {mark}")


def _is_marker(name: str) -> bool:
    hidden = name.startswith(".") or (name.startswith("_") and "=" not in name)
    return hidden or name in ("", "lost+found") or name.endswith((".crc", "_$folder$"))
