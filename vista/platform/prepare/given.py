"""A caller's DataFrames and Ray Datasets become files of our own, which no message should name."""

import hashlib
import os
import re
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import pyarrow as pa

from vista.data.logs.discover import LogFile, find_files
from vista.errors import VistaError
from vista.files import Location, scratch
from vista.frames import as_parquet, is_frame, is_ray_dataset, to_arrow
from vista.platform.cluster.connect import cluster
from vista.platform.cluster.workers import executed
from vista.progress import Progress
from vista.store.versioning.workspace import ITEM_TABLES, Workspace

if TYPE_CHECKING:
    import ray.data

Log: TypeAlias = "str | pa.Table | ray.data.Dataset"


def as_list(given: Any) -> list[Any]:
    """One file, DataFrame or Ray Dataset, or several, as a list."""
    single = isinstance(given, str | os.PathLike) or is_frame(given) or is_ray_dataset(given)
    return [given] if single else list(given)


def as_logs(given: Any) -> list[Log]:
    """For `prepare`: paths as strings, DataFrames as Arrow tables, and Ray Datasets as they are."""
    return [each if is_ray_dataset(each) else _file_or_table(each) for each in as_list(given)]


@contextmanager
def as_files(given: Any) -> Iterator[list[str]]:
    """For a step that reads its rows in this process: DataFrames become temporary files."""
    with tempfile.TemporaryDirectory(dir=scratch()) as folder:
        files = [_file_or_table(each) for each in as_list(given)]
        places = [at for at, each in enumerate(files) if not isinstance(each, str)]
        for number, at in enumerate(places, 1):
            file = f"{folder}/{_file_name(number, len(places))}"
            Location(file).write_bytes(as_parquet(files[at]))
            files[at] = file
        yield files


def _file_or_table(given: object) -> str | pa.Table:
    if isinstance(given, str | os.PathLike):
        return os.fspath(given)
    if not is_frame(given):
        raise VistaError(f"Give files or DataFrames, and not a {type(given).__name__}.")
    return to_arrow(given)


def write_given(
    logs: Sequence[Any], folder: Location, workspace: Workspace, progress: Progress
) -> list[LogFile]:
    """The files of these Arrow tables and Ray Datasets, in order."""
    files = []
    for number, log in enumerate(logs, 1):
        if isinstance(log, pa.Table):
            (file := folder / _file_name(number, len(logs))).write_bytes(as_parquet(log))
            files += find_files([file.url])
        else:
            with cluster(progress, workspace), progress.bar("Reading the Ray Dataset"):
                files.append(_write_dataset(log, folder / f"Dataset{number}.parquet"))
    return files


def _write_dataset(dataset: "ray.data.Dataset", name: Location) -> LogFile:
    """Ray's workers write and hash a file for each block, so that no row comes to this process.

    They make one source, or equal rows that fell into two blocks would be taken for copies.
    """
    from ray.exceptions import RayError

    write: Any = partial(_write_block, name.parent)
    written = dataset.map_batches(write, batch_size=None, batch_format="pyarrow")
    # On its own copy of the caller's context. Events that tie in time keep the order of the rows.
    written.context.execution_options.preserve_order = True
    try:
        rows = (row for block in executed(written) for row in block.to_pylist())
        parts = tuple(LogFile(**row, stamp="") for row in rows)
    except RayError as error:
        # Its text has the worker's tracebacks, the first of which ends in the cause.
        cause = re.search(r"^[\w.]+: .*", str(error), re.MULTILINE)
        raise VistaError(f"Cannot read the Ray Dataset: {cause[0] if cause else error}") from error
    if not parts:
        raise VistaError("The log is empty: the Ray Dataset has no rows.")
    digest = hashlib.sha256("".join(part.sha256 for part in parts).encode()).hexdigest()
    return LogFile(name.url, sum(part.size for part in parts), "", sha256=digest, parts=parts)


def _write_block(folder: Location, block: pa.Table) -> dict[str, list[Any]]:
    file, content = folder / f"Dataset-{uuid.uuid4().hex}.parquet", as_parquet(block)
    file.write_bytes(content)
    digest = hashlib.sha256(content).hexdigest()
    return {"url": [file.url], "size": [len(content)], "sha256": [digest]}


def _file_name(number: int, count: int) -> str:
    """For one of `count` DataFrames, numbered from 1. The names sort in that order."""
    return f"DataFrame-{number:05}.parquet" if count > 1 else "DataFrame.parquet"


def named(workspace: Workspace, text: str) -> str:
    """Put the caller's words for those files in `text`, and rows in place of their lines."""
    root, temporary = re.escape(workspace.root.url), re.escape(str(scratch().absolute()))
    folder = f"(?:{root}/inbox|{temporary})/[^/]+"
    for file, name in (
        (f"{folder}/DataFrame", "the DataFrame"),
        (rf"{folder}/DataFrame-0*(\d+)", r"DataFrame \1"),
        (rf"{folder}/Dataset\d+", "the Ray Dataset"),
        (rf"{folder}/Dataset-\w+", "a block of the Ray Dataset"),
        (rf"{root}/{ITEM_TABLES}/\w+", "the DataFrame in data.item_table"),
        (f"{folder}/result", "a table"),
    ):
        text = re.sub(rf"{file}\.parquet, line (?P<n>\d+)", rf"{name}, row \g<n> (from 1)", text)
        text = re.sub(rf"{file}\.parquet", name, text)
    return text
