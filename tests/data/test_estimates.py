import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from vista.data.estimates import NDCG, Change, Comparison, Estimate


def of_values(values):
    return Estimate.of(np.asarray(values, float), np.ones(len(values)))


@given(st.integers(10, 500), st.integers(0, 99))
def test_the_interval_is_that_of_students_t(users, seed):
    values = np.random.default_rng(seed).normal(0.1, 1, users)
    low, high = stats.ttest_1samp(values, 0).confidence_interval()
    assert of_values(values).interval() == pytest.approx((low, high), abs=(high - low) / 500)


@given(st.lists(st.lists(st.floats(-1, 1), max_size=9), min_size=1, max_size=6))
def test_pooled_parts_equal_the_whole(parts):
    whole = of_values([value for part in parts for value in part])
    assert dict(Estimate.pooled(map(of_values, parts))) == pytest.approx(dict(whole), abs=1e-7)


def test_equal_systems_tie_19_times_in_20_though_a_users_rows_agree():
    rng, signs = np.random.default_rng(0), []
    for _ in range(1000):
        counts = rng.integers(1, 30, 100)
        signs.append(Estimate.of(counts * rng.normal(size=100), counts).sign())
    assert 0.93 < np.mean(np.equal(signs, 0)) < 0.97


def compared(name, before, shift, users=400):
    rng, user = np.random.default_rng(0), np.arange(users)
    old = rng.normal(before, 0.1, users)
    new = old + shift + rng.normal(0, 0.02, users)
    # In another order, and with a user whom the other lacks.
    change = Change.of((user, old), (np.append(user[::-1], -1), np.append(new[::-1], 99)))
    return Comparison(model_version="m", changes={name: change})


@pytest.mark.parametrize(
    ("name", "shift", "words"),
    [
        (NDCG, -0.02, "is worse than"),
        (NDCG, -0.004, "ties with"),
        (NDCG, 0.02, "is better than"),
        ("NE of label", 0.02, "is worse than"),
        ("NE of label", -0.02, "is better than"),
    ],
)
def test_only_a_clear_loss_of_over_a_hundredth_is_an_objection(name, shift, words):
    comparison = compared(name, 0.5, shift)
    assert words in comparison.lines()[0]
    assert bool(comparison.objection()) == ("worse" in words)


def test_a_margin_objects_to_a_loss_that_could_be_chance():
    assert "would go from" in compared(NDCG, 0.5, -0.004).objection({NDCG: 0.002})


def test_too_few_users_cannot_show_that_a_model_is_no_worse():
    assert "5 user(s)" in compared(NDCG, 0.5, -0.4, users=5).objection()
