"""A few bad rows of any kind leave the lists about as good as they were."""

import functools

import numpy as np
import pyarrow as pa
import pytest

from tests.spoiling import AMOUNT, DAY, FAULTS, ndcg_after, spoiled

pytestmark = pytest.mark.usefixtures("here", "few_lists")
USERS, ITEMS, GENRES, DAYS = 4000, 200, 10, 40


def viewing():
    """Viewers take the next episode, or what is new in their genre, and nothing twice."""
    rng, count = np.random.default_rng(0), 44_000
    users, times = rng.integers(0, USERS, count), np.sort(rng.integers(0, DAYS * DAY, count))
    seen, rows = [{} for _ in range(USERS)], []
    for user, time in zip(users.tolist(), times.tolist(), strict=True):
        newest = int(ITEMS // GENRES * (0.4 + 0.6 * time / (DAYS * DAY)))
        genre = user % GENRES if rng.random() < 0.8 else rng.integers(GENRES)
        item = int(max(newest - rng.exponential(4), 0)) * GENRES + genre
        if seen[user] and rng.random() < 0.6:
            item = (next(reversed(seen[user])) * 7 + 30) % ITEMS
        if item not in seen[user]:
            seen[user][item] = None
            mean = 30 if item % GENRES == user % GENRES else 6
            rows.append((user, item, 1_704_067_200 + time, rng.gamma(2, mean / 2)))
    names = "user_id", "item_id", "timestamp", AMOUNT
    return pa.table(list(map(list, zip(*rows, strict=True))), names=names)


@functools.cache
def ndcg(faults, seed, numeric, *settings):
    log = viewing() if numeric else viewing().drop_columns(AMOUNT)
    cut, tasks = int(0.85 * len(log)), f"data.tasks=[{AMOUNT * numeric}]"
    return ndcg_after(spoiled(log[:cut], faults, seed), log[cut:], [tasks, *settings])


def test_all_faults_at_once_cost_under_five_percent(monkeypatch):
    for name in ("_TUNING_LISTS", "_FITTED_LISTS"):
        monkeypatch.setattr(f"vista.platform.train.finish.{name}", 4000)
    brief = "train.epochs=1", "model.dim=16", "train.batch_size=1024"
    clean = ndcg((), 0, True, *brief)
    assert clean > 0.15
    assert ndcg(tuple(FAULTS), 0, True, *brief) > 0.95 * clean


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_costs_under_five_percent(fault, seed, record_property):
    numeric = fault == "huge values" or seed == 1
    share = ndcg((fault,), seed, numeric, "train.epochs=2") / ndcg((), 0, numeric, "train.epochs=2")
    record_property("share of the clean NDCG", share)
    assert share > 0.95
