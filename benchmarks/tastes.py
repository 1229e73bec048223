"""Generated logs without labels, whose users have favourite genres."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from vista.data.hashing import uniform

START, ROUND = 1_700_006_400, 7200
_GENRES, _OWN_GENRE = 10, 0.8
_GENRE_ITEMS, _FAVOURITES, _SPAN = 1000, 3, 90 * 86_400
_CHUNK, _STRIDE = 1 << 20, 2**31 - 1


def rounds_of(
    first: int, stop: int, events: int, users: int, items: int, taste: int = 0, seed: int = 0
) -> pa.Table:
    """So many `events` in each round. Each `taste` gives every user another favourite genre."""
    event = np.arange(first * events, stop * events)
    user = (users * uniform(seed, 0, event)).astype(np.int64)
    own = uniform(seed, 1, event) < _OWN_GENRE
    genre = _GENRES * np.where(own, uniform(seed, 2, user, taste), uniform(seed, 3, event))
    place = items // _GENRES * uniform(seed, 4, event) ** 2
    item = place.astype(np.int64) * _GENRES + genre.astype(np.int64)
    return pa.table(
        {"user_id": user, "item_id": item, "timestamp": START + event * ROUND // events}
    )


def write_large_log(file: Path, events: int, users: int, items: int) -> None:
    """Ninety days in order of time. No column names a genre: only who takes what reveals them.

    A genre has a thousand items, whose popularity follows Zipf's law. Each user has three
    favourite genres. Users' activity and genres' popularity are long-tailed.
    """
    genres = items // _GENRE_ITEMS
    schema = pa.schema(dict.fromkeys(("user_id", "item_id", "timestamp"), pa.int64()))
    with pq.ParquetWriter(file, schema) as writer:
        for start in range(0, events, _CHUNK):
            event = np.arange(start, min(start + _CHUNK, events))
            user = (users * uniform(0, event) ** 2).astype(np.int64)
            favourite = uniform(1, user, (_FAVOURITES * uniform(2, event)).astype(np.int64))
            draw = np.where(uniform(3, event) < _OWN_GENRE, favourite, uniform(4, event))
            place = ((_GENRE_ITEMS + 1) ** uniform(5, event)).astype(np.int64) - 1
            item = place * genres + (genres * draw**2).astype(np.int64)
            # Every item has an event, at a random time.
            turn, rest = np.divmod(event, events // items)
            item = np.where((rest == 0) & (turn < items), turn * _STRIDE % items, item)
            writer.write_table(
                pa.table([user, item, START + event * _SPAN // events], schema.names)
            )
