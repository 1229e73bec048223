"""A catalog as Parquet files. Prepared data has one, and each snapshot keeps a copy."""

import hashlib

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from vista.data.catalog import Catalog
from vista.data.columns import contiguous, from_arrow, to_arrow
from vista.data.schema import Schema
from vista.data.vocabulary import Hashed, Listed, Vocabulary
from vista.files import Location
from vista.store.formats import decoding

_ITEMS = "items.parquet"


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


def read_catalog(schema: Schema, folder: Location) -> Catalog:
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
    return Catalog(schema, vocabularies, items, popularity)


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
