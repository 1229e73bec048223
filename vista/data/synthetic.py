"""A generated log of any size, with tastes for a ranker to find."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from vista.data.hashing import uniform
from vista.errors import VistaError
from vista.files import Location

_CHUNK = 1 << 20
_CATEGORIES = 12
_START = 1_700_000_000
_SPAN = 90 * 86_400


def generate(events: int, users: int, items: int, seed: int = 0) -> Iterator[pa.Table]:
    """Labelled events in order of time. Activity and popularity are both long-tailed.

    Each user likes some categories and dislikes others, and only their history says which.
    """
    for start in range(0, events, _CHUNK):
        event = np.arange(start, min(start + _CHUNK, events))
        user = (users * uniform(seed, 0, event) ** 2).astype(np.int64)
        item = (items * uniform(seed, 1, event) ** 2).astype(np.int64)
        category = item % _CATEGORIES
        logit = 5 * (uniform(seed, 2, user, category) - 0.5) + 2 * (uniform(seed, 3, item) - 0.5)
        yield pa.table(
            {
                "user_id": user,
                "item_id": item,
                "timestamp": _START + (event * (_SPAN / events)).astype(np.int64),
                "category": category,
                "label": (uniform(seed, 4, event) < 1 / (1 + np.exp(-logit))).astype(np.int8),
            }
        )


def write_log(file: Location, events: int, users: int, items: int, seed: int = 0) -> None:
    writers = {"parquet": pq.ParquetWriter, "csv": pyarrow.csv.CSVWriter}
    suffix = file.name.rpartition(".")[2]
    if suffix not in writers:
        raise VistaError(f"{file}: name a .parquet or a .csv file.")
    schema = next(generate(1, 1, 1)).schema
    with file.create() as out, writers[suffix](out, schema) as writer:
        for table in generate(events, users, items, seed):
            writer.write_table(table)
