import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import (
    log_loss,
    mean_absolute_error,
    r2_score,
    roc_auc_score,
    root_mean_squared_error,
)

from vista.data.metrics import PERIODS, Accumulator, Evaluation
from vista.data.schema import Schema
from vista.data.tasks.kinds import KINDS
from vista.data.tasks.scale import Scale


def evaluation(*tasks):
    return Evaluation(Schema(tasks=tasks).typed_tasks)


@given(st.integers(0, 1000), st.sampled_from([0, 1, 6]))
def test_metrics_match_scikit_learn(seed, decimals):
    rng = np.random.default_rng(seed)
    users = np.sort(rng.integers(0, 40, 600))
    labels = (rng.random((600, 2)) < [0.5, 0.1]).astype(np.float32)
    logits = np.round(labels + rng.normal(-1, 1, labels.shape), decimals)  # Rounding makes ties.
    total, other, half = evaluation("a", "b"), evaluation("a", "b"), np.searchsorted(users, 20)
    total.add(users[:half], labels[:half], logits[:half])
    other.add(users[half:], labels[half:], logits[half:])
    total.merge(other)

    for task, found in enumerate(total.metrics().values()):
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
    total = evaluation("a")
    assert total.metrics()["a"].log_loss is None
    total.add(np.zeros(3), np.zeros((3, 1)), np.zeros((3, 1)))
    found = total.metrics()["a"]
    assert (found.auc, found.gauc, found.ne, found.calibration) == (None,) * 4
    assert found.log_loss == pytest.approx(np.log(2))


def fitted(labels, logits, periods=0):
    total = evaluation("a")
    total.add(np.zeros(len(logits)), labels[:, None], logits[:, None], periods)
    return total


def sigmoid(logits):
    return 1 / (1 + np.exp(-logits))


def test_recalibration_undoes_a_known_distortion():
    rng = np.random.default_rng(0)
    true = rng.normal(0, 1.5, 100_000)
    total = fitted(rng.random(len(true)) < sigmoid(true), 2 * true - 1)
    fit = total.columns[0].fit()
    assert (fit.scale, fit.shift) == pytest.approx((0.5, 0.5), abs=0.02)
    assert fit.loss < total.metrics()["a"].log_loss


@pytest.mark.parametrize("drift", [0, 0.4])
def test_calibration_is_of_each_row_under_a_fit_on_earlier_rows(drift):
    rng = np.random.default_rng(0)
    raw, periods = rng.normal(-1, 1, 40_000), np.arange(40_000) % PERIODS
    labels = rng.random(len(raw)) < sigmoid(raw + drift * periods)
    fit = fitted(labels, raw).columns[0].fit()
    total = fitted(labels, fit.scale * raw + fit.shift, periods)
    assert total.metrics()["a"].calibration == pytest.approx(1, abs=0.003)

    predicted = sigmoid(raw[periods == 0]).sum()
    for period in range(1, PERIODS):
        model = LogisticRegression().fit(raw[periods < period, None], labels[periods < period])
        predicted += model.predict_proba(raw[periods == period, None])[:, 1].sum()
    found = total.metrics([fit])["a"].calibration
    assert found == pytest.approx(predicted / labels.sum(), abs=0.005)
    assert (found < 0.8) == bool(drift)


@pytest.mark.parametrize("name", ["amount", "rating"])
def test_a_numeric_tasks_loss_and_fit_are_least_at_the_mean(name):
    rng = np.random.default_rng(0)
    group = rng.integers(0, 2, 60_000)
    labels = (rng.random(60_000) < 0.3) * rng.lognormal(group, 1)
    labels = labels if name == "amount" else rng.integers(1, 4, 60_000) + 2.0 * group
    kind = KINDS[name](
        Scale(labels.min(), labels.max(), labels.mean(), labels.std(), np.mean(labels > 0))
    )
    means = np.array([labels[group == each].mean() for each in (0, 1)])
    best = np.array([kind.output(each) for each in means])
    assert kind.link(best) == pytest.approx(means)

    outputs = torch.tensor(best, requires_grad=True)
    kind.loss(outputs[group], torch.tensor(labels), torch.ones(60_000)).mean().backward()
    assert outputs.grad.abs().max() < 1e-9

    total, skewed = Accumulator(kind), (best[group] - 0.3) / 1.2
    total.add(group, labels, skewed, np.zeros(60_000, int))
    assert total.fit()[:2] == pytest.approx((1.2, 0.3), abs=0.08)
    figures, predicted = total.metrics(), kind.link(skewed)
    assert figures.rmse == pytest.approx(root_mean_squared_error(labels, predicted))
    assert figures.mae == pytest.approx(mean_absolute_error(labels, predicted))
    assert figures.ne == pytest.approx(1 - r2_score(labels, predicted))
