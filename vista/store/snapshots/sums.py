"""A snapshot's files about items: what serving reads, and the sums that a refresh goes on from."""

from functools import partial

import numpy as np

from vista.data.columns import Array
from vista.features.pairs import Neighbours, PairSums
from vista.features.statistics import ItemTables, SharedSums, Statistics
from vista.files import Location
from vista.store.arrays import mapped_arrays, write_arrays
from vista.store.mapped import mapped_rows
from vista.store.snapshots.snapshot import Snapshot

TABLES, SHARED_SUMS = "items.safetensors", "states/sums.safetensors"


def write_tables(sums: SharedSums, folder: Location) -> dict[str, str]:
    tables = sums.tables()
    arrays = {
        "time": np.array([tables.time]),
        "statistics": mapped_rows(len(sums.items.sums), tables.statistics),
        "rising": tables.rising,
        "traffic": mapped_rows(
            len(sums.items.sums), lambda rows: tables.traffic[rows].astype("f4")
        ),
    }
    if tables.neighbours:
        arrays |= {f"neighbours.{n}": v for n, v in tables.neighbours.compact()._asdict().items()}
    return {TABLES: write_arrays(folder / TABLES, arrays)}


def read_tables(snapshot: Snapshot) -> ItemTables:
    arrays = mapped_arrays({snapshot.folder / TABLES: snapshot.manifest.checksums[TABLES]})
    pairs: list[Array | None] = [arrays.get(f"neighbours.{name}") for name in Neighbours._fields]
    return ItemTables(
        int(arrays["time"][0]),
        partial(arrays["statistics"].take, axis=0),
        arrays["rising"],
        None if pairs[0] is None else Neighbours.of(*pairs),  # type: ignore[arg-type]
        arrays["traffic"],
    )


def write_sums(sums: SharedSums, folder: Location) -> dict[str, str]:
    items, pairs = sums.items, sums.pairs
    arrays = {"sums": items.sums, "first": items.first, "last": items.last}
    arrays["time"] = np.array([items.time])
    if pairs:
        arrays |= {"keys": pairs.keys[: pairs.size], "pair_sums": pairs.sums[: pairs.size]}
        arrays |= {"mass": pairs.mass, "origin": np.array([pairs.origin])}
    return {SHARED_SUMS: write_arrays(folder / SHARED_SUMS, arrays)}


def read_sums(snapshot: Snapshot, statistics: Statistics, rows: int) -> SharedSums:
    """With room for `rows` items, which may be more than it had."""
    file, sums = snapshot.folder / SHARED_SUMS, statistics.no_sums(rows, 0)
    arrays = mapped_arrays({file: snapshot.manifest.checksums[SHARED_SUMS]})
    had, sums.items.time = len(arrays["sums"]), int(arrays["time"][0])
    for name in ("sums", "first", "last"):
        getattr(sums.items, name)[:had] = arrays[name]
    if sums.pairs:
        mass, origin = np.pad(arrays["mass"], (0, rows - had)), int(arrays["origin"][0])
        sums.pairs = PairSums(arrays["keys"], arrays["pair_sums"], mass, origin, sums.pairs.most)
    return sums
