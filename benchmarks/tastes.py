"""A generated log without labels, whose users can change their tastes between rounds."""

import numpy as np
import pyarrow as pa

from vista.data.hashing import uniform

START, ROUND = 1_700_006_400, 7200
_GENRES, _OWN_GENRE = 10, 0.8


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
