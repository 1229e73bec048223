"""Files read by a layout that another file decided: appended, scored or evaluated."""

import re

import pytest

from tests.data.logs.reading import HEADER, T, events, micros
from vista.errors import VistaError

SETTINGS = {"context_features": ["tab"]}
FIRST = events(2, category=[1, 2], tab=[0, 1], label=[0, 1])


@pytest.fixture
def layout(load):
    return load(FIRST, **SETTINGS).layout


def test_a_csv_in_other_spellings_appends_to_parquet(load, layout):
    later = "Label,Tab,Category,itemId,UserID,timestamp\ntrue,1,2.0,i,u,2023-11-14T22:13:20Z\n"
    result = load(later, layout, **SETTINGS, user="user_id", tasks=["label"])
    assert (result.layout, result.rows) == (layout, load(FIRST, **SETTINGS).rows[1:])


def test_a_later_file_may_say_how_its_dates_are_ordered(load, layout):
    later = FIRST | {"timestamp": ["01/02/2024"] * 2}
    assert load(later, layout, time_format="day-first")["time"] == [micros(2024, 2, 1)] * 2


def test_a_remembered_unit_does_not_turn_a_later_files_seconds_into_1970(load, layout):
    later = FIRST | {"timestamp": [1000 * T] * 2}
    assert load(later, layout, time_format="ms")["time"] == [T * 10**6] * 2
    with pytest.raises(VistaError, match=r"another unit.*data\.time_format=null"):
        load(FIRST, layout, time_format="ms")


def test_rows_to_score_may_name_their_own_columns(load, layout):
    rows = f"who,user_id,item_id,tab,at\nme,other,i,1,{T}\n"
    result = load(rows, layout, scoring=True, user="who", time="at")
    assert (result["user_id"], result["time"]) == (["me"], [T * 10**6])
    with pytest.raises(VistaError, match=r'no column "what" \(data\.item\)'):
        load(rows, layout, scoring=True, item="what")


@pytest.mark.parametrize(
    "change",
    [
        {"category": None},
        {"category": [["a"], ["b"]]},
        {"category": [0.5, 1.5]},
        {"label": None},
        {"label": [3, 5]},
        {"timestamp": [0, 1]},
        {"timestamp": [2024013115] * 2},
    ],
    ids=str,
)
def test_a_conflicting_column_is_named(load, layout, change):
    later = {name: values for name, values in (FIRST | change).items() if values}
    with pytest.raises(VistaError, match=f'column "{next(iter(change))}"'):
        load(later, layout, **SETTINGS)


@pytest.mark.parametrize(
    ("first", "later"),
    [
        ({"timestamp": [0]}, {"timestamp": [T]}),
        ({"timestamp": ["31/01/2024"]}, {"timestamp": ["01/31/2024"]}),
        ({"category": ["a|b"]}, {"category": ["a^b"]}),
        ({}, {"label": [0]}),
        ({}, {"clicked": [0]}),
        ({}, {"rating": [2]}),
        ({}, {"event_type": ["view"]}),
    ],
    ids=str,
)
def test_a_change_of_meaning_is_refused(load, first, later):
    with pytest.raises(VistaError, match=f'column "{next(iter(later))}".*new workspace'):
        load(events(1, **later), load(events(1, **first)).layout)


@pytest.mark.parametrize(
    "change",
    [
        {"user": "tab"},
        {"tasks": []},
        {"item_features": []},
        {"context_features": []},
        {"kinds": {"tab": "numeric"}},
        {"time_format": "position"},
        {"item_table": "items.csv"},
    ],
    ids=str,
)
def test_a_contradicting_setting_is_named(load, layout, change):
    with pytest.raises(VistaError, match=rf"data\.{next(iter(change))}=.* contradicts"):
        load(FIRST, layout, **SETTINGS | change)


def test_columns_without_names_must_be_as_many_as_before(load):
    positions = {"user": 0, "item": 1, "time": 2}
    layout = load(f"u,i,{T}\n", **positions).layout
    assert load(events(1), layout, scoring=True)["user_id"] == ["u"]
    with pytest.raises(VistaError, match="4 columns, where the log has 3"):
        load(f"0,u,i,{T}\n", layout, scoring=True)


def test_scoring_keeps_every_row_and_needs_only_ids_and_context(load, layout):
    result = load("user_id,item_id,tab,label\n,a,1,?\nu,,,?\n", layout, scoring=True)
    assert result.rows == [
        {"user_id": None, "item_id": "a", "feature:tab": "1"},
        {"user_id": "u", "item_id": None, "feature:tab": None},
    ]
    with pytest.raises(VistaError, match='no column "tab"'):
        load("user_id,item_id\nu,a\n", layout, scoring=True)


@pytest.mark.parametrize("row", ["u,i,soon,1", "u,i"])
def test_scoring_stops_at_a_row_that_it_cannot_read(load, layout, row):
    with pytest.raises(VistaError, match="log1, line 3"):
        load(f"{HEADER},tab\nu,i,{T},1\n{row}\n", layout, scoring=True)


def test_a_test_file_may_bring_labels_to_a_log_of_positives(load):
    layout = load(events(1)).layout
    assert load(events(2, label=[1, 0]), layout, labelled=True)["label:label"] == [1, 0]
    assert load(events(1), layout, labelled=True) == load(events(1), layout)


@pytest.mark.parametrize(
    ("columns", "settings"),
    [
        ({"rating": [4, 5]}, {"item_features": ["rating"]}),
        ({"event_type": ["a", "b"], "action": ["c", "d"]}, {"context_features": ["event_type"]}),
        ({"event_type": ["view", "buy"]}, {"tasks": []}),
    ],
    ids=str,
)
def test_a_log_of_positives_takes_a_file_like_its_first(load, columns, settings):
    first = load(events(2, **columns), **settings)
    assert first.layout.events.positives_only
    assert len(load(events(2, **columns), first.layout).rows) == 2


def test_counts_that_happen_to_be_0_and_1_are_not_taken_for_labels(load):
    layout = load(events(2, coupons=[0, 3])).layout
    assert len(load(events(2, coupons=[0, 1]), layout).rows) == 2


@pytest.mark.parametrize(
    ("first", "later", "advice", "settings"),
    [
        ({}, {"event_type": ["buy"]}, "data.tasks=[]", {"tasks": []}),
        ({}, {"timestamp": [20240131]}, "data.time_format=%Y%m%d", {"time_format": "%Y%m%d"}),
        (
            {"category": [1]},
            {"category": [0.5]},
            "data.kinds={category: categorical}",
            {"kinds": {"category": "categorical"}},
        ),
    ],
    ids=["tasks", "time_format", "kinds"],
)
def test_a_refused_file_is_read_with_the_advised_setting(load, first, later, advice, settings):
    layout = load(events(1, **first)).layout
    with pytest.raises(VistaError, match=re.escape(advice)):
        load(events(1, **later), layout)
    assert len(load(events(1, **later), layout, **settings).rows) == 1


@pytest.mark.parametrize(("first", "settings"), [(20240131, {}), (T, {"time_format": "s"})])
def test_a_log_with_one_time_format_also_takes_iso_8601(load, first, settings):
    layout = load(events(1, timestamp=[first]), **settings).layout
    with pytest.raises(VistaError, match=r"this log's format.*ISO 8601"):
        load(events(1, timestamp=[1000 * T]), layout, **settings)
    later = load(events(1, timestamp=["2024-02-01T03:00:00Z"]), layout, **settings)
    assert later["time"] == [micros(2024, 2, 1, 3)]
