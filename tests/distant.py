"""A generated log in which all that predicts a test row lies far back in the history."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

_CATEGORIES, _ITEMS, _PROBES = 4, 40, 200


def write_distant(folder: Path, users: int, early: int, between: int) -> None:
    """Each user shows their tastes in `early` events, then has `between` that show nothing.

    Then come the probes, all at one time so that they do not see each other. For a quarter of the
    users these are the test rows, and for another quarter they come latest, as validation.
    """
    rng = np.random.default_rng(0)
    length = early + between + _PROBES
    user, position = np.divmod(np.arange(users * length), length)
    is_probe = position >= early + between
    telling = (position < early) | is_probe
    item = rng.integers(0, _ITEMS, len(user)) + _ITEMS * ~telling
    category = np.where(telling, item % _CATEGORIES, _CATEGORIES)
    likes = rng.random((users, _CATEGORIES + 1)) < 0.5
    label = np.where(telling, likes[user, category], rng.random(len(user)) < 0.5)
    table = pa.table(
        {
            "user_id": user,
            "item_id": item,
            "timestamp": np.where(is_probe, early + between + (user % 4 == 1), position),
            "category": category,
            "label": label ^ (rng.random(len(user)) < 0.1),
        }
    )
    is_test = is_probe & (user % 4 == 0)
    folder.mkdir(parents=True, exist_ok=True)
    pq.write_table(table.filter(~is_test), folder / "train.parquet")
    pq.write_table(table.filter(is_test), folder / "test.parquet")


def distant_settings(early: int, between: int) -> list[str]:
    """Hold out just the latest probes, and train on whole histories."""
    length = early + between + _PROBES
    return [
        "train.holdout_by=time",
        f"train.holdout={_PROBES / 8 / length}",
        f"train.max_history={4 * length}",
    ]
