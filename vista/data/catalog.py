"""What is known of ids: their rows in the embedding tables, and each item's latest features."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vista.data.columns import (
    Array,
    Columns,
    contiguous,
    index_in,
    is_missing,
    lengths_of,
    offsets_of,
    overwrite,
    owners,
    take,
)
from vista.data.hashing import hash_id, hash_ids
from vista.data.schema import ITEM, Feature, Schema
from vista.errors import VistaError

# Collisions are counted exactly, among the ids that land in this many first rows.
_SAMPLED_ROWS = 1 << 20
_LARGEST_DICTIONARY = 1 << 15
"""A dictionary is the faster to look in, but building or freeing it stops every other thread."""
_FEW_TEXTS = 48
"""So many are looked up sooner one by one than as an array."""
NEVER_IN, WAS_IN, IS_IN = range(3)
UNSEEN = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Listed:
    """Id `i` has row `i + 1`. The list only grows, so an id keeps its row."""

    ids: pa.Array

    @classmethod
    def empty(cls) -> "Listed":
        return cls(pa.array([], pa.large_string()))

    @property
    def rows(self) -> int:
        return len(self.ids) + 1

    def worth_keeping(self, ids: pa.Array) -> pa.Array:
        """What `grown` needs of these distinct ids."""
        return ids.cast(pa.large_string())

    def grown(self, kept: pa.Array) -> "Listed":
        # Sorted, so that rows do not depend on how the log was split or ordered.
        new = kept.filter(pc.invert(pc.is_in(kept, self.ids))).sort()
        grown = Listed(pa.concat_arrays([self.ids, new]))
        if not np.diff(grown._sorted[0]).all():
            raise VistaError("Two ids have the same 64-bit hash. Set data.hash_rows for so many.")
        return grown

    def encode(self, ids: pa.Array) -> Array:
        """`ids` are strings, or the uint64 hashes of listed ones."""
        if not len(self.ids):
            return np.zeros(len(ids), np.int32)
        if not pa.types.is_uint64(ids.type):
            return index_in(ids, self.ids) + np.int32(1)
        # Hashes are spread evenly, so their first bits lead to within a step or two of each.
        (hashes, places), (shift, firsts) = self._sorted, self._firsts
        asked = ids.fill_null(0).to_numpy()
        at = firsts.take((asked >> shift).view(np.int64))
        left, missing = np.flatnonzero(hashes.take(at, mode="clip") != asked), []
        while len(left):
            passed = (hashes.take(at[left], mode="clip") > asked[left]) | (at[left] >= len(hashes))
            missing.append(left[passed])
            at[left := left[~passed]] += 1
            left = left[hashes.take(at[left], mode="clip") != asked[left]]
        rows = places.take(at, mode="clip") + np.int32(1)
        for each in missing:
            rows[each] = 0
        return rows * ids.is_valid().to_numpy(zero_copy_only=False) if ids.null_count else rows

    def encode_one(self, value: str) -> int:
        if self.rows <= _LARGEST_DICTIONARY:
            return self._row_of.get(value, 0)
        hashes, places = self._sorted
        at = places.take(hashes.searchsorted(np.uint64(hash_id(value))), mode="clip")
        return int(at) + 1 if self.ids[at].as_py() == value else 0

    def encode_texts(self, values: Iterable[str], count: int) -> Array:
        if self.rows <= _LARGEST_DICTIONARY:
            return np.fromiter(map(self._row_of.get, values, repeat(0)), np.int32, count)
        if count <= _FEW_TEXTS:
            return np.fromiter(map(self.encode_one, values), np.int32, count)
        # A text that is no UTF-8 is no listed id, and must not become one.
        encoded = [each.encode(errors="surrogatepass") for each in values]
        texts, (hashes, places) = pa.array(encoded, pa.large_binary()), self._sorted
        texts = texts.view(pa.large_string())
        at = places.take(hashes.searchsorted(hash_ids(texts)), mode="clip")
        return (at + 1) * pc.equal(self.ids.take(at), texts).to_numpy(zero_copy_only=False)

    @cached_property
    def _sorted(self) -> tuple[Array, Array]:
        """The ids' hashes in rising order, and the place of each in `ids`."""
        hashes = hash_ids(self.ids)
        places = np.argsort(hashes).astype(np.int32)
        return hashes.take(places), places

    @cached_property
    def _firsts(self) -> tuple[np.uint64, Array]:
        """How far to shift a hash, and for each result the first such place in `_sorted`."""
        bits = len(self.ids).bit_length() + 1
        shift = np.uint64(64 - bits)
        counts = np.bincount((self._sorted[0] >> shift).view(np.int64), minlength=1 << bits)
        return shift, offsets_of(counts).astype(np.int32)

    @cached_property
    def _row_of(self) -> dict[str, int]:
        return dict(zip(self.ids.to_pylist(), range(1, self.rows), strict=True))


@dataclass(frozen=True)
class Hashed:
    """An id's row comes from its hash, so different ids may share one."""

    rows: int
    sample: pa.Array
    """The distinct hashes seen in the sampled rows."""

    @classmethod
    def empty(cls, rows: int) -> "Hashed":
        return cls(rows + 1, pa.array([], pa.uint64()))

    def worth_keeping(self, ids: pa.Array) -> pa.Array:
        hashes = hash_ids(ids)
        return pa.array(hashes[self._rows_of(hashes) <= _SAMPLED_ROWS])

    def grown(self, kept: pa.Array) -> "Hashed":
        return Hashed(self.rows, pa.concat_arrays([self.sample, kept]).unique())

    def encode(self, ids: pa.Array) -> Array:
        hashed = pa.types.is_uint64(ids.type)
        rows = self._rows_of(ids.fill_null(0).to_numpy() if hashed else hash_ids(ids))
        rows[ids.is_null().to_numpy(zero_copy_only=False)] = 0
        return rows

    def encode_one(self, value: str) -> int:
        return hash_id(value) % (self.rows - 1) + 1

    def collision_rate(self) -> float:
        """The share of ids that are not alone in their row."""
        _, ids = np.unique(self._rows_of(self.sample.to_numpy()), return_counts=True)
        return float(ids[ids > 1].sum() / max(len(self.sample), 1))

    def _rows_of(self, hashes: Array) -> Array:
        return (hashes % np.uint64(self.rows - 1)).astype(np.int32) + np.int32(1)


Vocabulary = Listed | Hashed


def distinct(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """The distinct ids in a column of strings, or of lists of them."""
    values = contiguous(column)
    if pa.types.is_list(values.type) or pa.types.is_large_list(values.type):
        values = values.flatten()
    if not pa.types.is_dictionary(values.type):
        return values.unique().drop_null()
    # A dictionary may hold the ids of rows that were rejected.
    used = np.zeros(len(values.dictionary), bool)
    used[values.indices.drop_null().to_numpy()] = True
    return values.dictionary.filter(used).drop_null()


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
class Vectors:
    """Given vectors, each stored once. They only grow, so a changed text is a changed row."""

    keys: Listed
    """A digest of each one's text, or of its numbers."""
    values: Array
    """float32 `[keys.rows, width]`."""


@dataclass(frozen=True)
class Catalog:
    schema: Schema
    vocabularies: dict[str, Vocabulary]
    items: Columns
    """Item features, by item row."""
    popularity: Array
    """Events, by item row."""
    vectors: "Vectors | None" = None
    in_table: Array | None = None
    """By item row: `NEVER_IN`, `WAS_IN` or `IS_IN` the item table."""
    listed: Array | None = None
    """Whether a list may hold each item row. Catalogs up to release 0.2.0 have neither."""
    first_seen: Array | None = None
    """Nor this: the time of each one's first event or, if earlier, of its entering the table."""

    @property
    def table_rows(self) -> dict[str, int]:
        return {name: vocabulary.rows for name, vocabulary in self.vocabularies.items()}

    @cached_property
    def logged(self) -> Array:
        """The rows of the items that have events."""
        return np.flatnonzero(self.popularity).astype(np.int32)

    @cached_property
    def listable(self) -> Array:
        return np.arange(len(self.popularity)) > 0 if self.listed is None else self.listed

    @cached_property
    def _widths(self) -> dict[str, int]:
        return {f.column: f.width for f in self.schema.features if f.width}

    def narrowed(self, columns: Columns) -> Columns:
        """So that one long cell does not pad every row that the model reads."""
        widths = self._widths
        return columns | {n: columns[n][..., : widths[n]] for n in widths if n in columns}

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
        return {ITEM: items} | take(self.narrowed(self.items), items)

    def complete(self, columns: Columns, stated: Columns | None = None) -> Columns:
        """Look up the item features that `columns` omit or leave missing.

        `stated` marks the values that a caller gave, since an unknown one encodes as missing.
        """
        known, columns = self.describe(columns[ITEM]), self.narrowed(columns)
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
