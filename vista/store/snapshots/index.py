"""A large catalogue's nearest-neighbour index, which is a file of its snapshot."""

from typing import Any

import numpy as np

from vista.data.columns import Array
from vista.files import Location
from vista.store.versioning.formats import write_checked

INDEX = "items.faiss"
EXACT_UP_TO = 1 << 16
"""So many items are searched exactly."""

_TRAINING_ROWS = 1 << 16


class Index:
    """FAISS's 4-bit product codes, all of which are scanned.

    Queries lie apart from the items, so an index that visits only some clusters misses too many.
    """

    def __init__(self, faiss_index: Any) -> None:
        self._index = faiss_index

    @classmethod
    def if_needed(cls, vectors: Array) -> "Index | None":
        return cls.build(vectors) if len(vectors) > EXACT_UP_TO else None

    @classmethod
    def build(cls, vectors: Array) -> "Index":
        import faiss

        # The rotation spreads the few directions that matter over all the codes.
        width = -(-vectors.shape[1] // 4) * 4
        index = faiss.index_factory(
            vectors.shape[1], f"RR{width},PQ{width}x4fs", faiss.METRIC_INNER_PRODUCT
        )
        sample = np.random.default_rng(0).permutation(len(vectors))[:_TRAINING_ROWS]
        index.train(vectors[sample])
        for start in range(0, len(vectors), _TRAINING_ROWS):  # It copies what it is given.
            index.add(vectors[start : start + _TRAINING_ROWS])
        return cls(index)

    @classmethod
    def from_bytes(cls, content: bytes) -> "Index":
        import faiss

        return cls(faiss.deserialize_index(np.frombuffer(content, np.uint8)))

    def write(self, folder: Location) -> dict[str, str]:
        """Returns the checksum, by file."""
        import faiss

        return {INDEX: write_checked(folder / INDEX, faiss.serialize_index(self._index).tobytes())}

    def shortlist(self, query: Array, count: int) -> Array:
        """About the `count` rows with the highest products."""
        rows = self._index.search(query[None], count)[1][0]
        return rows[rows >= 0]
