import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import ITEMS, catalog_of, histories_of, on_workers, tiny_config
from vista.data.batches import BatchBuilder
from vista.data.columns import take
from vista.data.signals import Signals
from vista.data.signals.base import Span
from vista.data.signals.trends import Trends
from vista.platform.cluster.world import World

SCHEMA = catalog_of().schema
TRENDS = Trends(SCHEMA, tiny_config(), Span(start=10, end=199))


@given(st.integers(0, 99), st.integers(0, 80), st.integers(0, 80), st.integers(0, ITEMS - 1))
def test_counts_match_a_scan_of_the_range(seed, start, size, item):
    events = histories_of([160], seed).events.columns
    candidate = {"item_id": np.array([item]), "time": np.array([500])}
    features = Signals(SCHEMA, tiny_config()).over(events, {})
    (found,) = features(candidate, np.array([start]), np.array([start + size]), 0)

    def expected(rows):
        if not rows:
            return [0] * 6
        hits = sum(int(events["label:label"][row]) for row in rows)
        lately = np.log1p([500 - events["time"][rows[-1]], start + size - rows[-1]]) / 4
        return [1, *lately, *np.log1p([len(rows), hits, len(rows) - hits]) / 2]

    rows = list(range(start, start + size))
    same = [row for row in rows if events["item_id"][row] == item]
    assert found == pytest.approx(expected(rows) + expected(same), abs=1e-5)


def as_of(table, time):
    return table.since(time, None).values[0]


def trends_of(events):
    halves = [take(events, slice(0, 150)), take(events, slice(150, None))]
    return TRENDS.replay(halves, ITEMS, 180, World())


def test_training_sees_the_trends_that_a_snapshot_at_the_cut_would_hold():
    events = histories_of([200, 200]).events.columns
    earlier = take(events, np.flatnonzero(events["time"] < 180))
    stored = TRENDS.table(TRENDS.merge(None, TRENDS.collect(earlier, 180), ITEMS))
    np.testing.assert_allclose(as_of(trends_of(events), 180), stored, atol=1e-4)


@given(st.integers(0, 199))
def test_trends_ignore_events_that_are_not_earlier(time):
    events = histories_of([200, 200]).events.columns
    later = events["time"] >= time
    changed = events | {"item_id": np.where(later, 1, events["item_id"])}
    changed["label:label"] = events["label:label"] ^ later
    before, after = trends_of(events), trends_of(changed)
    np.testing.assert_array_equal(as_of(before, time), as_of(after, time))
    assert time > 190 or not np.array_equal(as_of(before, 199), as_of(after, 199))


def test_workers_that_each_read_some_users_get_the_trends_of_all(monkeypatch):
    events = histories_of([200, 200]).events.columns
    alone = trends_of(events)
    monkeypatch.setattr("vista.data.signals.trends._CHUNK", 16)

    def replay(world):
        return TRENDS.replay([take(events, slice(world.rank, None, 2))], ITEMS, 180, world)

    for table in on_workers(2, replay):
        np.testing.assert_allclose(table.values, alone.values, atol=1e-4)


def test_the_trends_of_many_items_take_little_of_a_workers_memory(monkeypatch):
    monkeypatch.setattr("vista.data.signals.trends._CHUNK", 2048)
    monkeypatch.setattr("vista.data.signals.trends._MOST_VALUES", 1)
    events, items = histories_of([200, 200]).events.columns, 100_000
    tracemalloc.start()
    table = TRENDS.replay([events], items, 180, World())
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert table.values.shape == (9, items, 9)
    assert kept < items
    assert peak < 80 * items


def test_an_item_is_no_negative_long_before_it_exists():
    histories = histories_of([200, 200])
    events = histories.events.columns
    events["item_id"][(events["item_id"] == 7) & (events["time"] < 150)] = 8
    signals, tables = Signals(SCHEMA, tiny_config(), TRENDS.span), {"trends": trends_of(events)}
    items, since = BatchBuilder(histories, catalog_of(True), signals, tables).pool
    assert items[-1] == 7
    assert 125 < since[-1] < events["time"][events["item_id"] == 7].min()
