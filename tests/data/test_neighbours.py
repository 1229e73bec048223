"""The table of item neighbours, against counting pair by pair."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vista.data.columns import offsets_of, owners
from vista.data.histories import Packed
from vista.data.neighbours import Neighbours
from vista.data.schema import ITEM

sequences = st.lists(st.lists(st.integers(1, 9), max_size=12), min_size=1, max_size=5)
VECTORS = np.random.default_rng(0).normal(size=(10, 4)).astype(np.float32)
VECTORS[0] = 0


def packed(lists):
    items = np.array([item for each in lists for item in each], np.int32)
    return Packed({ITEM: items}, offsets_of([len(each) for each in lists]))


def counted(histories, most=32, vectors=VECTORS):
    events = packed(histories)
    return Neighbours.count(owners(events.offsets), events.columns[ITEM], most, vectors)


@given(sequences, sequences)
def test_logits_match_counting_each_pair(histories, recent):
    events, pairs = Counter(item for each in histories for item in each), Counter()
    for history in histories:
        for at, first in enumerate(history):
            for distance, second in enumerate(history[at + 1 : at + 5], 1):
                pairs[first, second] += (first != second) / distance
                pairs[second, first] += (first != second) / distance / 4

    def expected(last, item):
        return sum(
            pairs[each, item] / (events[each] + 3) ** 0.5 / (events[item] + 3) ** 0.25 / age**1.5
            for age, each in enumerate(reversed(last), 1)
        )

    table = counted(histories).weighted([(1, 0), (2, 0)])
    found = table.logits(packed(recent), packed([range(12)] * len(recent)))
    wanted = np.log1p([30 * expected(last, item) for last in recent for item in range(12)])
    assert found == pytest.approx(np.outer(wanted, [1, 2]), abs=1e-4)


@given(sequences)
def test_distant_neighbours_go_by_the_direction_of_the_recent_items(recent):
    found = (
        counted([[1]]).weighted([(0, 3)]).logits(packed(recent), packed([[2, 11]] * len(recent)))
    )
    for last, (known, new) in zip(recent, found.reshape(-1, 2), strict=True):
        taste = VECTORS[last].sum(0)
        wanted = 3 * VECTORS[2] @ taste / np.linalg.norm(taste) if last else 0
        assert (known, new) == pytest.approx((wanted, 0), abs=1e-4)


@given(
    sequences, st.lists(st.integers(0, 11), max_size=5), st.lists(st.integers(0, 11), min_size=1)
)
def test_one_users_logits_are_those_of_a_batch(histories, recent, items):
    table, both = counted(histories).weighted([(2, 3)]), (packed([recent]), packed([items]))
    alone = table.logits_of_one(*(each.columns[ITEM] for each in both))
    assert alone == pytest.approx(table.logits(*both)[:, 0], abs=1e-4)


def test_an_item_keeps_only_its_strongest_neighbours():
    table = counted([[1, 2]] * 5 + [[1, 3]] * 3 + [[1, 4]], most=2)
    assert table.items[table.offsets[1] : table.offsets[2]].tolist() == [2, 3]
