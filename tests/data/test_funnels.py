"""Crediting actions to impressions, against a plain loop."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import catalog_of, histories_of, tiny_config
from vista.config.steps import TrainConfig
from vista.data.batches import Batches
from vista.data.examples import training_examples
from vista.data.funnels import Evidence, Funnel, find_funnel
from vista.data.histories import Packed

LABEL = "label:label"
cases = given(st.lists(st.integers(1, 60), min_size=1, max_size=3), st.integers(0, 99))


def funnel_of(lengths, seed, funnel):
    """Few items, and an action wherever the label is 1."""
    histories = histories_of(lengths, seed)
    columns = histories.events.columns
    columns |= {"item_id": 1 + columns["item_id"] % 3, "action": columns[LABEL].copy()}
    return replace(histories, funnel=funnel)


@cases
def test_an_action_is_credited_to_the_last_impression_within_the_window(lengths, seed):
    histories = funnel_of(lengths, seed, Funnel(window=6, settled=40))
    for user in range(len(lengths)):
        own, impressions, last = histories.events.one(user).columns, [], {}
        for time, action, item in sorted(
            zip(own["time"], own["action"], own["item_id"], strict=True)
        ):
            if action and item in last and time - last[item][0] <= 6:
                last[item][2] = 1
            else:
                impressions.append(last.__setitem__(item, [time, item, action]) or last[item])
        found = histories.targets.one(user).columns
        rows = zip(found["time"], found["item_id"], found[LABEL], strict=True)
        assert sorted(rows) == sorted(tuple(each) for each in impressions if each[0] <= 40)


@cases
def test_no_later_action_changes_what_the_model_is_given_for_a_impression(lengths, seed):
    """Only the labels may differ when every action from some time on is taken out."""
    whole, cut = funnel_of(lengths, seed, Funnel(window=50)), max(lengths) // 2
    kept = (whole.events.columns["time"] < cut) | (whole.events.columns["action"] == 0)
    columns = {name: values[kept] for name, values in whole.events.columns.items()}
    offsets = np.flatnonzero(kept).searchsorted(whole.events.offsets)
    without = replace(whole, events=Packed(columns, offsets))

    def inputs(histories):
        catalog, config = catalog_of(), tiny_config(attention="qla", recent=60)
        build = Batches(histories, catalog, config, catalog.schema.inputs)
        rng, train = np.random.default_rng(0), TrainConfig(cuts=1000)
        every = training_examples(histories, histories.targets.offsets[1:], config, train, rng)
        fresh = histories.visible[every.first]
        assert (every.seen <= fresh).all()
        every = replace(every, cut=fresh, seen=fresh, recent=fresh)
        for at in np.flatnonzero(histories.targets.columns["time"][every.first] < cut):
            batch = build(every.select(np.array([at])))
            yield [{name: each.tolist() for name, each in p.items()} for p in batch.parts.values()]

    assert list(inputs(whole)) == list(inputs(without))


def test_a_impression_is_labelled_by_its_action_while_its_history_is_not():
    histories = funnel_of([4], 0, Funnel(window=50))
    values = {"time": [0, 1, 2, 3], "item_id": [1, 2, 1, 3], "action": [0, 0, 1, 0]}
    for name, each in (values | {LABEL: values["action"]}).items():
        histories.events.columns[name][:] = each
    assert histories.targets.columns[LABEL].tolist() == [1, 0, 0]
    assert histories.visible.tolist() == [0, 1, 3]
    assert histories.events.columns[LABEL].tolist() == [0, 0, 1, 0]


@pytest.mark.parametrize("separate_rows", [False, True])
def test_users_who_come_back_to_items_do_not_make_a_funnel(separate_rows):
    rng = np.random.default_rng(0)
    user, item, time = (rng.integers(0, top, 3000) for top in (30, 40, 10_000))
    acts = rng.random(3000) < 0.2
    rows = np.append(np.arange(3000), np.flatnonzero(acts & separate_rows))
    action = np.arange(len(rows)) >= 3000 if separate_rows else acts
    events = {"item_id": item[rows], "time": time[rows] + 9 * action, "action": action.astype(int)}
    evidence = [Evidence.of(user[rows], events, 5000)]
    funnel = find_funnel(evidence, 5000, stated=False, newest=10_000)
    assert funnel == (Funnel(window=5000, settled=9991) if separate_rows else None)
    assert find_funnel(evidence, 5000, stated=True, newest=None) == Funnel(window=5000)
