"""Delta Lake and Iceberg tables, read by their libraries: their folders hold deleted rows too."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import pyarrow as pa

from vista.errors import VistaError
from vista.files import Location, import_extra

_METADATA = re.compile(r"v?(\d+)(-[\w-]+)?(\.gz)?\.metadata\.json(\.gz)?")


class DataFile(NamedTuple):
    size: int
    deletes: str = ""
    """Changes when rows of the file are deleted in place."""


@dataclass(frozen=True)
class Table(ABC):
    """One version of a table. It is small, and each process opens the table again."""

    NAME: ClassVar[str]

    root: Location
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


class Delta(Table):
    NAME = "Delta Lake"

    @classmethod
    def newest(cls, root: Location) -> "Delta":
        with _named(cls.NAME, root):
            table = import_extra("deltalake", "delta", root).DeltaTable(root.url)
            return cls(root, table.version())

    def _files(self) -> dict[str, DataFile]:
        table, fragments = _open_delta(self)
        sizes = pa.table(table.get_add_actions())["size_bytes"].to_pylist()
        if fragments is None:
            return {self.root.url: DataFile(sum(sizes), f"{table.metadata().id} {self.version}")}
        return {url: DataFile(size) for url, size in zip(fragments, sizes, strict=True)}

    def _schema(self) -> pa.Schema:
        return pa.schema(_open_delta(self)[0].schema().to_arrow())

    def _batches(self, url: str, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        table, fragments = _open_delta(self)
        if fragments is None:
            yield from pa.RecordBatchReader.from_stream(table.scan(columns=list(columns)))
        else:
            yield from fragments[url].to_batches(self._schema(), list(columns), use_threads=False)


@lru_cache(maxsize=4)
def _open_delta(delta: Delta) -> tuple[Any, dict[str, Any] | None]:
    """With its files, unless it has deletion vectors or column mapping."""
    from pyarrow import fs

    library, root = import_extra("deltalake", "delta", delta.root), delta.root
    table = library.DeltaTable(root.url, version=delta.version)
    files = fs.SubTreeFileSystem(root.path, fs.PyFileSystem(fs.FSSpecHandler(root.fs)))
    try:
        dataset = table.to_pyarrow_dataset(filesystem=files)
    except library.exceptions.DeltaProtocolError:
        return table, None
    return table, {(root / each.path).url: each for each in dataset.get_fragments()}


class Iceberg(Table):
    NAME = "Iceberg"

    @classmethod
    def newest(cls, root: Location, metadata: Sequence[Location]) -> "Iceberg":
        """With no catalog to ask, the current metadata is that with the highest number."""
        numbers = {each: int(m[1]) for each in metadata if (m := _METADATA.fullmatch(each.name))}
        newest = [each for each, number in numbers.items() if number == max(numbers.values())]
        if len(newest) != 1:
            raise VistaError(
                f"{root}: cannot tell which metadata of this Iceberg table is current. Give the "
                "path of the .metadata.json that its catalog names."
            )
        return cls(root, newest[0].url)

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

        table, tasks = _open_iceberg(self)
        scan = ArrowScan(table.metadata, table.io, table.schema().select(*columns), AlwaysTrue())
        yield from scan.to_record_batches([tasks[url]])


@lru_cache(maxsize=4)
def _open_iceberg(iceberg: Iceberg) -> tuple[Any, dict[str, Any]]:
    library = import_extra("pyiceberg.table", "iceberg", iceberg.root)
    table = library.StaticTable.from_metadata(iceberg.version)
    return table, {_url(task.file.file_path): task for task in table.scan().plan_files()}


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
