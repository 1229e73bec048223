"""What a log's columns are taken to mean, and when the reader asks or warns."""

from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from tests.data.logs.reading import T, events, write
from tests.data.logs.shop import impressions
from vista.data.logs.request import as_plain
from vista.data.objective import Objective
from vista.errors import VistaError

LOG, RESPONDS = impressions()
USER, ITEM, TIME = LOG.values()
RNG = np.random.default_rng(1)


def either(*values):
    return RNG.choice(values, len(USER))


def objective(layout):
    weights = Objective.of(layout.events).weights
    return {task: w for task, w in zip(layout.events.tasks, weights, strict=True) if w}


@pytest.mark.parametrize(
    ("values", "tasks", "weights"),
    [
        (["view", "dislike", "like"], ("like", "dislike"), {"like": 1, "dislike": -1}),
        (["ProductViewed", "Purchase"], ("purchase",), {"purchase": 1}),
        (["clicks", "carts", "orders"], ("orders", "carts"), {"orders": 1}),
        (["impression", "click", "hide"], ("click", "hide"), {"click": 1, "hide": -1}),
        (["play", "skip"], ("play", "skip"), {"play": 1, "skip": -1}),
        (["view", "read"], ("read",), {"read": 1}),
        (["ViewContent", "AddToCart", "Returned"], None, {"addtocart": 1, "returned": -1}),
        (["view", "cart", "remove_from_cart", "purchase"], None, {"purchase": 1}),
        (["view", "not_interested"], None, {"not_interested": -1}),
    ],
    ids=lambda each: each[-1] if isinstance(each, list) else "",
)
def test_the_deepest_welcome_behaviour_ranks_and_unwelcome_ones_count_against(
    load, values, tasks, weights
):
    result = load(LOG | {"event": np.resize([values[0], *values], len(USER))})
    assert objective(result.layout) == weights
    assert tasks in (None, result.layout.events.tasks)
    assert not result.doubts


def test_behaviours_of_rows_with_no_item_are_no_tasks(load):
    event = either("view_item", "add_to_cart", "scroll", "session_start")
    ids = pa.array(ITEM, mask=np.isin(event, ["scroll", "session_start"]))
    result = load(LOG | {"item_id": ids, "event_name": event})
    assert result.layout.events.tasks == ("add_to_cart",)
    assert not any(reject["malformed"] for reject in result.rejects)


def test_columns_of_flags_count_against_by_their_names_too(load):
    flags = {"is_hate": either(0, 1), "skipped": either(0, 1), "is_click": RESPONDS}
    assert objective(load(LOG | flags).layout) == {"is_click": 1, "is_hate": -1, "skipped": -1}


def test_it_asks_what_ranks_when_no_name_says(load):
    log = LOG | {"behavior_type": np.resize([1, 1, 1, 1, 3, 3, 4], len(USER))}
    with pytest.raises(VistaError, match=r"Which should order.*data\.funnel=\[1, 3, 4\]"):
        load(log)
    result = load(log, funnel=[1, 3, 4])
    assert result.layout.events.tasks == ("4", "3")
    assert result["label:3"][:7] == result["action"][:7] == [0, 0, 0, 0, 1, 1, 1]
    assert load(log, tasks=[4])["action"][:7] == [0, 0, 0, 0, 1, 1, 1]
    assert "data.objective={achat: -1}" in load(LOG | {"event": either("view", "achat")}).doubts


def test_a_purchase_is_a_positive_for_the_steps_before_it_but_not_for_a_like(load):
    result = load(events(4, event=["view", "like", "cart", "buy"]))
    assert [result[f"label:{task}"] for task in ("like", "cart", "buy")] == [
        [0, 1, 0, 0],
        [0, 0, 1, 1],
        [0, 0, 0, 1],
    ]


def test_a_workspace_from_before_depths_reads_as_it_did(load):
    log = events(3, event=["view", "cart", "buy"])
    layout = load(log).layout
    labels = [x.model_copy(update={"ordered": False, "impressions": ()}) for x in layout.labels]
    schema = layout.events.model_copy(update={"actions": False})
    result = load(log, layout.model_copy(update={"labels": tuple(labels), "events": schema}))
    assert (result["label:cart"], "action" in result.rows[0]) == ([0, 1, 0], False)


@pytest.mark.parametrize("name", ["feedback_type", "type", "was"])
def test_behaviours_are_known_by_their_values(load, name):
    result = load(LOG | {name: np.where(RESPONDS, "like", either("read", "dislike"))})
    assert result["label:like"] == RESPONDS.tolist()


@pytest.mark.parametrize(
    ("name", "values", "setting"),
    [
        ("clicks", RESPONDS * either(1, 2, 3), "data.tasks=[clicks]"),
        ("n", RESPONDS * RNG.integers(1, 300, 600), "data.tasks=[n]"),
        ("watch_ratio", np.where(RESPONDS, 2, 0.1) * RNG.random(600), "data.tasks=[watch_ratio]"),
        ("f", RNG.random(600), "data.tasks=[f]"),
        ("weight", RNG.integers(1, 100, 600), "data.tasks=[weight]"),
        ("tipo", np.where(RESPONDS, "compra", "visto"), "data.behaviour=tipo"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_it_asks_before_it_ignores_what_could_be_feedback(load, name, values, setting):
    log = LOG | {"impressions": either(3, 4, 5), name: values}
    with pytest.raises(VistaError, match=f'column "{name}" could be feedback') as caught:
        load(log)
    assert setting in str(caught.value)
    assert load(log, tasks=[]).unused == ("impressions", name)


def test_what_only_describes_an_event_is_left_out_without_a_question(load):
    others = {
        "unit_price": RNG.random(600),
        "Quantity": either(0, 1, 2, 6),
        "device": either("phone", "desktop"),
        "tier": np.array(["gold", "silver", "none"])[USER % 3],
        "shelf": np.array(["watches", "bags", "sale"])[ITEM % 3],
        "plays": RNG.integers(1, 200, 600),
        "order_id": np.arange(600) // 3,
    }
    result = load(LOG | others)
    assert result.layout.events.positives_only
    assert (result.unused, result.doubts) == (tuple(others), "")


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (
            {"user_id": pa.array(USER, mask=USER > 2), "user_pseudo_id": USER},
            r"empty in \d\d%.*data\.user=user_pseudo_id",
        ),
        ({"user_id": np.where(USER > 5, "guest", USER), "anonymousId": USER}, "data.user=anon"),
        ({"user_id": np.arange(600), "customer_id": USER}, "data.user=customer_id"),
        ({"item_id": pa.array(ITEM, mask=ITEM > 4), "sku": ITEM}, "data.item=sku"),
        ({"timestamp": [T] * 600, "occurred": TIME}, "data.time=occurred"),
        ({"timestamp": T + USER, "occurred": TIME}, "data.time=occurred"),
        ({"timestamp": RNG.integers(0, 900, 600), "date": TIME}, "data.time=date"),
    ],
    ids=range(7),
)
def test_a_usual_name_does_not_beat_a_likelier_column(load, columns, message):
    log = LOG | {"label": RESPONDS} | columns
    with pytest.raises(VistaError, match=message):
        load(log)
    assert load(log, user="user_id", item="item_id", time="timestamp").rows


@pytest.mark.parametrize(
    ("columns", "doubt"),
    [
        ({"user_id": pa.array(USER, mask=USER > 2)}, "is empty in"),
        ({"timestamp": RNG.integers(0, 900, 600)}, "If it is a duration"),
        ({"timestamp": TIME - TIME % 1_000_000, "seen_at": TIME}, "data.time=seen_at"),
        ({"timestamp": np.arange(600), "signed_up": T + USER}, ""),
        ({"user_id": USER * (np.arange(600) % 3 == 0)}, 'is "0" in'),
        ({"user_id": np.arange(600) // 400}, ""),
    ],
    ids=range(6),
)
def test_a_doubtful_reading_goes_on_with_a_warning(load, columns, doubt):
    found = load(LOG | {"label": RESPONDS} | columns).doubts
    assert doubt in found
    assert bool(found) == bool(doubt)


def test_a_table_that_joins_few_items_is_named_with_an_id_from_each_side(load, tmp_path):
    table = str(write(tmp_path / "items", {"item_id": range(100, 140), "category": ["c"] * 40}))
    found = load(LOG | {"item_id": [f"0{100 + each}" for each in ITEM]}, item_table=table).doubts
    assert all(part in found for part in ("0 of 40 items", f'"0{100 + ITEM[0]}"', '"100"'))
    assert not load(LOG | {"item_id": 100 + ITEM}, item_table=table).doubts


def test_whole_numbers_are_quantities_by_their_name_or_their_values(load, tmp_path):
    spread = RNG.permutation(50_000)[:40]
    columns = {"price": spread % 5 * 99, "precio": spread, "brand_id": spread, "aisle": spread % 7}
    table = str(write(tmp_path / "items", {"item_id": range(40)} | columns))
    result = load(LOG, item_table=table, item_features=list(columns))
    kinds = [feature.kind for feature in result.layout.events.features]
    assert kinds == ["numeric", "numeric", "categorical", "categorical"]
    assert "data.kinds={precio: categorical}" in result.doubts


def test_a_whole_number_that_a_workspace_holds_as_a_category_stays_one(load):
    log = LOG | {"price": 100 * ITEM}
    layout = load(log, item_features=["price"], kinds={"price": "categorical"}).layout
    assert load(log, layout, item_features=["price"])["feature:price"][0] == str(100 * ITEM[0])


@pytest.mark.parametrize("scale", [0, 3, 9])
def test_ids_of_a_decimal_type_are_whole_numbers(load, scale):
    ids = pa.array([Decimal(0), Decimal(5), Decimal(10**20)], pa.decimal128(38, scale))
    assert load(events(3, item_id=ids))["item_id"] == ["0", "5", str(10**20)]
    assert as_plain(ids.to_pylist()) == [0, 5, 10**20]


def test_a_named_column_of_numbers_is_a_numeric_task(load):
    spend = pa.array(RNG.lognormal(3, 1, 600), mask=~RESPONDS)
    log = LOG | {"spend": spend, "rating": either(1, 3.5, 5), "event": either("view", "buy")}
    result = load(log, tasks=["spend", "buy", "rating"], kinds={"rating": "numeric"})
    assert result.layout.events.task_kinds == ("amount", "binary", "rating")
    assert result["label:spend"] == pytest.approx(spend.fill_null(0).to_pylist())
    assert result["label:rating"] == log["rating"].tolist()
    later = events(3, spend=[1, -1, 2], rating=[3, 3, None], event=["buy"] * 3)
    later = {name: [*values, *values[:1] * 3] for name, values in later.items()}
    assert load(later, result.layout).rejected_lines == [2, 3]
    assert load(log, tasks=["rating"]).layout.events.task_kinds == ("binary",)
