import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import ITEMS, catalog_of, histories_of, tiny_config
from vista.config.steps import TrainConfig
from vista.data.batches import BatchBuilder
from vista.data.examples import Holdout, training_examples
from vista.data.next_items import ItemSampler, NextItems
from vista.data.objective import Objective
from vista.data.signals import Signals

IDS = {"item_id": np.arange(ITEMS)}
cases = given(
    st.lists(st.integers(0, 50), min_size=1, max_size=4),
    st.integers(0, 99),
    st.sampled_from([1, 5]),
)


def step_of(lengths, seed, horizon, repeats):
    histories, catalog = histories_of(lengths, seed), catalog_of(positives_only=True)
    histories.events.columns["label:label"][:] = 1
    config, train = tiny_config(retriever_layers=1), TrainConfig(horizon=horizon, cuts=4)
    held_out, rng = Holdout(share=0.2).first(histories), np.random.default_rng(seed)
    examples = training_examples(histories, held_out, config, train, rng, lists=True)
    build = BatchBuilder(histories, catalog, Signals(catalog.schema, config))
    sampler = ItemSampler(catalog.popularity, 20)
    settings = {"objective": Objective.of(catalog.schema), "repeats": repeats, "seed": seed}
    data = NextItems(build, examples, held_out, sampler, np.zeros(1), train, **settings)
    return histories, held_out, data


@cases
def test_a_query_reads_all_and_only_earlier_events_and_predicts_none_held_out(
    lengths, seed, horizon
):
    histories, held_out, data = step_of(lengths, seed, horizon, repeats=False)
    time, item = (histories.events.columns[name] for name in ("time", "item_id"))
    assert len(data.target_items) == (held_out - histories.events.offsets[:-1]).sum()
    for query, (row, excluded) in enumerate(zip(data.row, data.excluded(), strict=True)):
        user = histories.target_user[row]
        own = np.flatnonzero(histories.target_user == user)
        earlier = own[time[own] < time[row]]
        read = data.read[data.events.offsets[data.example[query]] : data.stop[query]]
        assert read[-3:].tolist() == earlier[-3:].tolist()

        targets = set(data.target_items[data.target_query == query])
        last = own[time[own] == time[row]].max() + horizon
        assert targets <= set(item[row : min(last, held_out[user])])
        assert set(data.sampled[excluded]) == (set(item[earlier]) | targets) & set(data.sampled)


@pytest.mark.parametrize("repeats", [False, True])
@cases
def test_no_negative_of_a_list_is_a_positive_within_its_horizon(repeats, lengths, seed, horizon):
    histories, held_out, data = step_of(lengths, seed, horizon, repeats)
    time, item = (histories.events.columns[name] for name in ("time", "item_id"))
    batch = data.ranked((data.lists.draws * len(data.sampled)).astype(int), IDS)
    for at, first in enumerate(data.examples.first[data.lists.example]):
        later = np.arange(first, held_out[histories.target_user[first]])
        window = set(item[later[time[later] <= time[later[:horizon][-1]]]])
        rows = slice(*batch.candidates.offsets[at : at + 2])
        items, positive = batch.candidates.columns["item_id"][rows], batch.labels[rows] > 0
        assert set(items[positive]) <= window
        assert not set(items[~positive]) & window
        assert batch.weights[rows][positive].sum() == pytest.approx(1)


def test_items_are_sampled_as_often_as_the_correction_says():
    sampler, draws, chance = ItemSampler(np.arange(40) ** 2, 15), np.zeros(40), np.zeros(40)
    for seed in range(4000):
        items, log_chance = sampler(seed)
        draws[items] += 1
        chance[items] = np.exp(log_chance)
    np.testing.assert_allclose(draws / 4000, chance, atol=0.025)
    assert draws[0] == 0 < draws[1] < draws[39]
