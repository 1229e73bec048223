"""From the locations that a user names to the files of a log."""

import glob
import hashlib
import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any
from urllib.parse import unquote

from fsspec.utils import glob_translate

from vista.errors import VistaError
from vista.files import STORAGE_ERRORS, Location

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_TABLE_FORMATS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}


class NothingThere(VistaError):
    pass


@dataclass(frozen=True, order=True)
class LogFile:
    url: str
    size: int
    stamp: str = field(compare=False)
    """Changes when the file is written again."""

    @property
    def partitions(self) -> dict[str, str | None]:
        """The `key=value` folders above the file, which are the same however it was named."""
        pairs = (folder.partition("=") for folder in self.url.split("/")[:-1])
        return {
            unquote(key): None if value == _HIVE_NULL else unquote(value)
            for key, equals, value in pairs
            if key and equals
        }


def find_files(locations: Sequence[str]) -> list[LogFile]:
    """Every data file in these files, folders and globs, once each, sorted by URL."""
    if not locations:
        raise VistaError("No log was named. Give a file, a folder or a glob.")
    found: set[LogFile] = set()
    for location in locations:
        try:
            found.update(_expand(Location.of(location)))
        except STORAGE_ERRORS as error:
            raise VistaError(f"{location}: cannot list it: {error}") from error
    return sorted(found)


def fingerprint(file: LogFile) -> str:
    """A hash of the file's bytes and partition values, but not of its name."""
    try:
        content = Location(file.url).sha256()
    except STORAGE_ERRORS as error:
        raise VistaError(f"{file.url}: cannot read it: {error}") from error
    return hashlib.sha256(
        json.dumps([content, file.partitions], sort_keys=True).encode()
    ).hexdigest()


def _expand(location: Location) -> list[LogFile]:
    fs, root = location.fs, location.path
    scheme = "" if location.is_local else "s3://"
    if not location.is_local and glob.has_magic(root.partition("/")[0]):
        raise VistaError(f"{location}: name the bucket in full.")
    if location.is_file():
        return [_described(location.url, fs.info(root))]
    if _is_folder(location):
        entries = _listed(location, [])
    elif glob.has_magic(root):
        fixed = re.split(r"[*?\[]", root)[0].rpartition("/")[0]
        entries = _listed(Location(scheme + fixed), root[len(fixed) + 1 :].split("/"))
        root = fixed
    else:
        raise NothingThere(f"{location}: no such file or folder.")

    files = []
    for path, entry in entries.items():
        names = path.removeprefix(root).lstrip("/").split("/")
        _refuse_table_formats(location, names)
        if any(map(_is_marker, names)):
            continue
        if not entry.get("islink"):
            files.append(_described(scheme + path, entry))
        elif fs.isdir(path):
            files.extend(_expand(Location(path)))
        else:
            files.append(_described(path, fs.info(path)))
    if not files:
        raise NothingThere(f"{location}: no data files there.")
    return files


def _is_folder(location: Location) -> bool:
    # fsspec's own `isdir` answers an outage with False.
    try:
        return bool(location.fs.info(location.path)["type"] == "directory")
    except (FileNotFoundError, NotADirectoryError):
        return False


def _listed(folder: Location, pattern: list[str]) -> dict[str, Mapping[str, Any]]:
    """The files at or under the paths in `folder` that match these names, level by level.

    fsspec's own `glob` and local `find` leave out any folder that they fail to list.
    """
    any_depth = pattern[:1] == ["**"]
    if not folder.is_local and (any_depth or not pattern):
        # One flat listing takes a request for each thousand files, and not for each folder.
        itself, inside = ("/".join(names) for names in (pattern or ["**"], [*pattern, "**"]))
        wanted = re.compile(f"{glob_translate(itself)}|{glob_translate(inside)}")
        below = folder.fs.find(folder.path, detail=True)
        return {p: each for p, each in below.items() if wanted.match(p[len(folder.path) + 1 :])}
    found = _listed(folder, pattern[1:]) if any_depth else {}
    rest = pattern if any_depth else pattern[1:]
    try:
        entries = folder.fs.ls(folder.path or "/", detail=True)
    except FileNotFoundError:
        return found
    for entry in entries:
        path = entry["name"].rstrip("/")
        name = path.rpartition("/")[2]
        if path == folder.path or (pattern and not fnmatchcase(name, pattern[0])):
            continue
        if entry["type"] == "directory" or (rest and entry.get("islink") and os.path.isdir(path)):
            if name in _TABLE_FORMATS or not _is_marker(name):
                found |= _listed(folder / name, rest)
        elif not rest:
            found[path] = entry
    return found


def _described(url: str, entry: Mapping[str, Any]) -> LogFile:
    return LogFile(url, entry["size"], f"{entry['size']} {entry.get('ETag') or entry.get('mtime')}")


def _is_marker(name: str) -> bool:
    hidden = name.startswith(".") or (name.startswith("_") and "=" not in name)
    return hidden or name in ("", "lost+found") or name.endswith((".crc", "_$folder$"))


def _refuse_table_formats(location: Location, names: list[str]) -> None:
    kinds = [_TABLE_FORMATS[name] for name in names if name in _TABLE_FORMATS]
    if "metadata" in names and names[-1].endswith(".metadata.json"):
        kinds.append("Iceberg")
    if kinds:
        raise VistaError(
            f"{location} holds a table in {kinds[0]}'s format, whose files include deleted rows. "
            "Export it to plain Parquet first."
        )
