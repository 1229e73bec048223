"""From the caller's ids to rows of an embedding table."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vista.data.columns import Array, contiguous
from vista.data.hashing import hash_id, hash_ids
from vista.errors import VistaError

# Collisions are counted exactly, among the ids that land in this many first rows.
_SAMPLED_ROWS = 1 << 20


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
        if len(grown._hashes.unique()) < len(grown.ids):
            raise VistaError("Two ids have the same 64-bit hash. Set data.hash_rows for so many.")
        return grown

    def encode(self, ids: pa.Array) -> Array:
        """`ids` are strings, or the uint64 hashes of listed ones."""
        known = self._hashes if pa.types.is_uint64(ids.type) else self.ids
        return pc.index_in(ids, known).fill_null(-1).to_numpy() + np.int32(1)

    def encode_one(self, value: str) -> int:
        return self._row_of.get(value, 0)

    @cached_property
    def _hashes(self) -> pa.Array:
        return pa.array(hash_ids(self.ids))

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
