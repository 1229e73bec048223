"""From the locations that a user names to the files of a log."""

import glob
import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import unquote

from vista.errors import VistaError
from vista.files import Location

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_TABLE_FORMATS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}


@dataclass(frozen=True, order=True)
class LogFile:
    url: str
    size: int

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
        except OSError as error:
            raise VistaError(f"{location}: cannot list it: {error}") from error
    return sorted(found)


def fingerprint(file: LogFile) -> str:
    """A hash of the file's bytes and partition values, but not of its name."""
    try:
        content = Location(file.url).sha256()
    except OSError as error:
        raise VistaError(f"{file.url}: cannot read it: {error}") from error
    return hashlib.sha256(
        json.dumps([content, file.partitions], sort_keys=True).encode()
    ).hexdigest()


def _expand(location: Location) -> list[LogFile]:
    fs, root = location.fs, location.path
    scheme = "" if location.is_local else "s3://"
    if fs.isfile(root):
        return [LogFile(location.url, fs.size(root))]
    if fs.isdir(root):
        entries = fs.find(root, detail=True)
    elif glob.has_magic(root):
        entries = {}
        for path, entry in fs.glob(root, detail=True).items():
            is_folder = entry["type"] == "directory"
            entries.update(fs.find(path, detail=True) if is_folder else {path: entry})
        root = re.split(r"[*?\[]", root)[0].rpartition("/")[0]
    else:
        raise VistaError(f"{location}: no such file or folder.")

    files = []
    for path, entry in entries.items():
        names = path.removeprefix(root).lstrip("/").split("/")
        _refuse_table_formats(location, names)
        if any(map(_is_marker, names)):
            continue
        if not entry.get("islink"):
            files.append(LogFile(scheme + path, entry["size"]))
        elif fs.isdir(path):
            files.extend(_expand(Location(path)))
        else:
            files.append(LogFile(path, fs.size(path)))
    if not files:
        raise VistaError(f"{location}: no data files there.")
    return files


def _is_marker(name: str) -> bool:
    hidden = name.startswith(".") or (name.startswith("_") and "=" not in name)
    return hidden or not name or name.endswith((".crc", "_$folder$"))


def _refuse_table_formats(location: Location, names: list[str]) -> None:
    kinds = [_TABLE_FORMATS[name] for name in names if name in _TABLE_FORMATS]
    if "metadata" in names and names[-1].endswith(".metadata.json"):
        kinds.append("Iceberg")
    if kinds:
        raise VistaError(
            f"{location} holds a table in {kinds[0]}'s format, whose files include deleted rows. "
            "Export it to plain Parquet first."
        )
