import json

import pytest

from tests.data.logs.reading import T
from vista.data.logs import limits
from vista.errors import VistaError

# Arrow parses long runs of lines, and Python short ones.
both_parsers = pytest.mark.parametrize("repeats", [1, 100])


def line(**values):
    return json.dumps({"user_id": "u", "item_id": "i", "timestamp": T} | values) + "\n"


@both_parsers
def test_a_key_may_change_type_and_keeps_every_digit(load, repeats):
    ids = [42, "42", 42.0, "007", 2**64 + 1, 'a,"user_id":1']
    result = load("".join(line(user_id=value, extra={"user_id": 5}) for value in ids) * repeats)
    assert result["user_id"] == ["42", "42", "42", "007", str(2**64 + 1), ids[5]] * repeats


@both_parsers
@pytest.mark.parametrize("tags", [[1, 2], ["1", "2"], [1, "2", None]])
def test_lists_and_missing_keys(load, repeats, tags):
    text = line(label=False) + line(label=True, tags=tags) + line(label=0, tags=[])
    result = load(text * repeats, item_features=["tags"])
    assert result["feature:tags"] == [None, ["1", "2"], None] * repeats
    assert result["label:label"] == [0, 1, 0] * repeats


@both_parsers
@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        ('{"user_id": "u", \n', "not JSON"),
        ("null\n", "not a JSON object"),
        (line().strip() + line(), "not JSON"),
        (line().replace('"u"', "007"), "not JSON"),
        (line(user_id={"id": 1}), "nested value"),
        (line(user_id="\ud800"), "surrogate"),
        (line(extra=json.loads("[" * 32 + "]" * 32)), "nested deeper"),
    ],
    ids=range(7),
)
def test_a_bad_line_is_rejected_alone(load, repeats, bad, reason):
    good = line(extra=json.loads("[" * 31 + "]" * 31), text="[" * 40) * repeats
    result = load(good + "\n" + bad + good)
    assert (len(result.rows), result.rejected_lines) == (2 * repeats, [repeats + 2])
    assert reason in result.rejects[0]["reason"]


def test_byte_ranges_keep_true_line_numbers(load, monkeypatch):
    monkeypatch.setattr(limits, "BLOCK_BYTES", 200)
    monkeypatch.setattr(limits, "SPLIT_BYTES", 400)
    result = load("".join(line(user_id=n if n % 10 else None) for n in range(1, 41)))
    assert result.splits > 3
    assert (len(result.rows), result.rejected_lines) == (36, [10, 20, 30, 40])


@pytest.mark.parametrize("indent", [None, 2])
def test_a_json_array_is_refused_with_the_way_to_convert_it(load, indent):
    with pytest.raises(VistaError, match="jq -c"):
        load(json.dumps([json.loads(line())], indent=indent))


def test_a_code_page_that_breaks_the_syntax_is_named(load):
    with pytest.raises(VistaError, match=r"data\.encoding"):
        load(line(note="@").replace("@", "表").encode("cp932"))


def test_a_number_keeps_its_point_whatever_the_decimal_mark(load):
    result = load(line(price=1.234), item_features=["price"], decimal=",")
    assert result["feature:price"] == [pytest.approx(1.234)]
