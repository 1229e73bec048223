"""The sums over all users, against counting event by event and pair by pair."""

from collections import defaultdict
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vista.config.model import ModelConfig
from vista.data.columns import offsets_of
from vista.data.histories import Packed
from vista.data.objective import Objective
from vista.data.schema import ITEM, TIME, Schema
from vista.features import pairs
from vista.features.candidates import highest, take_turns
from vista.features.items import HALF_LIVES
from vista.features.statistics import Statistics

DAY, ROWS = 86_400 * 10**6, 10
SCHEMA = Schema(tasks=("label",), positives_only=True)
histories = st.lists(st.lists(st.integers(1, 9), min_size=1, max_size=14), min_size=1, max_size=5)
cuts = st.lists(st.integers(0, 20), max_size=3)


def packed(lists):
    items = np.array([item for each in lists for item in each], np.int32)
    return Packed({ITEM: items}, offsets_of([len(each) for each in lists]))


def timed(lists):
    """Each event is in the basket of the one before, a minute after it, or two days after."""
    rng, events = np.random.default_rng(0), packed(lists)
    times = [rng.choice([0, DAY // 1440, 2 * DAY], len(each)).cumsum() for each in lists]
    return Packed(events.columns | {TIME: np.concatenate(times)}, events.offsets)


def summed(events, days=(), most=64, rows=ROWS):
    """Added up in one refresh for each of these days, and one for the rest."""
    statistics = Statistics(SCHEMA, ModelConfig(neighbours=most), Objective.of(SCHEMA))
    sums, day = statistics.no_sums(rows, 0), events.columns[TIME] / DAY
    edges = pairwise([0, *sorted(days), np.inf])
    news = [np.flatnonzero((day >= low) & (day < high)) for low, high in edges]
    for arrivals in statistics.arrivals(events, filter(len, news)):
        sums.add(arrivals, 1 << 60)
    return sums


def shares(items, time):
    """Each of a user's events fills a third of what is left of their 3 for that item."""
    found = np.ones((len(items), len(HALF_LIVES)))
    for late, item in enumerate(items):
        for early in (at for at in range(late) if items[at] == item):
            faded = 0.5 ** ((time[late] - time[early]) / DAY / HALF_LIVES)
            found[late] -= found[early] * faded / 3
    return found


def pair_sums(neighbours):
    near = neighbours.compact()
    return {
        (k >> 32, k & 0xFFFFFFFF): s for k, s in zip(near.keys.tolist(), near.sums, strict=True)
    }


@given(histories, cuts)
def test_an_items_traffic_fades_at_each_half_life_however_its_events_arrive(lists, days):
    events = timed(lists)
    item, time = events.columns[ITEM], events.columns[TIME]
    weights = 0.5 ** ((time.max() - time[:, None]) / DAY / HALF_LIVES)
    weights *= np.vstack([shares(own, events.columns_of(u)[TIME]) for u, own in enumerate(lists)])
    expected = [weights[item == row].sum(0) for row in range(ROWS)]
    np.testing.assert_allclose(summed(events, days).items.traffic, expected, atol=1e-4)


@given(histories, cuts, st.sampled_from([2, 64]))
def test_each_item_keeps_its_strongest_pairs_however_they_arrive(lists, days, most):
    events, expected = timed(lists), defaultdict(lambda: np.zeros(3))
    for user, items in enumerate(lists):
        time = events.columns_of(user)[TIME]
        for late, second in enumerate(items):
            for early in range(max(late - pairs.WINDOW, 0), late):
                lag, gap, first = late - early, time[late] - time[early], items[early]
                weight = 2 ** (time[late] / DAY / pairs.HALF_LIFE) * shares(items, time)[late, -2]
                if first != second:
                    both = np.array([0, lag**-0.5 if gap else 0.5, gap <= DAY / 48])
                    expected[second, first] += weight * both
                    expected[first, second] += weight * (
                        both + np.array([(gap > 0) / lag**2, 0, 0])
                    )
    found = pair_sums(summed(events, days, most).tables().neighbours)
    for pair, sums in found.items():
        assert sums == pytest.approx(expected[pair], rel=1e-4)
    for item in range(ROWS):
        ours, all_ = (
            sorted(sums[:2].sum() for (first, _), sums in table.items() if first == item)
            for table in (found, expected)
        )
        assert ours == pytest.approx(all_[-most:], rel=1e-4)


@given(histories, st.randoms())
def test_late_events_leave_the_items_sums_as_if_they_had_come_in_time(lists, random):
    events = timed(lists)
    late = np.array([random.random() < 0.3 for _ in events.columns[ITEM]])
    statistics = Statistics(SCHEMA, ModelConfig(), Objective.of(SCHEMA))
    sums = summed(events.where(~late))
    for arrivals in statistics.arrivals(events, [np.flatnonzero(late)]):
        sums.add(arrivals, 1 << 60)
    sums.add(statistics.corrections(events, late), 1 << 60)
    np.testing.assert_allclose(sums.items.sums, summed(events).items.sums, atol=1e-4)


def test_one_user_counts_for_three_events_however_often_they_take_an_item():
    events = timed([[1, 2] * 500, *[[3]] * 4])
    tables = summed(events).tables()
    assert tables.traffic[1:4, -1] == pytest.approx([3, 3, 4], abs=1e-3)
    assert tables.traffic[1].max() < 3.001


def test_when_pairs_outgrow_their_room_the_frequent_ones_stay(monkeypatch):
    monkeypatch.setattr(pairs, "MOST_PAIRS", 1)
    monkeypatch.setattr(pairs, "_PAIRS_PER_ITEM", 1)
    noise = np.random.default_rng(0).integers(3, 5000, (3000, 8)).tolist()
    sums = summed(timed([each for own in noise for each in (own, [1, 2])]), rows=5000)
    assert sums.pairs.size < 1 << 17 < 3000 * 8 * 7
    assert pair_sums(sums.tables().neighbours)[1, 2][pairs.NEAR] > 1500


rows_of_items = st.lists(st.integers(0, 9), min_size=4, max_size=4)


@given(st.lists(rows_of_items, min_size=1, max_size=5), rows_of_items, st.integers(1, 9))
def test_sources_take_turns_and_give_each_allowed_item_once(sources, barred, count):
    allowed, expected, queues = np.arange(ROWS) != 5, [], [list(each) for each in sources]
    while any(queues):
        for queue in queues:
            queue[:] = [item for item in queue if item not in {0, 5, *barred, *expected}]
            expected += queue[:1]
    found = take_turns(tuple(np.array(sources)[:, None]), count, packed([barred]), allowed)
    assert found[0].tolist() == [*expected, *[0] * count][:count]


@given(st.integers(0, 99), rows_of_items, st.integers(1, 12))
def test_the_highest_scores_are_those_of_a_sort(seed, barred, count):
    scores, allowed = np.random.default_rng(seed).normal(size=(1, ROWS)), np.arange(ROWS) % 5 > 0
    expected = [i for i in np.argsort(-scores[0]) if allowed[i] and i not in barred]
    found = highest(scores.astype(np.float32), count, packed([barred]), allowed)
    assert found[0].tolist() == [*expected, *[0] * count][:count]
