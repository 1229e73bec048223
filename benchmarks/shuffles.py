"""The shuffle of `prepare`, beside Ray Data's and beside DuckDB and Polars inside Ray's tasks.

Each takes the rows of the same reader, and ends with every bucket in order of user and time. The
libraries get the easier job: users are numbers to them, and ties need not keep their order.
"""

import os
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from vista.config.data import DataConfig
from vista.data.columns import contiguous
from vista.data.hashing import bucket_of, hash_ids, overlapping
from vista.data.histories import Packed
from vista.data.logs.discover import find_files
from vista.data.logs.infer import infer_layout
from vista.data.logs.splits import Split, plan_splits, read_split
from vista.data.schema import TIME, USER
from vista.data.synthetic import write_log
from vista.files import Location
from vista.platform.cluster.connect import cluster
from vista.platform.cluster.workers import on_tasks
from vista.platform.prepare.staging import Fetched, light, write_runs

_TASKS, _BUCKETS, _BUCKET = 8, 64, "bucket"
Shares = list[list[Split]]


def side_by_side(events: int = 20_000_000, repeats: int = 3) -> dict[str, Any]:
    """The least seconds of each, on a cluster that is already running."""
    seconds: dict[str, float] = {}
    with tempfile.TemporaryDirectory(prefix="vista-benchmark-") as name, cluster():
        write_log(log := Location.of(f"{name}/log.parquet"), events, events // 100, 100_000)
        files, config = find_files([log.url]), DataConfig()
        splits = plan_splits(files, infer_layout(files, config, None), config)
        places = np.array_split(range(len(splits)), min(_TASKS, len(splits)))
        shares = [[splits[at] for at in own] for own in places]
        for shuffle in (ours, with_duckdb, with_polars, with_ray_data):
            for _ in range(repeats):  # In a row, since the first turn starts workers and imports.
                with tempfile.TemporaryDirectory(dir=name) as folder:
                    start = time.perf_counter()
                    assert shuffle(shares, Path(folder)) == events
                    took = time.perf_counter() - start
                seconds[shuffle.__name__] = min(took, seconds.get(shuffle.__name__, took))
    return {"seconds": seconds, "times_ours": {n: s / seconds["ours"] for n, s in seconds.items()}}


def _read(splits: list[Split]) -> Iterator[pa.Table]:
    return (light(rows.unify_dictionaries()) for split in splits for rows, _ in read_split(split))


def _keyed(splits: list[Split]) -> Iterator[pa.Table]:
    for table in _read(splits):
        users = contiguous(table[USER])
        keys = hash_ids(users.dictionary).take(users.indices.to_numpy())
        columns = {name: contiguous(table[name]) for name in table.column_names if name != USER}
        coded = {n: c for n, c in columns.items() if pa.types.is_dictionary(c.type)}
        columns |= {name: column.dictionary_decode() for name, column in coded.items()}
        yield pa.table(columns | {USER: keys, _BUCKET: bucket_of(keys, _BUCKETS).astype(np.int16)})


def _gathered(bucket_rows: Callable[[int], int]) -> int:
    def task(number: int) -> int:
        return sum(map(bucket_rows, overlapping(number, _TASKS, _BUCKETS)))

    return sum(rows for _, rows in on_tasks(task, _TASKS, "gather"))


def ours(shares: Shares, folder: Path) -> int:
    def scatter(task: int) -> Any:
        return write_runs(_read(shares[task]), Location.of(folder / str(task)), _BUCKETS)

    runs = [run for _, own in sorted(on_tasks(scatter, len(shares), "scatter")) for run in own]

    def gather(bucket: int) -> int:
        table: Any = Fetched(runs, bucket, _BUCKETS).table(bucket, _BUCKETS)
        users = contiguous(table[USER])
        columns = {name: table[name].to_numpy() for name in table.column_names if name != USER}
        return Packed.group(columns, users.indices.to_numpy(), len(users.dictionary)).offsets[-1]

    return _gathered(gather)


def with_duckdb(shares: Shares, folder: Path) -> int:
    def run(query: str, rows: pa.Table | None = None) -> Any:
        import duckdb

        with duckdb.connect(config={"threads": 1}) as database:
            if rows:
                database.register("rows", rows)
            return found.to_arrow_table() if (found := database.sql(query)) is not None else None

    def scatter(task: int) -> None:
        options = f"format parquet, partition_by {_BUCKET}, compression uncompressed"
        run(f"copy rows to '{folder}/{task}' ({options})", pa.concat_tables(_keyed(shares[task])))

    list(on_tasks(scatter, len(shares), "scatter"))
    files = f"{folder}/*/{_BUCKET}={{}}/*.parquet"
    return _gathered(lambda n: len(run(f"from '{files.format(n)}' order by {USER}, \"{TIME}\"")))


def with_polars(shares: Shares, folder: Path) -> int:
    def library() -> Any:
        os.environ["POLARS_MAX_THREADS"] = "1"
        import polars

        return polars

    def scatter(task: int) -> None:
        rows = library().from_arrow(pa.concat_tables(_keyed(shares[task])))
        parts = rows.partition_by(_BUCKET, as_dict=True, include_key=False)
        for (bucket,), part in parts.items():
            part.write_ipc(folder / f"{bucket}-{task}.arrow")

    list(on_tasks(scatter, len(shares), "scatter"))
    return _gathered(
        lambda n: len(library().scan_ipc(f"{folder}/{n}-*.arrow").sort(USER, TIME).collect())
    )


def with_ray_data(shares: Shares, folder: Path) -> int:
    import ray.data

    def read(task: dict[str, Any]) -> Iterator[pa.Table]:
        yield from _keyed(shares[task["id"][0]])

    def order(rows: pa.Table) -> dict[str, list[int]]:
        return {"rows": [len(rows.sort_by([(USER, "ascending"), (TIME, "ascending")]))]}

    rows = ray.data.range(len(shares), override_num_blocks=len(shares)).map_batches(
        read, batch_size=1
    )
    buckets = rows.repartition(_BUCKETS, keys=[USER])
    counts = buckets.map_batches(order, batch_size=None, batch_format="pyarrow")
    return sum(row["rows"] for row in counts.take_all())
