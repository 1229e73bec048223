"""Prepared data: a catalog, and histories in buckets that each fit in one process."""

import io
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import BaseModel

from vista.data.catalog import Catalog, Hashed, Listed, Vectors, Vocabulary
from vista.data.columns import Columns, contiguous, from_arrow, to_arrow
from vista.data.funnels import Funnel
from vista.data.health.cleaning import Cleaning
from vista.data.health.profile import Profile
from vista.data.histories import Histories
from vista.data.logs.layout import Layout
from vista.data.schema import Schema
from vista.files import Location
from vista.store.prepared.segments import Segment, Segments
from vista.store.versioning.formats import Manifest, decoding, read_verified, write_checked
from vista.store.versioning.workspace import SEGMENTS


class Bucket(BaseModel):
    users: int
    events: int
    """The log's rows."""
    size: int
    """Rows held in memory, which own histories add to."""
    segments: list[str] | None = None
    """The versions that wrote its segments, oldest first. Format 1 has one file of its own."""

    @classmethod
    def of(cls, histories: Histories, segments: list[str] | None) -> "Bucket":
        targets, own = histories.targets, histories.rows
        return cls(
            users=len(histories.users.filter(targets.lengths > 0).unique()),
            events=targets.offsets[-1],
            size=histories.events.offsets[-1] + (own.offsets[-1] if own else 0),
            segments=segments,
        )


class TopicMark(BaseModel):
    """How far a Kafka topic has been read."""

    offsets: dict[int, int] = {}
    """The next to read, by partition."""
    last: dict[int, tuple[int, int]] = {}
    """The offset and time of the last message read. A topic that was made anew has another."""


class DatasetManifest(Manifest):
    FORMAT = 3

    layout: Layout
    append: int
    """The number of its last source. It rises with each version, even one that has none."""
    topics: dict[str, TopicMark]
    sources: dict[str, str]
    """The files read so far, by fingerprint."""
    numbers: dict[str, list[int]] = {}  # noqa: RUF012
    """By fingerprint or a topic's URL: the numbers that its events carry, and no others do."""
    overlaps: dict[str, list[int]] = {}  # noqa: RUF012
    """Likewise, the numbers of those that already had some of its events."""
    removed: dict[str, str] = {}  # noqa: RUF012
    """The files that were taken out, by fingerprint."""
    homes: dict[str, str] = {}  # noqa: RUF012
    """For those that are a table's and lie outside its folder, that folder."""
    tables: dict[str, str]
    """A fingerprint of the item table and of the user table, as last read."""
    hash_rows: dict[str, int]
    buckets: list[Bucket]
    items: int
    rejected: int
    newest_time: int
    funnel: Funnel | None = None
    checksums: dict[str, str] | None = None
    """SHA-256 of every other file in its folder. Format 1 has none."""
    forgotten: int | None = None
    """How many users had been forgotten when it was prepared."""
    grown_since: int = 0
    """It has every event that this append, or any later one, had."""
    profile: Profile | None = None
    """Formats 1 and 2 have none."""
    busy_user: int = 0
    """The events of the tenth busiest."""
    cleaning: Cleaning = Cleaning()
    cleaned_since: int = 0
    """From this append on, the cleaning has only let later events in."""
    settings: dict[str, Any] = {}  # noqa: RUF012
    """Those that it was cleaned and listed under."""

    @property
    def events(self) -> int:
        return sum(bucket.events for bucket in self.buckets)

    @property
    def users(self) -> int:
        return sum(bucket.users for bucket in self.buckets)

    @property
    def size(self) -> int:
        return sum(bucket.size for bucket in self.buckets)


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
        return read_catalog(self.schema, self.folder / "catalog", checksums=self.manifest.checksums)

    def segment_files(self, bucket: int) -> list[Location]:
        versions = self.manifest.buckets[bucket].segments
        if versions is None:
            return [self.folder / "histories" / _name_of(bucket)]
        return [segment_file(self.folder.parent / version, bucket) for version in versions]

    def segments(self, bucket: int, *, whole: bool = False) -> Segments:
        """The bucket as it is stored. Pass `whole` if all of it will be read."""
        return Segments([Segment(file, whole=whole) for file in self.segment_files(bucket)])

    def read(self, buckets: Iterable[int], *, everyone: bool = False) -> Histories:
        """Histories, ready for the model: those to learn from, unless `everyone` is wanted."""
        stored = Histories.join([self.segments(bucket, whole=True).read() for bucket in buckets])
        cleaning = self.manifest.cleaning
        return self.completed(stored if everyone else cleaning.of_those_with_a_say(stored))

    def completed(self, stored: Histories) -> Histories:
        stored = self.manifest.cleaning(stored, self.schema)
        if self.until is not None:
            stored = replace(stored, events=stored.events.before(self.until))
        return replace(stored.completed(self.catalog), funnel=self.manifest.funnel)

    def as_of(self, time: int) -> "Dataset":
        manifest = self.manifest.model_copy(update={"newest_time": time - 1})
        return Dataset(self.folder, manifest, until=time)

    def sample(self, size: int) -> range:
        """The first buckets that hold `size` rows. Each is a random sample of the users."""
        sizes = np.cumsum([bucket.size for bucket in self.manifest.buckets])
        return range(min(int(np.searchsorted(sizes, size)) + 1, len(sizes)))


def segments_folder(folder: Location) -> Location:
    """It stands beside a version's own folder, since later versions go on using what it holds."""
    return Location(f"{folder}{SEGMENTS}")


def segment_file(folder: Location, bucket: int) -> Location:
    return segments_folder(folder) / _name_of(bucket)


def _name_of(bucket: int) -> str:
    return f"bucket-{bucket:05d}.arrow"


_ITEMS, _VECTORS, _SIGHTINGS = "items.parquet", "vectors.parquet", "sightings.parquet"
_MARKS = "in_table", "listed", "first_seen"
Checksums = Mapping[str, str] | None
"""By a file's name within its version's folder."""


def write_catalog(catalog: Catalog, folder: Location) -> dict[str, str]:
    """Returns the checksums, by name within the folder above."""
    tables = {}
    for number, name in enumerate(catalog.schema.inputs.tables):
        vocabulary = catalog.vocabularies[name]
        if isinstance(vocabulary, Listed):
            table = pa.table({"id": vocabulary.ids, "row": np.arange(1, vocabulary.rows)})
        else:
            table = pa.table({"hash": vocabulary.sample})
        notes = {"column": name, "rows": str(vocabulary.rows)}
        tables[f"vocabulary-{number}.parquet"] = table.replace_schema_metadata(notes)
    features = {name: to_arrow(values) for name, values in catalog.items.items()}
    features |= {name: marks for name in _MARKS if (marks := getattr(catalog, name)) is not None}
    tables[_ITEMS] = pa.table({"events": catalog.popularity} | features)
    if vectors := catalog.vectors:
        columns = {"key": vectors.keys.ids, "vector": to_arrow(vectors.values[1:])}
        tables[_VECTORS] = pa.table(columns)
    return {f"{folder.name}/{name}": _write(table, folder / name) for name, table in tables.items()}


def read_catalog(
    schema: Schema, folder: Location, *, with_vectors: bool = True, checksums: Checksums = None
) -> Catalog:
    vocabularies: dict[str, Vocabulary] = {}
    for number, name in enumerate(schema.inputs.tables):
        table = _read(folder.parent, f"{folder.name}/vocabulary-{number}.parquet", checksums)
        if "id" in table.column_names:
            vocabularies[name] = Listed(contiguous(table["id"]))
        else:
            rows = int(table.schema.metadata[b"rows"])
            vocabularies[name] = Hashed(rows, contiguous(table["hash"]))
    table = _read(folder.parent, f"{folder.name}/{_ITEMS}", checksums)
    items = {name: from_arrow(table[name]) for name in table.column_names}
    popularity, marks = items.pop("events"), [items.pop(name, None) for name in _MARKS]
    vectors = None
    if schema.vector_source and with_vectors:
        table = _read(folder.parent, f"{folder.name}/{_VECTORS}", checksums)
        values = np.pad(from_arrow(table["vector"]), [(1, 0), (0, 0)])
        vectors = Vectors(Listed(contiguous(table["key"])), values)
    return Catalog(schema, vocabularies, items, popularity, vectors, *marks)


def copy_catalog(source: Dataset, destination: Location) -> dict[str, str]:
    """To another version's folder. Returns the checksums, by name within it."""
    checksums, known = {}, source.manifest.checksums
    listed = known or [f"catalog/{file.name}" for file in (source.folder / "catalog").children()]
    for name in (name for name in listed if name.startswith("catalog/")):
        file = source.folder / name
        content = read_verified(file, known[name]) if known else file.read_bytes()
        checksums[name] = write_checked(destination / name, content)
    return checksums


def write_sightings(times: Columns, folder: Location) -> dict[str, str]:
    """For each logged item feature, the time of the event that gave the catalog its value."""
    return {_SIGHTINGS: _write(pa.table(times), folder / _SIGHTINGS)} if times else {}


def read_sightings(dataset: Dataset) -> Columns:
    assert dataset.manifest.checksums
    if _SIGHTINGS not in dataset.manifest.checksums:
        return {}
    table = _read(dataset.folder, _SIGHTINGS, dataset.manifest.checksums)
    return {name: from_arrow(table[name]) for name in table.column_names}


def _write(table: pa.Table, file: Location) -> str:
    out = io.BytesIO()
    pq.write_table(table, out, compression="zstd", use_dictionary=False)
    return write_checked(file, out.getvalue())


def _read(folder: Location, name: str, checksums: Checksums) -> pa.Table:
    if checksums:
        return pq.ParquetFile(pa.BufferReader(read_verified(folder / name, checksums[name]))).read()
    with decoding(folder / name) as content:
        return pq.ParquetFile(pa.BufferReader(content)).read()
