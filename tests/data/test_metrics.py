import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import log_loss, roc_auc_score

from vista.data.metrics import Tally


@given(st.integers(0, 1000), st.sampled_from([0, 1, 6]))
def test_metrics_match_scikit_learn(seed, decimals):
    rng = np.random.default_rng(seed)
    users = np.sort(rng.integers(0, 40, 600))
    labels = (rng.random((600, 2)) < [0.5, 0.1]).astype(np.float32)
    logits = np.round(labels + rng.normal(-1, 1, labels.shape), decimals)  # Rounding makes ties.
    tally, other, half = Tally.empty(2), Tally.empty(2), np.searchsorted(users, 20)
    tally.add(users[:half], labels[:half], logits[:half])
    other.add(users[half:], labels[half:], logits[half:])
    tally.merge(other)

    for task, found in enumerate(tally.metrics(("a", "b")).values()):
        label, score = labels[:, task].astype(int), 1 / (1 + np.exp(-logits[:, task]))
        mixed = [users == u for u in set(users) if len(set(label[users == u])) == 2]
        aucs = [roc_auc_score(label[rows], score[rows]) for rows in mixed]
        base = log_loss(label, np.full(600, label.mean()))
        assert found.rows == 600
        assert found.auc == pytest.approx(roc_auc_score(label, score), abs=1e-4)
        assert found.gauc == pytest.approx(np.average(aucs, weights=[r.sum() for r in mixed]))
        assert found.log_loss == pytest.approx(log_loss(label, score))
        assert found.ne == pytest.approx(log_loss(label, score) / base)
        assert found.calibration == pytest.approx(score.sum() / label.sum())


def test_undefined_figures_are_none():
    tally = Tally.empty(1)
    assert tally.metrics(("a",))["a"].log_loss is None
    tally.add(np.zeros(3), np.zeros((3, 1)), np.zeros((3, 1)))
    found = tally.metrics(("a",))["a"]
    assert (found.auc, found.gauc, found.ne, found.calibration) == (None,) * 4
    assert found.log_loss == pytest.approx(np.log(2))
