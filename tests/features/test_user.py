"""A user's bounded state, against sums over the events themselves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vista.config.model import ModelConfig
from vista.data.calendar import phases
from vista.data.columns import take
from vista.data.objective import Objective
from vista.data.schema import ITEM, TIME, Feature, Schema
from vista.features.statistics import Statistics
from vista.features.user import ITEMS, KEY, VALUES, States
from vista.store.snapshots.lookup import Entry
from vista.store.snapshots.snapshot import SEEN, SUMS, stored_tokens

KIND, START, DAY = "feature:kind", 1_700_000_000 * 10**6, 86_400 * 10**6
FEATURES = (Feature(name="kind", kind="categorical", owner="item"),)
ZERO = np.zeros(1, np.int64)


def statistics_of(tasks=2):
    schema = Schema(tasks=tuple("abcd"[: tasks or 1]), features=FEATURES, positives_only=not tasks)
    return Statistics(schema, ModelConfig(), Objective.of(schema))


def events_of(statistics, items, seed=0):
    rng, items = np.random.default_rng(seed), np.array(items, np.int32)
    time = START + np.cumsum(rng.choice([0, 1, 3600, 10**6], len(items))) * 10**6
    names = statistics.schema.label_columns
    labels = {name: rng.integers(0, 2, len(items)).astype(np.int8) for name in names}
    return {ITEM: items, KIND: items % 100, TIME: time} | labels


def state_of(statistics, events, before=None):
    return statistics.states(events, ZERO, ZERO + len(events[TIME]), before)


def described(statistics, state, items, time):
    items, request = np.array([items], np.int32), {TIME: np.array([time])}
    columns = {ITEM: items, KIND: items % 100}
    return statistics.users.describe(
        States.of(state), ZERO, request, phases(request[TIME]), columns
    )[1][0]


@given(st.lists(st.integers(1, 6), min_size=1, max_size=40), st.integers(0, 99))
def test_counts_fade_as_their_half_lives_say(items, seed):
    statistics = statistics_of(tasks=0)
    events = events_of(statistics, items, seed)
    time, now = events[TIME], events[TIME][-1] + DAY // 24
    steps = len(np.unique(time)) - 1 - np.unique(time, return_inverse=True)[1]
    found = described(statistics, state_of(statistics, events), range(1, 8), now)
    for item, numbers in enumerate(found, 1):
        own = events[ITEM] == item
        if not own.any():
            assert not numbers.any()
            continue
        assert numbers[1] == pytest.approx(np.log1p((now - time[own][-1]) / 60e6) / 4, abs=1e-4)
        by_steps = [(0.5 ** (steps[own] / life)).sum() for life in (2, 32, 2048)]
        assert numbers[2:5] == pytest.approx(np.log1p(by_steps), abs=5e-3)
        visits = time[own][np.diff(time[own], prepend=0) > DAY / 48]
        if len(visits) == own.sum():
            by_days = [(0.5 ** ((now - visits) / DAY / life)).sum() for life in (1, 7, 30, 180)]
            assert numbers[10:14] == pytest.approx(np.log1p(by_days), abs=5e-3)


def faded(steps, now, half_life):
    return 0.5 ** ((now - np.array(steps)) / half_life)


def counted_events(values, step, room):
    """For each value that a column ends with, its events since it was last dropped."""
    held, stored = {}, {}

    def count(value, now):
        return stored[value] * faded(step[held[value][-1]], now, 256) if value in held else 0

    for event, value in enumerate(values):
        if value not in held and len(held) == room:
            del held[min(held, key=lambda each: (count(each, step[event]), each))]
        # A sum is stored as one more than itself, to 13 significant bits, which decides near ties.
        mantissa, exponent = np.frexp(count(value, step[event]) + 2)
        stored[value] = np.ldexp(np.round(mantissa * 2**13), exponent - 13) - 1
        held.setdefault(value, []).append(event)
    return held


@pytest.mark.parametrize(("categories", "room"), [(1, 32), (19, 4)])
def test_each_full_column_drops_its_weakest_value_and_keeps_the_others_sums(categories, room):
    features = [Feature(name=f"f{n}", kind="categorical", owner="item") for n in range(categories)]
    features.append(Feature(name="page", kind="categorical", owner="context"))
    schema = Schema(tasks=("a",), features=tuple(features))
    statistics = Statistics(schema, ModelConfig(), Objective.of(schema))
    rng, rooms = np.random.default_rng(0), {ITEM: 192} | {each.column: room for each in features}
    events = events_of(statistics, np.zeros(1200))
    for name, most in rooms.items():  # Skewed, so that the weakest is not just the oldest.
        events[name] = (1 + 3 * most * rng.random(1200) ** 2).astype(np.int32)
    step = np.unique(events[TIME], return_inverse=True)[1]

    # Every value of every column is asked for, by a request each.
    values, now = np.arange(1, 1 + 3 * 192), np.full(3 * 192, events[TIME][-1])
    of_requests, of_items = statistics.users.describe(
        States.of(state_of(statistics, events)),
        0 * values,
        {TIME: now, "feature:page": values},
        phases(now),
        dict.fromkeys(rooms, values[:, None]),
    )
    full, brief = 25, 11
    parts = np.split(of_items[:, 0], range(full, of_items.shape[2], brief), 1)
    for (name, most), found in zip(rooms.items(), [*parts, of_requests[:, full:]], strict=True):
        held = counted_events(events[name], step, most)
        assert len(set(events[name])) > 2 * most == 2 * len(held)
        assert set(values[found.any(1)]) == set(held), name
        for value, own in held.items():
            counts = [faded(step[own], step[-1], life).sum() for life in (2, 32, 2048)]
            assert found[value - 1, 6:9] == pytest.approx(np.log1p(counts), abs=5e-3)
            liked = faded(step[own], step[-1], 2048) @ events["label:a"][own]
            odds = (liked + 0.5) / (counts[2] - liked + 0.5)
            assert found[value - 1, 1] == pytest.approx(np.log(odds), abs=0.02)


@given(st.integers(0, 99), st.lists(st.integers(0, 900), max_size=4))
def test_a_state_that_overflows_is_the_same_wherever_its_history_is_cut(seed, cuts):
    statistics = statistics_of()
    events = events_of(statistics, np.random.default_rng(seed).integers(0, 600, 900), seed)
    whole, state, done = state_of(statistics, events), None, 0
    assert len(whole.columns[KEY]) == 1 + ITEMS + VALUES
    for cut in sorted([*cuts, 900]):
        state, done = state_of(statistics, take(events, slice(done, cut)), state), cut
    np.testing.assert_equal(state.columns, whole.columns)

    stops = np.array(sorted([*cuts, 900]))
    together = statistics.states(events, 0 * stops, stops)
    for at, stop in enumerate(stops):
        alone = state_of(statistics, take(events, slice(stop)))
        np.testing.assert_equal(together.columns_of(at), alone.columns)


def test_favourites_are_counted_through_thousands_of_other_items():
    statistics = statistics_of(tasks=0)
    items = np.random.default_rng(0).permutation([*range(10, 6010), *[1, 2, 3] * 300])
    events = events_of(statistics, items) | {TIME: START + np.arange(len(items)) * DAY}
    found = described(statistics, state_of(statistics, events), [1, 2, 3], events[TIME][-1])
    weights = 0.5 ** (np.arange(len(items))[::-1] / 2048)
    expected = [weights[items == item].sum() for item in (1, 2, 3)]
    assert np.expm1(found[:, 4]) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("distinct", [300, 2000, 10**7])
@pytest.mark.parametrize("tasks", [0, 1, 4])
def test_a_row_fits_in_16_kb_and_comes_back_whole(distinct, tasks):
    rng, statistics = np.random.default_rng(0), statistics_of(tasks)
    items = rng.integers(1, 10**6, distinct)[rng.integers(0, distinct, 20_000)]
    events = events_of(statistics, items) | {KIND: rng.integers(1, 10**5, len(items), np.int32)}
    events[TIME] = START + np.cumsum(rng.integers(0, 10**4, len(items))) * 10**6
    dim = 32 if tasks else 64
    recent = take(events | {"gap": np.ones(len(items), np.float32)}, slice(-16, None))
    del recent[KIND]
    recent |= stored_tokens(rng.normal(size=(16, dim)).astype(np.float32))
    state = {
        SUMS: state_of(statistics, events).columns,
        SEEN: {ITEM: np.unique(events[ITEM][-4096:])},
    }
    summary = np.zeros(11 * dim, np.int8), np.ones(11, np.float32)
    row = Entry(True, len(items), int(events[TIME][-1]), *summary, recent, {}, state).to_bytes()
    assert len(row) <= 16_000
    np.testing.assert_equal(Entry.from_bytes(row).state, state)
