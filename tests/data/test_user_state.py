"""A snapshot's bounded state, against counting over the events themselves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vista.config.model import ModelConfig
from vista.data.columns import offsets_of, take
from vista.data.histories import Packed
from vista.data.schema import ITEM, TIME, Feature, Schema
from vista.data.signals import Signals
from vista.store.snapshots.lookup import Entry
from vista.store.snapshots.snapshot import stored_tokens

KIND, START = "feature:kind", 1_700_000_000 * 10**6
FEATURES = (Feature(name="kind", kind="categorical", owner="item"),)
SCHEMA = Schema(tasks=("a", "b"), features=FEATURES)


def signals_of(schema=SCHEMA, **settings):
    return Signals(schema, ModelConfig(retriever_layers=1, **settings), compact=True)


def events_of(items, seed=0, schema=SCHEMA):
    rng, items = np.random.default_rng(seed), np.array(items, np.int32)
    time = START + np.cumsum(rng.choice([0, 1, 3600, 10**6], len(items))) * 10**6
    labels = {n: rng.integers(0, 2, len(items)).astype(np.int8) for n in schema.label_columns}
    return {ITEM: items, KIND: items % 4, TIME: time} | labels


def state_of(signals, events):
    packed = Packed(events, np.array([0, len(events[TIME])]))
    return {name: each.columns for name, each in signals.state.of(packed, np.arange(1)).items()}


def candidates_of(items, time):
    items = np.array(items, np.int32)
    return {ITEM: items, KIND: items % 4, TIME: np.full(len(items), time)}


def counted(signals, events, candidates):
    start = np.zeros(len(candidates[ITEM]), np.int64)
    return signals.over(events, {})(candidates, start, start + len(events[TIME]), 0)


def last_time(events):
    return int(events[TIME].max(initial=0))


histories = st.lists(st.integers(0, 9), max_size=30)


@given(st.lists(histories, min_size=1, max_size=4), st.sampled_from([(), (2, 8)]), st.booleans())
def test_it_gives_the_features_of_training(users, windows, clock):
    signals = signals_of(
        SCHEMA.model_copy(update={"clock": clock}), counted=20, count_windows=windows
    )
    own = [events_of(items, seed) for seed, items in enumerate(users)]
    columns = {name: np.concatenate([each[name] for each in own]) for name in own[0]}
    everyone = Packed(columns, offsets_of(list(map(len, users))))
    tables = signals.state.of(everyone, np.arange(len(users)))
    for user, events in enumerate(own):
        state = {name: table.columns_of(user) for name, table in tables.items()}
        candidates = candidates_of(range(12), last_time(events) + 5 * 10**6)
        found = signals.of_state(state, last_time(events), {}, candidates)
        assert found == pytest.approx(counted(signals, events, candidates), abs=1e-5)
        assert state["seen"][ITEM].tolist() == sorted(set(users[user]) - {0})


@given(histories, histories.filter(len), st.sampled_from([(), (64, 100)]))
def test_adding_events_gives_the_state_of_them_all(old, new, windows):
    signals, events = signals_of(count_windows=windows), events_of(old + new)
    before, after = take(events, slice(len(old))), take(events, slice(len(old), None))
    state = signals.state.added(state_of(signals, before), last_time(before), after)
    candidates = candidates_of(range(12), last_time(events) + 10**6)
    found = signals.of_state(state, last_time(events), {}, candidates)
    assert found == pytest.approx(counted(signals, events, candidates), abs=1e-5)
    for name, values in state_of(signals, events)["seen"].items():
        assert state["seen"][name] == pytest.approx(values, rel=1e-5)


def test_new_events_push_old_ones_out_of_a_window():
    signals, events = signals_of(count_windows=(8,)), events_of([1] * 20 + [2] * 6)
    before, after = take(events, slice(20)), take(events, slice(20, None))
    state = signals.state.added(state_of(signals, before), last_time(before), after)
    found = signals.of_state(state, last_time(events), {}, candidates_of([1, 2], last_time(events)))
    assert np.expm1(2 * found[:, -4]) == pytest.approx([2, 6], abs=1e-4)


def test_favourites_stay_exact_and_items_that_are_left_out_still_count_as_seen():
    items = np.random.default_rng(0).permutation([*range(10, 3010), *[1, 2, 3] * 300])
    signals, events = signals_of(), events_of(items)
    state = state_of(signals, events)
    assert len(state["counts"]["key"]) < 500
    candidates = candidates_of([1, 2, 3, items[-1], 4, *items[:50]], last_time(events))
    found = signals.of_state(state, last_time(events), {}, candidates)
    exact = counted(signals, events, candidates)
    assert found[:5] == pytest.approx(exact[:5], abs=1e-5)
    seen_and_count = [8, 11]
    assert found[:, seen_and_count] == pytest.approx(exact[:, seen_and_count], abs=1e-5)


@pytest.mark.parametrize("distinct", [300, 800, 2000, 10**7])
@pytest.mark.parametrize("tasks", [1, 4])
def test_a_row_fits_in_16_kb_and_comes_back_whole(distinct, tasks):
    rng, schema = np.random.default_rng(0), Schema(tasks=tuple("abcd"[:tasks]), features=FEATURES)
    items = rng.integers(1, 10**7, distinct)[rng.integers(0, distinct, 20_000)]
    events = events_of(items, schema=schema) | {KIND: rng.integers(1, 10**5, len(items), np.int32)}
    events[TIME] = START + np.cumsum(rng.integers(0, 10**10, len(items)))
    signals = signals_of(schema, count_windows=(16, 64, 256, 1024))
    recent = take(events | {"gap": np.ones(len(items), np.float32)}, slice(-16, None))
    recent = {name: recent[name] for name in signals.kept_columns}
    recent |= stored_tokens(rng.normal(size=(16, 64)).astype(np.float32))
    summary, state = (
        (np.zeros(11 * 64, np.int8), np.ones(11, np.float32)),
        state_of(signals, events),
    )
    row = Entry(True, len(items), last_time(events), *summary, recent, {}, state).to_bytes()
    assert len(row) <= 16_000
    np.testing.assert_equal(Entry.from_bytes(row).state, state)
