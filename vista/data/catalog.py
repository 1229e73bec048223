"""What is known of ids: their vocabularies, and each item's latest features."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from vista.data.columns import (
    Array,
    Columns,
    contiguous,
    is_missing,
    lengths_of,
    offsets_of,
    overwrite,
    owners,
    take,
)
from vista.data.schema import ITEM, Feature, Schema
from vista.data.vocabulary import Vocabulary


def blank(features: list[Feature], rows: int) -> Columns:
    """Columns in which every value is missing."""
    columns: Columns = {}
    for feature in features:
        if feature.kind == "numeric":
            columns[feature.column] = np.full(rows, np.nan, np.float32)
        else:
            shape = (rows, 1) if feature.kind == "multi" else (rows,)
            columns[feature.column] = np.zeros(shape, np.int32)
    return columns


@dataclass(frozen=True)
class Catalog:
    schema: Schema
    vocabularies: dict[str, Vocabulary]
    items: Columns
    """Item features, by item row."""
    popularity: Array
    """Events, by item row."""

    @property
    def table_rows(self) -> dict[str, int]:
        return {name: vocabulary.rows for name, vocabulary in self.vocabularies.items()}

    def encode(self, table: pa.Table) -> Columns:
        """Encode every column of a reader's table."""
        return {
            name: encode(table[name], self.vocabularies.get(name)) for name in table.schema.names
        }

    def encode_values(self, feature: Feature, values: list) -> Array:
        """Encode a few Python values, where `encode` would spend its time setting up."""
        if feature.kind == "numeric":
            return np.array([np.nan if value is None else value for value in values], np.float32)
        row_of = self.vocabularies[feature.column].encode_one
        if feature.kind == "categorical":
            return np.array([0 if value is None else row_of(value) for value in values], np.int32)
        lengths = np.array([len(value or ()) for value in values], np.int64)
        rows = [row_of(each) for value in values for each in value or ()]
        return _padded(np.array(rows, np.int32), lengths)

    def describe(self, items: Array) -> Columns:
        """Item rows with their features."""
        return {ITEM: items} | take(self.items, items)

    def complete(self, columns: Columns, stated: Columns | None = None) -> Columns:
        """Look up the item features that `columns` omit or leave missing.

        `stated` marks the values that a caller gave, since an unknown one encodes as missing.
        """
        known = self.describe(columns[ITEM])
        for name in self.items.keys() & columns.keys():
            given = np.flatnonzero(stated[name] if stated else ~is_missing(columns[name]))
            overwrite(known, given, {name: columns[name][given]})
        return columns | known


def encode(column: pa.Array | pa.ChunkedArray, vocabulary: Vocabulary | None) -> Array:
    values = contiguous(column)
    if vocabulary is None:
        return values.to_numpy(zero_copy_only=False)
    if pa.types.is_list(values.type) or pa.types.is_large_list(values.type):
        return _padded(encode(values.flatten(), vocabulary), lengths_of(values))
    if pa.types.is_dictionary(values.type):
        rows = np.append(vocabulary.encode(values.dictionary), np.int32(0))
        return rows[values.indices.fill_null(len(rows) - 1).to_numpy()]
    return vocabulary.encode(values)


def _padded(values: Array, lengths: Array) -> Array:
    offsets = offsets_of(lengths)
    row = owners(offsets)
    padded = np.zeros((len(lengths), max(1, lengths.max(initial=0))), np.int32)
    padded[row, np.arange(len(row)) - offsets[row]] = values
    return padded
