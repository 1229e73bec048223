"""pandas, Polars and Arrow tables in place of files."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import vista
from tests.support import log, rich_log, write
from vista.errors import VistaError

kinds = pytest.mark.parametrize(
    "made", [pa.Table.to_pandas, pl.from_arrow, pa.table], ids=["pandas", "polars", "arrow"]
)


@kinds
def test_a_table_is_prepared_once_and_leaves_no_copy(here, tmp_path, made):
    table = log(300).drop_columns("category")
    table = table.set_column(0, "user_id", table["user_id"].cast(pa.string()).dictionary_encode())
    items = made(pa.table({"item_id": range(100), "category": ["a", "b"] * 50}))
    vista.prepare(made(table[:200]), tmp_path, settings={"data.item_table": items})
    vista.prepare([made(table[:200]), made(table[200:])], tmp_path)
    assert vista.status(tmp_path)["events"] == 300
    assert not list(tmp_path.glob("inbox/*"))
    (columns,) = {tuple(pq.read_schema(f).names) for f in tmp_path.glob("data/*/catalog/items.*")}
    assert columns == ("events", "feature:category", "in_table", "listed", "first_seen")


@kinds
def test_scores_and_lists_come_back_in_the_kind_that_was_given(trained, tmp_path, made):
    rows, root = rich_log()[:20].drop_columns("timestamp"), trained.root.url
    vista.score(write(tmp_path / "rows.parquet", rows), root, tmp_path / "out.parquet")
    scores = vista.score(given := made(rows), root)
    assert type(scores) is type(given)
    expected = pq.read_table(tmp_path / "out.parquet")["score_like"].to_pylist()
    assert pa.table(scores)["score_like"].to_pylist() == pytest.approx(expected, abs=1e-4)
    lists = vista.recommend(made(pa.table({"user_id": [1, 2]})), root, top=3)
    assert (type(lists), len(lists)) == (type(given), 6)
    assert vista.evaluate(root, rows=made(rich_log()[:200]))["like"]["rows"] == 200


@kinds
def test_a_ranker_takes_tables_of_items_and_of_events(trained, made):
    ranker, when = vista.Ranker(trained.root.url), 1_800_000_000
    items = [{"item_id": 1, "price": 99.5}, {"item_id": 2, "price": None}]
    recent = [{"item_id": 3, "timestamp": when - 5, "like": 1}]
    expected = ranker.score(1, items, recent=recent, timestamp=when)["scores"]
    items, recent = (pa.Table.from_pylist(rows) for rows in (items, [recent[0] | {"user_id": 1}]))
    reply = ranker.score(1, made(items), recent=made(recent), timestamp=when)
    assert (reply["item_ids"], reply["scores"]) == ([1, 2], expected)
    assert ranker.score(1, made(items)["item_id"])["item_ids"] == [1, 2]
    with pytest.raises(VistaError, match="no column"):
        ranker.score(1, made(items.drop_columns("item_id")))


def test_a_named_index_is_a_column_and_mixed_values_are_named(trained):
    users = pd.DataFrame(index=pd.Index([1, 2], name="user_id"))
    assert vista.recommend(users, trained.root.url, top=1)["user_id"].tolist() == ["1", "2"]
    with pytest.raises(VistaError, match="column user_id"):
        vista.recommend(pd.DataFrame({"user_id": [1, "a"]}), trained.root.url)


def with_bad_time(table, row):
    """`row` counts from 1."""
    times = [str(time) for time in table["timestamp"].to_pylist()]
    times[row - 1] = "soon"
    return table.set_column(2, "timestamp", pa.array(times))


@pytest.mark.parametrize("step", [vista.run, vista.prepare])
def test_an_error_names_the_dataframe_and_its_row(here, tmp_path, step):
    good, bad, root = log(50, seed=1), with_bad_time(log(50), 7), tmp_path / "a (1)"
    with pytest.raises(VistaError, match=r"^the DataFrame, row 7 \(from 1\): .*soon"):
        step(bad, root)
    with pytest.raises(VistaError, match=r"^DataFrame 2, row 7 "):
        step([write(tmp_path / "log.parquet", log(50, seed=2)), good, bad], root)
    with pytest.raises(VistaError, match=r"bad\.parquet, line 7: "):
        step([good, write(tmp_path / "bad.parquet", bad)], root)


def test_the_rejects_name_the_dataframe(here, tmp_path):
    with pytest.warns(UserWarning, match="Could not use 1 rows"):
        vista.prepare(with_bad_time(log(300), 7), tmp_path, settings={"data.max_malformed": 0.5})
    (file,) = tmp_path.glob("rejects/*.csv")
    assert pd.read_csv(file)[["file", "line"]].to_numpy().tolist() == [["the DataFrame", 7]]


def test_an_error_names_the_item_table_as_a_dataframe(here, tmp_path):
    with pytest.raises(VistaError, match=r"^the DataFrame in data\.item_table"):
        vista.prepare(log(50), tmp_path, settings={"data.item_table": pa.table({"a": ["x"]})})


@pytest.mark.parametrize(
    "step", [vista.score, vista.recommend, lambda rows, root: vista.evaluate(root, rows=rows)]
)
def test_steps_that_read_rows_name_the_dataframe(trained, step):
    rows = rich_log()[:5]
    with pytest.raises(VistaError, match=r"^the DataFrame\b.*user_id"):
        step(rows.drop_columns("user_id"), trained.root.url)
    with pytest.raises(VistaError, match=r"^DataFrame 2\b.*user_id"):
        step([rows, rows.drop_columns("user_id")], trained.root.url)


@pytest.mark.filterwarnings("ignore:.*no later than")
def test_a_warning_names_the_dataframe_and_its_row(trained):
    rows = rich_log()[:200]
    rows = rows.set_column(0, "user_id", pa.array([1, 2, None, *[3] * 197]))
    with pytest.warns(UserWarning, match="The first: the DataFrame, row 3 "):
        vista.evaluate(trained.root.url, rows=rows)
