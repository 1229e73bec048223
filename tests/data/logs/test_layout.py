import pytest

from tests.data.logs.reading import HEADER, T, events, write
from vista.config.data import DataConfig
from vista.data.logs.splits import read_table
from vista.errors import VistaError


def log(columns, *rows):
    return f"{HEADER},{columns}\n" + "".join(f"u,i,{T},{row}\n" for row in rows)


def table(owner, layout, **settings):
    chunks = read_table(owner, layout, DataConfig(**settings))
    return [row for chunk in chunks for row in chunk.rows.to_pylist()]


def test_usual_names_are_found_and_described(load):
    result = load(f"date,time_ms,MovieId,Customer ID,play_time\n20240101,{T}000,i,u,5\n")
    assert result.rows == [{"user_id": "u", "item_id": "i", "time": T * 10**6}]
    assert result.layout.events.positives_only
    assert "user: Customer ID, item: MovieId, time: time_ms" in result.layout.describe()[0]


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        (f"user_id,movie_id,book_id,time\nu,1,2,{T}", {}, r'"movie_id" or "book_id".*data\.item'),
        (f"who,item_id,time\nu,1,{T}", {}, r"data\.user.*who, item_id, time"),
        (log("x", 1), {"time": "when"}, r'no column "when" \(data\.time\)'),
        (log("x", 1), {"item": "user_id"}, "three different columns"),
        (log("engaged", 0, 1), {}, r"data\.tasks=\[engaged\].*data\.tasks=\[\]"),
        (f"u,i,{T},5", {"user": 0, "item": 1, "time": 2}, r"data\.tasks=\[3\]"),
        (log("rating,liked", "4,1"), {}, "which of rating, liked"),
        (log("rating", 3, 9), {}, r"3 to 9.*data\.rating_threshold"),
        (log("rating", 1, "1.0"), {}, r"every rating.*data\.tasks=\[\]"),
        (log("label", 3, 5), {}, r"data\.rating_threshold"),
        (log("label", 0, 1), {"rating_threshold": 3}, "no task is a rating"),
        (log("label", 0, 1), {"context_features": ["label"]}, "is a label"),
        (log("event", "view", "buy"), {"tasks": ["by"]}, "buy, view, and none of"),
        (log("tag", '"12,65"', 3), {"item_features": ["tag"]}, "lists, or numbers"),
        (log("price", 0, "$2.50", "$3"), {"item_features": ["price"]}, r'unit, such as "\$2.50"'),
        (log("category", "\"['a', 'b']\""), {}, "printed list"),
        (log("x", 1), {"kinds": {"x": "numeric"}}, r"data\.kinds names"),
        (log("x", 1), {"item_features": ["x"], "context_features": ["X"]}, "twice"),
        (log("x", 1), {"user_features": ["x"]}, r"data\.user_table"),
        (log("seen", "a^b"), {"time": 2, "history": {1: 3}}, r"data\.time and data\.history"),
        (log("label", "x", "x"), {}, r"data\.max_malformed.*Mend them"),
    ],
    ids=range(21),
)
def test_what_is_ambiguous_or_wrong_names_its_setting(load, content, settings, message):
    with pytest.raises(VistaError, match=message):
        load(content, **settings)


def test_usual_label_columns_become_tasks_unless_others_are_named(load):
    content = log("is_click,is_rand,long_view", "1,0,no", "0,1,yes")
    result = load(content)
    assert result.layout.events.tasks == ("is_click", "long_view")
    assert result["label:long_view"] == [0, 1]
    assert load(content, tasks=["is_rand"])["label:is_rand"] == [0, 1]
    assert load(content, tasks=[]).layout.events.positives_only


def test_ratings_become_labels_by_a_threshold(load):
    assert load(log("rating", 3.5, 4, 5))["label:label"] == [0, 1, 1]
    assert load(log("rating", 7, 8), rating_threshold=8)["label:label"] == [0, 1]
    assert load(log("rating", 0, 1))["label:label"] == [0, 1]
    result = load(log("ratio,like", "0.2,1", "2.5,0"), tasks=["ratio", "like"], rating_threshold=2)
    assert (result["label:ratio"], result["label:like"]) == ([0, 1], [1, 0])


def test_a_stated_threshold_accepts_ratings_that_are_all_1(load):
    assert load(log("rating", 1, 1), rating_threshold=1)["label:label"] == [1, 1]


def test_the_advice_for_a_column_of_signs_reads_it(load):
    content = log("vote", -1, 1)
    with pytest.raises(VistaError, match=r"data\.tasks=\[vote\] and data\.rating_threshold=1"):
        load(content)
    assert load(content, tasks=["vote"], rating_threshold=1)["label:vote"] == [0, 1]


def test_a_label_that_fits_no_inference_is_rejected(load):
    assert load(log("label", 0, 1, 1, 0, 2, "", "maybe")).rejected_lines == [6, 7, 8]
    assert load(log("rating", *[4] * 200, 9, "inf")).rejected_lines == [202, 203]


def test_behaviours_become_tasks(load):
    content = log("behavior_type", "pv", "Cart", "buy")
    result = load(content)
    assert result.layout.events.tasks == ("buy", "cart")
    assert (result["label:buy"], result["label:cart"]) == ([0, 0, 1], [0, 1, 1])
    later = log("behavior_type", "pv", "buy", "fav")
    assert load(later, result.layout).rejected_lines == [4]
    named = load(content, tasks=["buy"]).layout
    assert load(later, named, tasks=["buy"])["label:buy"] == [0, 1, 0]


def test_kinds_are_inferred_and_can_be_stated(load):
    content = log("code,price,tags,age,csv", '1.0,2.5,a| b||c,30,"1,2"', "2.0,n/a,,41,3")
    features = ["code", "price", "tags", "age", "csv"]
    result = load(content, item_features=features, kinds={"age": "numeric", "csv": "multi"})
    assert [[row[f"feature:{name}"] for name in features] for row in result.rows] == [
        ["1", 2.5, ["a", "b", "c"], 30.0, ["1", "2"]],
        ["2", None, None, 41.0, ["3"]],
    ]


def test_a_number_that_reads_two_ways_is_never_guessed(load):
    content = log("price", "1.234").replace(",", ";")
    numeric = {"item_features": ["price"], "kinds": {"price": "numeric"}}
    with pytest.raises(VistaError, match=r"data\.decimal"):
        load(content, **numeric)
    assert load(content, decimal=",", **numeric)["feature:price"] == [1234]
    assert load(content + f"u;i;{T};0,5\n", **numeric)["feature:price"] == [1234, 0.5]


def test_text_ids_lose_only_a_zero_fraction(load):
    ids = ["17850.0", "007", "1.10", "1.000", "null", "1e5", "1.23457E+11", "999\xa0477", "\\N"]
    result = load(HEADER + "\n" + "".join(f"{user},i,{T}\n" for user in ids))
    assert result["user_id"] == ["17850", *ids[1:6]]
    assert [reject["malformed"] for reject in result.rejects] == [True, True, False]


def test_tables_are_joined_by_id(load, tmp_path):
    settings = {
        "item_table": str(write(tmp_path / "items", 'movieId,title,genres\n07,"A, B",x|y\n')),
        "user_table": str(write(tmp_path / "users", {"id": [1.0], "height": [1.5]})),
        "user_features": ["height"],
    }
    result = load(events(1), **settings)
    assert list(result.rows[0]) == ["user_id", "item_id", "time"]
    items, users = (table(owner, result.layout, **settings) for owner in ("item", "user"))
    assert items == [{"item_id": "07", "feature:genres": ["x", "y"]}]
    assert users == [{"user_id": "1", "feature:height": 1.5}]
    assert table("item", result.layout) == []
    with pytest.raises(VistaError, match=r"No feature comes from.*data\.item_features"):
        load(events(1), item_table=settings["user_table"])


def test_a_position_is_the_tables_when_there_is_one(load, tmp_path):
    items = str(write(tmp_path / "items", "01::Fantômas::Crime|Drama\n02::The Bank::Short\n"))
    columns = ["user_id", "item_id", "rating", "timestamp"]
    layout = load(f"1::01::4::{T}\n", columns=columns, item_table=items, item_features=[2]).layout
    rows = table("item", layout, item_table=items, columns=columns)
    assert [row["feature:item_2"] for row in rows] == [["Crime", "Drama"], ["Short"]]


def test_rows_with_their_own_history(load):
    header = "label,user_id,item_id,cate_id,item_history,cate_history\n"
    result = load(
        header + "1,0,5,2,1^07,3^4\n0,0,6,2,,\n0,1,6,2,1,3\n1,1,5,2,1^2,3\n1,1,5,2,1^,3^4\n"
    )
    schema = result.layout.events
    assert (schema.own_history, schema.clock, "time" in result.rows[0]) == (True, False, False)
    assert result["history:item_id"] == [["1", "07"], [], ["1"]]
    assert result["history:feature:cate_id"] == [["3", "4"], [], ["3"]]
    assert result.rejected_lines == [5, 6]


@pytest.mark.parametrize("past", ["1^2", "1 2", [1, 2]])
def test_a_history_column_can_be_named(load, past):
    columns = {"clk": [1], "userid": [7], "ad": [3], "seen": [past], "time_stamp": [T]}
    assert load(columns, item="ad", history={"ad": "seen"})["history:item_id"] == [["1", "2"]]
