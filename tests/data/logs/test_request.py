from functools import partial

import pyarrow as pa
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.data.logs.reading import T, events, micros, read, write
from vista.data.logs import cells, times
from vista.data.logs.request import (
    BadValue,
    canonical_ids,
    parse_features,
    parse_labels,
    parse_times,
)
from vista.data.logs.rows import feature_field
from vista.errors import VistaError

quick = settings(max_examples=150, derandomize=True, deadline=None, database=None)
VALUES = st.one_of(
    st.text("01.,+eE-a |\\N[]'\xa0é\u0301", max_size=8),
    st.sampled_from(["True", "17850.0", "x" * 513, "é" * 257, "n/a", "a|b", "1,234", "\\N"]),
    st.integers(-(2**63), 2**63 - 1),
    st.floats(),
    st.booleans(),
)


@pytest.fixture(scope="module")
def layout(tmp_path_factory):
    columns = events(2, rating=[2, 5], category=["a", "b"], tags=["a|b", "c"], price=[0.5, 1])
    path = write(tmp_path_factory.mktemp("request") / "log", columns)
    return read(path, item_features=["category", "tags", "price"]).layout


def alone(parse):
    return lambda value, *arguments: parse([value], *arguments)[0]


canonical_id, parse_feature, parse_time, parse_label = map(
    alone, (canonical_ids, parse_features, parse_times, parse_labels)
)


def outcome(parse, *arguments):
    try:
        return parse(*arguments)
    except VistaError:
        return "refused"


def in_a_log(parse, value, missing):
    values, faults = parse(pa.array([value]))
    return "refused" if faults else values[0].as_py() if values[0].is_valid else missing


def test_one_id_has_many_json_spellings():
    assert {canonical_id(value) for value in (42, "42", 42.0, " 42", "42.0")} == {"42"}
    assert [canonical_id(value) for value in ("007", 2**70)] == ["007", str(2**70)]


@pytest.mark.parametrize("value", ["", 1e300, "x" * 513, "\ud800", [1], None], ids=range(6))
def test_what_cannot_be_an_id_is_refused(value):
    with pytest.raises(VistaError):
        canonical_id(value)


@quick
@given(VALUES)
def test_an_id_is_read_as_in_a_log(value):
    assert outcome(canonical_id, value) == in_a_log(cells.ids, value, "refused")


@quick
@given(value=VALUES)
def test_a_feature_is_read_as_in_a_log(layout, value):
    for feature in layout.events.features:
        parse = feature_field(feature, feature.name, ".", layout).parse
        assert outcome(parse_feature, value, feature, layout) == in_a_log(parse, value, None)


@quick
@given(value=st.integers(0, 2**63 - 1) | st.floats(0, 5e12) | st.integers(10**8, 10**13))
@example(value=T + 0.1234565)
def test_a_time_is_read_as_in_a_log(layout, value):
    expected = in_a_log(lambda column: times.times(column, "auto"), value, "refused")
    assert outcome(parse_time, value, layout) == expected


@quick
@given(values=st.lists(VALUES | st.lists(VALUES, max_size=2) | st.none(), max_size=4))
@example(values=["1,5", "1.234"])
@example(values=["2024-01-31", "2024-01-31T01:00:00+01:00", str(T), T + 0.5, "soon"])
@example(values=["2024-01-31", "2024-01-31T01:00:00+01:00", str(T), T + 0.5])
def test_a_value_is_read_the_same_among_others_and_a_bad_one_is_pointed_out(layout, values):
    readers = [canonical_ids, partial(parse_times, layout=layout)]
    readers += [partial(parse_features, feature=f, layout=layout) for f in layout.events.features]
    readers += [lambda given: parse_labels([{"rating": each} for each in given], layout)]
    for parse in readers:
        singly = [outcome(alone(parse), value) for value in values]
        if "refused" in singly:
            with pytest.raises(BadValue) as caught:
                parse(values)
            assert singly[caught.value.index] == "refused"
        else:
            assert parse(values) == singly


def test_unusual_values_cost_one_call_of_the_column_parser(layout, monkeypatch):
    calls, categories = [], cells.categories
    monkeypatch.setattr(cells, "categories", lambda column: calls.append(1) or categories(column))
    values = [[f"é{item}", f"ü{item}"] for item in range(500)]
    assert parse_features(values, layout.events.features[1], layout) == values
    assert len(calls) == 1


def test_times_follow_the_log(load, layout):
    assert parse_time("2024-01-31T01:00:00+01:00", layout) == micros(2024, 1, 31)
    assert parse_time("2024-01-02T03", layout) == micros(2024, 1, 2, 3)
    assert parse_time(T, layout) == parse_time(T * 1000, layout) == T * 10**6
    assert parse_time(7, load(events(1, timestamp=[0])).layout) == 7
    with pytest.raises(VistaError, match="soon"):
        parse_time("soon", layout)


def test_a_json_list_is_a_multi_valued_feature(layout):
    category, tags, _ = layout.events.features
    assert parse_feature([1, " b", None], tags, layout) == ["1", "b"]
    with pytest.raises(VistaError, match=r"tags.*64"):
        parse_feature(list(range(65)), tags, layout)
    with pytest.raises(VistaError, match="category"):
        parse_feature(["a"], category, layout)


def test_labels_come_from_tasks_or_from_the_logs_own_column(load, layout):
    given = [{}, {"label": True}, {"rating": 4}, {"rating": "3.5"}]
    assert parse_labels(given, layout) == [[0], [1], [1], [0]]
    shop = load(events(3, event=["view", "buy", "cart"])).layout
    given = [{"event": "Cart"}, {"event": "view"}, {"buy": 1}]
    assert parse_labels(given, shop) == [[0, 1], [0, 0], [1, 0]]
    assert parse_label({}, load(events(1)).layout) == [1]


@pytest.mark.parametrize(
    "event",
    [{"lable": 1}, {"label": 2}, {"rating": 9}, {"rating": [4]}, {"rating": 4, "Rating": 2}],
)
def test_a_bad_label_names_its_key(layout, event):
    with pytest.raises(VistaError, match=list(event)[-1]):
        parse_label(event, layout)
