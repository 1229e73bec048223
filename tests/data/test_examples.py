from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import CPU, ITEMS, catalog_of, histories_of, random_model, tiny_config
from vista.config.steps import TrainConfig
from vista.data.batches import ROWS, Batches
from vista.data.columns import ranges
from vista.data.examples import dealt, steps, training_examples
from vista.data.histories import Packed
from vista.data.holdout import Holdout, Tuning
from vista.models.runtime import Compute
from vista.platform.train.losses import Forward

lengths = st.lists(st.integers(0, 60), min_size=1, max_size=6)
attention = st.sampled_from(["qla", "qla_causal", "softmax"])
TRAIN = TrainConfig(max_history=32)


def for_training(histories, config, seed=0, held_out=None, train=TRAIN, refit=None):
    held_out = histories.events.offsets[1:] if held_out is None else held_out
    rng = np.random.default_rng(seed)
    return training_examples(histories, held_out, config, train, rng, refit=refit)


@given(lengths, attention, st.integers(0, 99))
def test_each_event_is_a_target_once_and_sees_only_earlier_times(lengths, attention, seed):
    histories = histories_of(lengths, seed)
    held_out, offsets = Holdout(share=0.2).first(histories), histories.events.offsets
    time = histories.events.columns["time"]
    e = for_training(histories, tiny_config(attention=attention), seed, held_out)
    assert sorted(ranges(e.first, e.stop)[0]) == ranges(offsets[:-1], held_out)[0].tolist()
    tuning = Tuning(share=0.3).first(histories, held_out)
    assert (tuning <= held_out).all()
    for user, first in [*enumerate(held_out), *enumerate(tuning)]:
        before, after = time[offsets[user] : first], time[first : offsets[user + 1]]
        assert len(after) == 0 or before.max() < after.min()
    assert ((e.start <= e.cut) & (e.cut <= e.seen) & (e.recent <= e.seen)).all()
    for user, seen, first in zip(e.user, e.seen, e.first, strict=True):
        assert (time[offsets[user] : offsets[user] + seen] < time[first]).all()
    assert (e.pass_events <= TRAIN.max_history).all()


@pytest.mark.parametrize("attention", ["qla", "qla_causal", "softmax"])
def test_prediction_ignores_own_label_and_events_that_are_not_earlier(attention):
    config, catalog = tiny_config(attention=attention, summarizer_layers=2), catalog_of()
    model, tables = random_model(config, catalog.schema.inputs, {"item_id": ITEMS})
    histories = histories_of([45])
    time = histories.events.columns["time"]

    def predict(row, changed):
        columns = {name: values.copy() for name, values in histories.events.columns.items()}
        columns["label:label"][changed] ^= 1
        changed = changed & (np.arange(45) != row)
        columns["item_id"][changed] = columns["item_id"][changed] % (ITEMS - 1) + 1
        altered = replace(histories, events=Packed(columns, histories.events.offsets))
        examples = for_training(altered, config)
        batch = Batches(altered, catalog, config, model.inputs)(examples)
        with torch.no_grad():
            logits = Forward(model, batch, tables, Compute(CPU, torch.float32)).logits()[:, 0]
        return logits[ranges(examples.first, examples.stop)[0] == row].item()

    nothing = np.zeros(45, bool)
    for row in range(0, 45, 2):
        assert predict(row, time >= time[row]) == pytest.approx(predict(row, nothing), abs=1e-5)
    assert predict(44, time < time[44]) != pytest.approx(predict(44, nothing), abs=1e-4)


def test_causal_training_reads_a_long_history_a_fixed_number_of_times():
    config, train = tiny_config(), TrainConfig()
    read = [
        for_training(histories_of([n]), config, train=train).pass_events.sum()
        for n in (2000, 200_000)
    ]
    assert read[0] <= 4.1 * 2000
    assert read[1] <= 8.1 * 200_000


def test_refit_covers_every_held_out_event_and_few_others():
    histories = histories_of([200] * 40)
    held_out = Holdout(share=0.1).first(histories)
    examples = for_training(histories, tiny_config(), held_out=held_out, refit=lambda time: 0.1)
    used = set(ranges(examples.first, examples.stop)[0])
    held = set(ranges(held_out, histories.events.offsets[1:])[0])
    assert held < used
    assert len(used) < 3 * len(held)


def test_negatives_are_other_items_and_weigh_as_much_as_positives():
    histories = histories_of([300])
    examples = for_training(histories, tiny_config())
    catalog = catalog_of(positives_only=True)
    inputs = replace(catalog.schema.inputs, positives_only=True)
    batch = Batches(histories, catalog, tiny_config(), inputs, negatives=4)(examples)
    items = batch.parts[ROWS]["item_id"].reshape(300, 5)
    assert (items[:, 1:] != items[:, :1]).all()
    assert set(items[:, 1:].ravel()) == set(range(1, ITEMS))
    assert (batch.rows.labels.reshape(300, 5)[:, 1:] == 0).all()
    assert batch.rows.weights.sum() == 600


@given(lengths)
def test_steps_use_every_pass_once(lengths):
    examples = for_training(histories_of(lengths), tiny_config())
    passes = np.arange(len(examples.passes) - 1)
    assert sorted(p for step in steps(examples, passes, 16, 64) for p in step) == passes.tolist()


def test_dealing_balances_skewed_costs():
    cost = np.array([1000, *[10] * 200])
    assert [cost[part].sum() for part in dealt(cost, 3)] == [1000] * 3


def test_holdout_is_by_time_wherever_there_is_a_clock():
    histories = histories_of([50] * 20)
    assert Holdout.choose(histories, 0.1, "auto", clock=True).since == pytest.approx(45, abs=1)
    assert Holdout.choose(histories, 0.1, "auto", clock=False).since is None
    histories.events.columns["time"][:] = 99
    assert Holdout.choose(histories, 0.1, "auto", clock=True).since is None
