import numpy as np
import pytest

from vista.data.estimates import NDCG, Estimate
from vista.data.list_quality import ListFigures
from vista.store.live import KEPT, Live, Round


def series(rates, users=300, popular=0.1, ne=None, seed=0):
    """A round for each chance that the model's list is a hit."""
    rng, live, ones = np.random.default_rng(seed), Live(), np.ones(users)
    for number, rate in enumerate(rates):
        hits = {"model": rng.random(users) < rate, "popular": rng.random(users) < popular}
        lists = {
            name: ListFigures(
                ndcg=Estimate.of(own * ones, ones),
                recall=0,
                lead=Estimate.of(hits["model"] * ones - own, ones),
            )
            for name, own in hits.items()
        }
        scores = {"label": Estimate.of(rng.normal(ne[number], 0.3, users), ones)} if ne else {}
        names = dict.fromkeys(("snapshot_id", "model_version", "period"), "")
        own = {"append": number, "events": users, "lists": lists, "ne": scores}
        live = live.after(Round(judged_at=number, **names, **own))
    return live


def alarms(live):
    return [set(each.alarms) for each in live.rounds]


@pytest.mark.parametrize("users", [1, 8, 40, 2000])
@pytest.mark.parametrize("popular", [0.1, 0.3])
def test_steady_rounds_raise_no_alarm_even_in_a_tie(users, popular):
    for seed in range(3):
        assert not any(alarms(series([0.3] * 30, users, popular, [0.8] * 30, seed)))


def test_the_usual_swings_of_a_day_raise_no_alarm():
    assert not any(alarms(series([0.36, 0.3, 0.24, 0.3] * 8, users=2000)))


def test_a_fall_is_an_alarm_at_once_and_for_as_long_as_it_lasts():
    live = series([0.4] * 5 + [0.2] * 20 + [0.4] * 13)
    assert alarms(live)[:25] == [set()] * 5 + [{NDCG}] * 20
    assert not alarms(live)[-1]


def test_a_fall_shows_over_several_rounds_that_are_each_too_small():
    found = alarms(series([0.5] * 40 + [0.1] * 12, users=10, popular=0))
    assert (any(found[:41]), found[-1]) == (False, {NDCG})


def test_losing_to_a_baseline_is_an_alarm_without_any_past():
    live = series([0.1], popular=0.4, ne=[1.33])
    assert alarms(live) == [{"popular", "mean of label"}]
    assert '"popular now" did better' in live.lines()[0]
    assert "are worse than the best baseline" in live.lines()[-1]


def test_a_rise_of_ne_is_an_alarm():
    assert alarms(series([0.3] * 5, ne=[0.7] * 4 + [0.9]))[-2:] == [set(), {"NE of label"}]


def test_the_series_is_bounded_and_counts_a_repeated_round_once():
    live = series([0.3])
    live = Live(rounds=[live.rounds[0].model_copy(update={"append": n}) for n in range(KEPT)])
    new = live.rounds[0].model_copy(update={"append": KEPT})
    assert [each.append for each in live.after(new).after(new).rounds] == [*range(1, KEPT + 1)]
