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
    (features,) = {pq.read_table(f).num_columns for f in tmp_path.glob("data/*/catalog/items.*")}
    assert features == 2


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
