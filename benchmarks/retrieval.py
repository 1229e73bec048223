"""A list from a million items, against scoring 100 given ones; and what the index finds."""

import tempfile
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.local import fit_locally
from benchmarks.timing import best
from vista.data.histories import Packed
from vista.data.schema import ITEM, TIME
from vista.data.synthetic import generate
from vista.platform.prepare.step import prepare
from vista.platform.ranking.ranking import Requests
from vista.platform.ranking.users import Users
from vista.platform.scoring.messages import RecommendRequest, Request
from vista.platform.scoring.requests import answer, encode
from vista.platform.scoring.rules import list_rules
from vista.platform.scoring.scorer import Scorer, current_scorer
from vista.store.versioning.workspace import Workspace

ITEMS, _EVENTS, _USERS, _ASKED, _TOP = 1_000_000, 4_000_000, 40_000, 50, 100
IN_STOCK = np.arange(ITEMS) % 7 > 0
_FILTERS: dict[str, Any] = {"none": None, "1%": {"shelf": 7}, "25%": {"shelf": list(range(25))}}


def million_items() -> dict[str, Any]:
    with tempfile.TemporaryDirectory(prefix="vista-benchmark-") as folder:
        return _measure(current_scorer(million_workspace(folder), "auto", None))


def million_workspace(folder: str) -> Workspace:
    """The default recipe after 300 steps, on the positives of a generated log."""
    log = pa.concat_tables(generate(_EVENTS, _USERS, ITEMS))
    log = log.filter(log["label"].cast(pa.bool_())).drop_columns(["label", "category"])
    pq.write_table(log, f"{folder}/log.parquet")
    write_items(folder, IN_STOCK)
    settings = [
        f"data.item_table={folder}/items.parquet",
        "data.item_features=[category,shelf]",
        "data.item_filters=[in_stock]",
        "data.kinds={shelf: categorical}",
    ]
    settings += ["train.max_steps=300", "train.refit=false", "train.holdout=0.0002"]
    workspace = Workspace.at(f"{folder}/ws")
    config = workspace.config(None, settings)
    prepare([f"{folder}/log.parquet"], workspace, config)
    fit_locally(workspace, config)
    return workspace


def write_items(folder: str, in_stock: np.ndarray) -> None:
    item = np.arange(ITEMS)
    table = {"item_id": item, "category": item % 12, "shelf": item // 12 % 100}
    pq.write_table(pa.table(table | {"in_stock": in_stock}), f"{folder}/items.parquet")


def _measure(scorer: Scorer) -> dict[str, Any]:
    import faiss

    faiss.omp_set_num_threads(1)
    users = range(1000, 1000 + _ASKED)
    given = np.random.default_rng(0).integers(0, ITEMS, 100).tolist()
    requests: dict[str, list[Request | RecommendRequest]] = {
        name: [RecommendRequest(user_id=user, where=where) for user in users]
        for name, where in _FILTERS.items()
    }
    requests["score"] = [Request(user_id=user, items=given) for user in users]

    def ask(name: str) -> Any:
        return lambda: [answer(scorer, [encode(scorer, each)], 0) for each in requests[name]]

    seconds = best({name: ask(name) for name in requests}, 20)
    search, found = scorer.search, {}
    entries = [scorer.summaries.get(str(user)) for user in users]
    times = {TIME: np.array([scorer.now(entry) for entry in entries])}
    asked = Requests(Users.of(entries, scorer.statistics), np.arange(_ASKED), times)
    queries = scorer.ranking.queries(asked)
    nothing = Packed({ITEM: np.zeros(0, np.int64)}, np.zeros(_ASKED + 1, np.int64))
    for name, where in _FILTERS.items():
        subset = list_rules(scorer, RecommendRequest(where=where))[0].subset
        shares = []
        for query, rows in zip(
            queries, search.nearest(queries, _TOP, nothing, subset), strict=True
        ):
            scores = np.where(subset.passes, search.vectors @ query, -np.inf)
            # By score, since items with no events tie with others of their features.
            shares.append(np.mean(scores[rows] >= np.partition(scores, -_TOP)[-_TOP] - 1e-6))
        found[name] = float(np.mean(shares))
    return {
        "ms": {name: 1e3 * each / _ASKED for name, each in seconds.items()},
        "over_score": {name: seconds[name] / seconds["score"] for name in _FILTERS},
        "share_of_exact_top": found,
    }
