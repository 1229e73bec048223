"""Prepared data: a catalog, and histories in buckets that each fit in one process."""

import hashlib
import io
import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import BaseModel

from vista.data.catalog import Catalog, Hashed, Listed, Vectors, Vocabulary
from vista.data.columns import (
    columns_under,
    contiguous,
    from_arrow,
    lengths_of,
    offsets_of,
    to_arrow,
)
from vista.data.funnels import Funnel
from vista.data.histories import Histories, Packed
from vista.data.logs import Layout
from vista.data.schema import ITEM, USER, Schema
from vista.data.signals import Signals
from vista.data.signals.base import ItemTable
from vista.files import Location
from vista.store.versioning.formats import Manifest, decoding, read_verified


class Bucket(BaseModel):
    users: int
    events: int
    """The log's rows."""
    size: int
    """Rows held in memory, which own histories add to."""

    @classmethod
    def of(cls, histories: Histories) -> "Bucket":
        targets, own = histories.targets, histories.rows
        return cls(
            users=len(histories.users.filter(targets.lengths > 0).unique()),
            events=targets.offsets[-1],
            size=histories.events.offsets[-1] + (own.offsets[-1] if own else 0),
        )


class TopicMark(BaseModel):
    """How far a Kafka topic has been read."""

    offsets: dict[int, int] = {}
    """The next to read, by partition."""
    last: dict[int, tuple[int, int]] = {}
    """The offset and time of the last message read. A topic that was made anew has another."""


class DatasetManifest(Manifest):
    FORMAT = 2

    layout: Layout
    append: int
    """How many versions came before this one."""
    topics: dict[str, TopicMark]
    sources: dict[str, str]
    """The files read so far, by fingerprint."""
    homes: dict[str, str] = {}  # noqa: RUF012
    """For those that are an Iceberg table's and lie outside its folder, that folder."""
    tables: dict[str, str]
    """A fingerprint of the item table and of the user table, as last read."""
    hash_rows: dict[str, int]
    buckets: list[Bucket]
    items: int
    rejected: int
    newest_time: int
    funnel: Funnel | None = None

    @property
    def events(self) -> int:
        return sum(bucket.events for bucket in self.buckets)

    @property
    def users(self) -> int:
        return sum(bucket.users for bucket in self.buckets)


@dataclass(frozen=True)
class Dataset:
    folder: Location
    manifest: DatasetManifest
    until: int | None = field(default=None, kw_only=True)
    """If set, only the events strictly before this time are read."""

    @classmethod
    def open(cls, folder: Location) -> "Dataset":
        return cls(folder, DatasetManifest.read(folder))

    def __reduce__(self) -> tuple[Callable[..., "Dataset"], tuple[Location, DatasetManifest]]:
        # Workers read the catalog themselves; it does not travel in task arguments.
        return partial(Dataset, until=self.until), (self.folder, self.manifest)

    @property
    def version(self) -> str:
        return self.folder.name

    @property
    def schema(self) -> Schema:
        return self.manifest.layout.events

    @cached_property
    def catalog(self) -> Catalog:
        return read_catalog(self.schema, self.folder / "catalog")

    def read(self, buckets: Iterable[int]) -> Histories:
        """Histories, ready for the model."""
        histories = Histories.join([read_bucket(self.folder, bucket) for bucket in buckets])
        if self.until is not None:
            histories = replace(histories, events=histories.events.before(self.until))
        return replace(histories.completed(self.catalog), funnel=self.manifest.funnel)

    def as_of(self, time: int) -> "Dataset":
        manifest = self.manifest.model_copy(update={"newest_time": time - 1})
        return Dataset(self.folder, manifest, until=time)

    def sample(self, size: int) -> range:
        """The first buckets that hold `size` rows. Each is a random sample of the users."""
        sizes = np.cumsum([bucket.size for bucket in self.manifest.buckets])
        return range(min(int(np.searchsorted(sizes, size)) + 1, len(sizes)))


def write_bucket(histories: Histories, folder: Location, bucket: int) -> None:
    """One row per user. Arrow's own file format, because its lists are our packed layout."""
    arrays = {USER: histories.users}
    for part, packed in (("events", histories.events), ("rows", histories.rows)):
        if packed is not None:
            for name, values in packed.columns.items():
                arrays[f"{part}/{name}"] = to_arrow(values, packed.offsets)
    arrays |= {f"profile/{name}": to_arrow(values) for name, values in histories.profiles.items()}
    table = pa.table(arrays)
    options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with (
        _file(folder, bucket).create() as file,
        pa.ipc.new_file(file, table.schema, options=options) as writer,
    ):
        writer.write_table(table)


def read_bucket(folder: Location, bucket: int) -> Histories:
    with decoding(_file(folder, bucket)) as content:
        table = pa.ipc.open_file(pa.BufferReader(content)).read_all()

    def packed(part: str) -> Packed:
        return Packed(columns_under(part, table), offsets_of(lengths_of(table[f"{part}/{ITEM}"])))

    rows = packed("rows") if f"rows/{ITEM}" in table.column_names else None
    return Histories(
        contiguous(table[USER]), packed("events"), columns_under("profile", table), rows
    )


def _file(folder: Location, bucket: int) -> Location:
    return folder / "histories" / f"bucket-{bucket:05d}.arrow"


_ITEMS, _VECTORS = "items.parquet", "vectors.parquet"


def write_catalog(catalog: Catalog, folder: Location) -> None:
    for number, name in enumerate(catalog.schema.inputs.tables):
        vocabulary = catalog.vocabularies[name]
        if isinstance(vocabulary, Listed):
            table = pa.table({"id": vocabulary.ids, "row": np.arange(1, vocabulary.rows)})
        else:
            table = pa.table({"hash": vocabulary.sample})
        notes = {"column": name, "rows": str(vocabulary.rows)}
        _write(table.replace_schema_metadata(notes), folder / f"vocabulary-{number}.parquet")
    features = {name: to_arrow(values) for name, values in catalog.items.items()}
    _write(pa.table({"events": catalog.popularity} | features), folder / _ITEMS)
    if vectors := catalog.vectors:
        columns = {"key": vectors.keys.ids, "vector": to_arrow(vectors.values[1:])}
        _write(pa.table(columns), folder / _VECTORS)


def read_catalog(schema: Schema, folder: Location, *, with_vectors: bool = True) -> Catalog:
    vocabularies: dict[str, Vocabulary] = {}
    for number, name in enumerate(schema.inputs.tables):
        table = _read(folder / f"vocabulary-{number}.parquet")
        if "id" in table.column_names:
            vocabularies[name] = Listed(contiguous(table["id"]))
        else:
            rows = int(table.schema.metadata[b"rows"])
            vocabularies[name] = Hashed(rows, contiguous(table["hash"]))
    table = _read(folder / _ITEMS)
    items = {name: from_arrow(table[name]) for name in table.column_names}
    popularity = items.pop("events")
    vectors = None
    if schema.vector_source and with_vectors:
        table = _read(folder / _VECTORS)
        values = np.pad(from_arrow(table["vector"]), [(1, 0), (0, 0)])
        vectors = Vectors(Listed(contiguous(table["key"])), values)
    return Catalog(schema, vocabularies, items, popularity, vectors)


def copy_catalog(source: Location, destination: Location) -> dict[str, str]:
    """From one version's folder to another's. Returns the checksums, by name within it."""
    checksums = {}
    for file in (source / "catalog").children():
        name, content = f"catalog/{file.name}", file.read_bytes()
        (destination / name).write_bytes(content)
        checksums[name] = hashlib.sha256(content).hexdigest()
    return checksums


def _write(table: pa.Table, file: Location) -> None:
    with file.create() as out:
        pq.write_table(table, out, compression="zstd", use_dictionary=False)


def _read(file: Location) -> pa.Table:
    with decoding(file) as content:
        return pq.ParquetFile(pa.BufferReader(content)).read()


def write_item_tables(tables: Mapping[str, ItemTable], folder: Location) -> dict[str, str]:
    """Each signal's table, with one row per item row at each edge. Returns checksums by file."""
    checksums = {}
    for name, table in tables.items():
        out, file = io.BytesIO(), folder / f"{name}.parquet"
        rows = pa.table({name: to_arrow(table.values.reshape(-1, table.values.shape[2]))})
        notes = {"edges": json.dumps(table.edges.tolist()), "lag": str(table.lag)}
        pq.write_table(rows.replace_schema_metadata(notes), out, use_dictionary=False)
        file.write_bytes(out.getvalue())
        checksums[file.name] = hashlib.sha256(out.getvalue()).hexdigest()
    return checksums


def read_item_tables(
    signals: Signals, folder: Location, checksums: Mapping[str, str]
) -> dict[str, ItemTable]:
    tables = {}
    for name in (signal.name for signal in signals.with_tables):
        content = read_verified(folder / f"{name}.parquet", checksums[f"{name}.parquet"])
        table = pq.ParquetFile(pa.BufferReader(content)).read()
        notes = table.schema.metadata or {}  # Format 1 has one edge, and no notes.
        edges, values = np.array(json.loads(notes.get(b"edges", "[0]"))), from_arrow(table[name])
        values = values.reshape(len(edges), -1, values.shape[1])
        tables[name] = ItemTable(edges, values, int(notes.get(b"lag", 0)))
    return tables
