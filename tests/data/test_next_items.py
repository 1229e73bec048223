import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tests.support import catalog_of, histories_of, tiny_config
from vista.config.steps import TrainConfig
from vista.data.batches import EVENTS, Batches
from vista.data.columns import repeats
from vista.data.examples import training_examples
from vista.data.holdout import Holdout
from vista.data.next_items import ItemSampler, NextItems


@given(st.lists(st.integers(0, 50), min_size=1, max_size=4), st.integers(0, 99), st.integers(1, 5))
def test_a_query_reads_only_earlier_events_and_wants_only_new_items_that_are_not_held_out(
    lengths, seed, horizon
):
    histories, catalog = histories_of(lengths, seed), catalog_of(positives_only=True)
    time, item = (histories.events.columns[name] for name in ("time", "item_id"))
    config, user = tiny_config(retriever_layers=1), histories.target_user
    held_out, rng = Holdout(share=0.2).first(histories), np.random.default_rng(seed)
    examples = training_examples(histories, held_out, config, TrainConfig(cuts=4), rng)
    firsts, sampler = np.flatnonzero(~repeats(user, item)), ItemSampler(catalog.popularity, 20)
    data = NextItems.of(histories, examples, firsts, (horizon, held_out), sampler, seed)
    batch = Batches(histories, catalog, config, catalog.schema.inputs)(examples, data)
    read, last = batch.parts[EVENTS]["item_id"], batch.queries[-1]

    assert (data.wanted_by < len(data.row)).sum() == (firsts < held_out[user[firsts]]).sum()
    for query, row in enumerate([*data.row, *examples.first]):
        own = np.flatnonzero(user == user[row])
        earlier, wanted = (
            own[time[own] < time[row]],
            data.items[data.wanted[data.wanted_by == query]],
        )
        ahead = own[(time[own] >= time[row]) & (own < held_out[user[row]])]
        assert set(wanted) <= set(item[ahead]) - set(item[earlier])
        if query < len(data.row):
            taken = set(item[own[time[own] <= time[row]]])
            assert set(wanted) == taken - set(item[earlier])
            rows, columns = np.divmod(data.barred, len(data.sampled))
            barred = data.items[data.sampled[columns[rows == query]]]
            assert set(barred) == taken & set(sampler(seed)[0])
            assert (
                read[: last[query]][-min(len(earlier), 3) :].tolist() == item[earlier[-3:]].tolist()
            )


def test_items_are_sampled_as_often_as_the_correction_says():
    sampler, draws, chance = ItemSampler(np.arange(40) ** 2, 15), np.zeros(40), np.zeros(40)
    for seed in range(4000):
        items, log_chance = sampler(seed)
        draws[items] += 1
        chance[items] = np.exp(log_chance)
    np.testing.assert_allclose(draws / 4000, chance, atol=0.025)
    assert draws[0] == 0 < draws[1] < draws[39]
