"""NDCG@10 and AUC on a benchmark's test rows, and the interval of one system's lead over another.

Each figure is also computed without each of 20 groups of users. Those few numbers are enough for
the jackknife's interval of any two systems' difference, so the systems can be measured apart.
"""

from collections.abc import Callable
from pathlib import Path
from typing import TypedDict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from scipy import stats  # type: ignore[import-untyped]
from sklearn.metrics import log_loss, roc_auc_score  # type: ignore[import-untyped]

from vista.data.columns import Array
from vista.platform.evaluate.lists import TOP, ndcg_and_recall

GROUPS = 20


class Estimate(TypedDict):
    value: float
    without: list[float]
    """The value without each group of users."""


def estimate(figure: Callable[[Array], float], user: Array) -> Estimate:
    """`figure` takes a mask of the rows. `user` has each row's user, numbered from 0."""
    masks = (user % GROUPS != group for group in range(GROUPS))
    value, *without = (round(float(figure(mask)), 6) for mask in (user >= 0, *masks))
    return {"value": value, "without": without}


def lead(ours: Estimate, theirs: Estimate) -> tuple[float, float]:
    """The difference, and half the width of its 95% interval over users."""
    differences = np.subtract(ours["without"], theirs["without"])
    error = np.sqrt((GROUPS - 1) * differences.var())
    return ours["value"] - theirs["value"], float(stats.t.ppf(0.975, GROUPS - 1) * error)


def score_metrics(test: pa.Table, scores: pa.Table) -> dict[str, dict[str, object]]:
    """AUC and NE for each `score_<task>` column. `scores` has a row for each test row."""
    user, metrics = np.unique(test["user_id"].to_numpy(), return_inverse=True)[1], {}
    for task in (name[6:] for name in scores.column_names if name.startswith("score_")):
        metrics[task] = _of_task(user, test[task].to_numpy(), scores[f"score_{task}"].to_numpy())
    return metrics


def _of_task(user: Array, labels: Array, chances: Array) -> dict[str, object]:
    entropy = log_loss(labels, np.full(len(labels), labels.mean()))
    return {
        "auc": estimate(lambda rows: roc_auc_score(labels[rows], chances[rows]), user),
        "ne": log_loss(labels, chances.astype(np.float64).clip(1e-7, 1 - 1e-7)) / entropy,
    }


def list_requests(test: pa.Table) -> pa.Table:
    """Each test user, with the time of their first test row and nothing else of it."""
    first = test.group_by("user_id", use_threads=False).aggregate([("timestamp", "min")])
    return first.rename_columns({"timestamp_min": "timestamp"})


def list_metrics(folder: Path, lists: pa.Table) -> dict[str, object]:
    """Over the test users who are in the log. Their positive test rows are the relevant items."""
    log, test = (pq.read_table(folder / f"{name}.parquet") for name in ("train", "test"))
    known = pc.is_in(test["user_id"], log["user_id"].unique())
    test = test.filter(pc.and_(known, pc.equal(test["label"], 1)))
    names = [each["item_id"].cast(pa.string()).unique() for each in (log, test, lists)]
    items, users = pa.concat_arrays(names).unique(), test["user_id"].cast(pa.string()).unique()

    def rows(table: pa.Table) -> tuple[Array, Array]:
        """Each row's user among the test's, and its item from 1."""
        columns = ((table["user_id"], users), (table["item_id"], items))
        user, item = (pc.index_in(own.cast(pa.string()), every) for own, every in columns)
        known = user.is_valid()
        return user.filter(known).to_numpy(), item.filter(known).to_numpy() + 1

    (user, item), (wanting, wanted) = rows(lists), rows(test)
    order, shown = np.argsort(user, kind="stable"), np.zeros((len(users), TOP), np.int64)
    user, item = user[order], item[order]
    shown[user, np.arange(len(user)) - user.searchsorted(user)] = item
    pairs = np.unique(wanting.astype(np.int64) << 32 | wanted)
    ndcg, recall = ndcg_and_recall(shown, pairs)
    hits = np.isin(user.astype(np.int64) << 32 | item, pairs)
    return {
        "ndcg": estimate(lambda rows: ndcg[rows].mean(), np.arange(len(users))),
        "recall": float(recall.mean()),
        "hits": int(hits.sum()),
        "new_item_hits": int((hits & (item > len(names[0]))).sum()),
    }
