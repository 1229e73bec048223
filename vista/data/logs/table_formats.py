"""Delta Lake and Iceberg tables, read by their libraries: their folders hold deleted rows too."""

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vista.errors import VistaError
from vista.files import Location, import_extra

_METADATA = re.compile(r"v?(\d+)(-[\w-]+)?(\.gz)?\.metadata\.json(\.gz)?")
_ABSOLUTE = re.compile(r"(\w+:)?/")


class DataFile(NamedTuple):
    size: int
    deletes: str = ""
    """Changes when rows of the file are deleted in place."""


@dataclass(frozen=True)
class Table(ABC):
    """One version of a table. It is small, and each process opens the table again."""

    NAME: ClassVar[str]

    root: Location
    id: str
    """A table that is dropped and made again has another, and the same versions."""
    version: Any

    @abstractmethod
    def _files(self) -> dict[str, DataFile]: ...

    @abstractmethod
    def _schema(self) -> pa.Schema: ...

    @abstractmethod
    def _batches(self, url: str, columns: Sequence[str]) -> Iterator[pa.RecordBatch]: ...

    def files(self) -> dict[str, DataFile]:
        """By URL. The root itself stands for a table that can be read only whole."""
        with _named(self.NAME, self.root):
            return self._files()

    def schema(self) -> pa.Schema:
        with _named(self.NAME, self.root):
            return self._schema()

    def batches(self, url: str, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        with _named(self.NAME, self.root):
            yield from self._batches(url, columns)

    @property
    def stamp(self) -> str:
        return f"{self.id} {self.version}"

    def check_id(self, found: object) -> None:
        if str(found) != self.id:
            raise VistaError(f"{self.root}: the table was replaced while it was read. Try again.")


class Delta(Table):
    NAME = "Delta Lake"

    @classmethod
    def newest(cls, root: Location) -> "Delta":
        with _named(cls.NAME, root):
            table = _delta_table(root)
            return cls(root, table.metadata().id, table.version())

    def load(self) -> Any:
        """The library's table. It holds credentials that may expire, so no cache keeps it."""
        table = _delta_table(self.root, self.version)
        self.check_id(table.metadata().id)
        return table

    def _files(self) -> dict[str, DataFile]:
        _, adds, whole = _open_delta(self)
        if whole:
            size = sum(add["size_bytes"] for add in adds.values())
            return {self.root.url: DataFile(size, self.stamp)}
        return {
            url: DataFile(
                add["size_bytes"],
                json.dumps(vector, sort_keys=True)
                if (vector := add.get("deletion_vector"))
                else "",
            )
            for url, add in adds.items()
        }

    def _schema(self) -> pa.Schema:
        return _open_delta(self)[0]

    def _batches(self, url: str, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        from pyarrow.dataset import ParquetFileFormat

        schema, adds, whole = _open_delta(self)
        if whole:
            yield from pa.RecordBatchReader.from_stream(self.load().scan(columns=list(columns)))
            return
        add = adds[url]
        values = {name: pc.field(name) for name in columns}
        for name in values.keys() & add.get("partition", {}).keys():
            values[name] = pc.scalar(pa.scalar(add["partition"][name], schema.field(name).type))
        kept = _deletion_vectors(self)[add["path"]] if add.get("deletion_vector") else pa.array([])
        with _opened(url) as file:
            fragment = ParquetFileFormat().make_fragment(file)
            for batch in fragment.to_batches(schema, values, use_threads=False):
                # A vector may end at the last row that it deletes.
                own, kept = kept[: len(batch)], kept[len(batch) :]
                rest = pa.array(np.ones(len(batch) - len(own), bool))
                yield batch.filter(pa.concat_arrays([own, rest])) if len(own) else batch


def _delta_table(root: Location, version: int | None = None) -> Any:
    library = import_extra("deltalake", "delta", root)
    settings = root.fs.object_store_options() if root.url.startswith("s3://") else None
    return library.DeltaTable(root.url, version=version, storage_options=settings)


@lru_cache(maxsize=4)
def _open_delta(delta: Delta) -> tuple[pa.Schema, dict[str, dict[str, Any]], bool]:
    """Its schema, the log's entry for each file by URL, and whether it can be read only whole."""
    table = delta.load()
    actions = pa.table(table.get_add_actions())
    used = {"path", "size_bytes", "partition", "deletion_vector"}.intersection(actions.column_names)
    features = set(table.protocol().reader_features or ())
    features -= import_extra("deltalake.table", "delta", delta.root).SUPPORTED_READER_FEATURES
    features -= {"deletionVectors"} if "deletion_vector" in used else set()
    mapped = table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none"
    entries = actions.select(list(used)).to_pylist()
    adds = {_delta_url(delta.root.url, add["path"]): add for add in entries}
    return pa.schema(table.schema().to_arrow()), adds, mapped or bool(features)


@lru_cache(maxsize=4)
def _deletion_vectors(delta: Delta) -> dict[str, pa.Array]:
    """Whether each row of a file is kept, by the file's path in the log."""
    table = delta.load()
    vectors = pa.table(table.deletion_vectors())
    # The library spells the root in its own way, with links resolved.
    root = _url(unquote(table.table_uri))
    urls = (_url(unquote(uri)) for uri in vectors["filepath"].to_pylist())
    kept = dict(zip(urls, (each.values for each in vectors["selection_vector"]), strict=True))
    return {
        add["path"]: kept[_delta_url(root, add["path"])]
        for add in _open_delta(delta)[1].values()
        if add.get("deletion_vector")
    }


def _delta_url(root: str, path: str) -> str:
    """A shallow clone has absolute paths, into the table that it was made from."""
    return _url(unquote(path)) if _ABSOLUTE.match(path) else f"{root}/{unquote(path)}"


class Iceberg(Table):
    NAME = "Iceberg"

    @classmethod
    def at(cls, metadata: Location) -> "Iceberg":
        with _named(cls.NAME, root := metadata.parent.parent):
            return cls(root, str(_iceberg_metadata(metadata.url).table_uuid), metadata.url)

    @classmethod
    def newest(cls, root: Location, metadata: Sequence[Location]) -> "Iceberg":
        """With no catalog to ask, the highest-numbered metadata of the table last written to.

        A dropped table leaves its files there. Each names those before it, so few are read.
        """
        numbers = {each: int(m[1]) for each in metadata if (m := _METADATA.fullmatch(each.name))}
        earlier: set[str] = set()
        heads: dict[str, list[Location]] = {}
        written: dict[str, int] = {}
        with _named(cls.NAME, root):
            for file in sorted(numbers, key=numbers.__getitem__, reverse=True):
                if file.name not in earlier:
                    found = _iceberg_metadata(file.url)
                    earlier.update(Location(each.metadata_file).name for each in found.metadata_log)
                    heads.setdefault(str(found.table_uuid), []).append(file)
                    written.setdefault(str(found.table_uuid), found.last_updated_ms)
        last = max(written, key=written.__getitem__, default="")
        newest = [each for each in heads.get(last, ()) if numbers[each] == numbers[heads[last][0]]]
        if len(newest) != 1:
            raise VistaError(
                f"{root}: cannot tell which metadata of this Iceberg table is current. Give the "
                "path of the .metadata.json that its catalog names."
            )
        return cls(root, last, newest[0].url)

    def _files(self) -> dict[str, DataFile]:
        return {
            url: DataFile(
                task.file.file_size_in_bytes,
                " ".join(sorted(each.file_path for each in task.delete_files)),
            )
            for url, task in _open_iceberg(self)[1].items()
        }

    def _schema(self) -> pa.Schema:
        return _open_iceberg(self)[0].schema().as_arrow()

    def _batches(self, url: str, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        from pyiceberg.expressions import AlwaysTrue
        from pyiceberg.io.pyarrow import ArrowScan

        metadata, tasks = _open_iceberg(self)
        scan = ArrowScan(metadata, _ICEBERG_IO, metadata.schema().select(*columns), AlwaysTrue())
        yield from scan.to_record_batches([tasks[url]])


def _iceberg_input(path: str) -> Any:
    return SimpleNamespace(location=path, open=lambda seekable=True: _opened(_url(path)))


_ICEBERG_IO: Any = SimpleNamespace(new_input=_iceberg_input, properties={})
"""In place of PyIceberg's own `FileIO`, whose endpoints and credentials are not ours."""


def _iceberg_metadata(url: str) -> Any:
    library = import_extra("pyiceberg.serializers", "iceberg", Location(url).parent.parent)
    return library.FromInputFile.table_metadata(_iceberg_input(url))


@lru_cache(maxsize=4)
def _open_iceberg(iceberg: Iceberg) -> tuple[Any, dict[str, Any]]:
    library = import_extra("pyiceberg.table", "iceberg", iceberg.root)
    metadata = _iceberg_metadata(iceberg.version)
    iceberg.check_id(metadata.table_uuid)
    try:
        tasks = library.DataScan(metadata, _ICEBERG_IO).plan_files()
    except ValueError as error:
        if "equality deletes" not in str(error):
            raise
        raise VistaError(
            f"{iceberg.root}: this Iceberg table has equality deletes, which are not supported. "
            "Compact it until it has none, or export it to plain Parquet."
        ) from error
    return metadata, {_url(task.file.file_path): task for task in tasks}


def _opened(url: str) -> pa.NativeFile:
    file = Location(url)
    return pa.OSFile(url) if file.is_local else pa.PythonFile(file.open(seeks=True), "r")


def _url(path: str) -> str:
    """From any of Hadoop's spellings."""
    return Location.of(re.sub("^s3[an]:", "s3:", re.sub("^file:/+", "/", path))).url


def is_metadata(file: Location) -> bool:
    return file.parent.name == "metadata" and _METADATA.fullmatch(file.name) is not None


def table_at(folder: Location) -> Table | None:
    """The table whose root this is."""
    try:
        if (folder / "_delta_log").is_folder():
            return Delta.newest(folder)
        if (folder / ".hoodie").is_folder():
            raise VistaError(
                f"{folder} holds a table in Hudi's format, whose files include deleted rows. "
                "Export it to plain Parquet first."
            )
        metadata = (folder / "metadata").children() if (folder / "metadata").is_folder() else []
    except PermissionError:
        return None  # A log's reader often has no right to the folders above it.
    metadata = [each for each in metadata if ".metadata.json" in each.name]
    return Iceberg.newest(folder, metadata) if metadata else None


@contextmanager
def _named(kind: str, root: Location) -> Iterator[None]:
    try:
        yield
    except VistaError:
        raise
    except Exception as error:  # The libraries' errors have no base in common.
        cause = " ".join(str(error).split())
        raise VistaError(
            f"{root}: cannot read it as a table in {kind}'s format: {cause}"
        ) from error
