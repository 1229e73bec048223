"""Whether what goes together finds an item that is hidden from a test basket."""

from pathlib import Path

import numpy as np
import pandas as pd  # type: ignore[import-untyped]
from scipy.sparse import csr_matrix  # type: ignore[import-untyped]

import vista
from benchmarks.figures import Result
from benchmarks.quality.metrics import estimate
from benchmarks.quality.runs import Benchmark

_TOP = 10


def hidden_items(benchmark: Benchmark, workspace: Path) -> Result:
    """How often each system has it in its top ten. A basket is one user's items of one time.

    Each basket of two or more items hides up to ten of them, one at a time.
    """
    train, test = (benchmark.read(part).to_pandas() for part in ("train", "test"))
    item, ids = pd.factorize(train["item_id"])
    basket = train.groupby(["user_id", "timestamp"]).ngroup()
    held = csr_matrix((np.ones(len(item)), (basket, item))).sign()
    popularity, pairs = np.asarray(held.sum(0))[0], held.T.tocsr() @ held
    ranker, rng, hits = vista.Ranker(workspace), np.random.default_rng(0), []
    for number, items in enumerate(test.groupby(["user_id", "timestamp"])["item_id"].unique()):
        for hidden in rng.permutation(items)[: 10 * (len(items) > 1)]:
            given = items[items != hidden]
            known = ids.get_indexer(given)
            known = known[known >= 0]
            counts = np.asarray(pairs[known].sum(0))[0] + popularity / (popularity.max() + 1)
            found = [str(hidden) in ranker.together(given, top_k=_TOP)["item_ids"]]
            for scores in (counts, popularity.copy()):
                scores[known] = -1
                found.append(hidden in ids[np.argpartition(-scores, _TOP)[:_TOP]])
            hits.append([number, *found])
    baskets, *systems = np.array(hits).T
    rates = (estimate(lambda rows, hit=hit: hit[rows].mean(), baskets) for hit in systems)  # type: ignore[misc]
    return dict(zip(("vista", "co-occurrence", "popularity"), rates, strict=True))
