"""Top-ten lists for a benchmark's test users, and their NDCG."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from vista.data.columns import Array
from vista.platform.evaluate.lists import TOP, ndcg_and_recall


def write_users(test: str, file: Path) -> None:
    """Each test user, with the time of their first test row and nothing else of it."""
    first = pq.read_table(test).group_by("user_id").aggregate([("timestamp", "min")])
    pq.write_table(first.rename_columns({"timestamp_min": "timestamp"}), file)


def list_metrics(folder: Path, lists: pa.Table) -> dict[str, float]:
    """Over the test users who are in the log. Their positive test rows are the relevant items."""
    log, test = (pq.read_table(folder / f"{name}.parquet") for name in ("train", "test"))
    test = test.filter(pc.field("label") == 1).filter(pc.field("user_id").isin(log["user_id"]))
    names = [each["item_id"].cast(pa.string()).unique() for each in (log, test, lists)]
    items = pa.concat_arrays(names).unique()

    def rows(table: pa.Table) -> tuple[Array, Array]:
        """Each row's user among the test's, and its item from 1."""
        columns = ((table["user_id"], users), (table["item_id"], items))
        user, item = (pc.index_in(own.cast(pa.string()), every) for own, every in columns)
        known = user.is_valid()
        return user.filter(known).to_numpy(), item.filter(known).to_numpy() + 1

    users = test["user_id"].cast(pa.string()).unique()
    (user, item), (wanting, wanted) = rows(lists), rows(test)
    order, shown = np.argsort(user, kind="stable"), np.zeros((len(users), TOP), np.int64)
    user, item = user[order], item[order]
    shown[user, np.arange(len(user)) - user.searchsorted(user)] = item
    pairs = np.unique(wanting.astype(np.int64) << 32 | wanted)
    ndcg, recall = (float(each.mean()) for each in ndcg_and_recall(shown, pairs))
    figures = {"ndcg": ndcg, "recall": recall, "coverage": len(np.unique(item)) / len(names[0])}
    new = np.isin(user.astype(np.int64) << 32 | item, pairs) & (item > len(names[0]))
    return figures | {"new_item_hits": int(new.sum())}
