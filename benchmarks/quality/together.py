"""Whether what goes together finds an item that is hidden from a test basket."""

import numpy as np
import pandas as pd  # type: ignore[import-untyped]
from scipy.sparse import csr_matrix  # type: ignore[import-untyped]

import vista
from benchmarks.quality.runs import Benchmark, Result

_TOP = 10


def hidden_items(each: Benchmark, each_in_turn: bool) -> Result:
    """How often each system has it in its top ten. A basket is one user's items of one time.

    One random item of each basket of two or more is hidden, or else each of its items in turn.
    """
    train, test = (pd.read_parquet(each.folder / f"{name}.parquet") for name in ("train", "test"))
    item, ids = pd.factorize(train["item_id"])
    basket = train.groupby(["user_id", "timestamp"]).ngroup()
    held = csr_matrix((np.ones(len(item)), (basket, item))).sign()
    popularity, pairs = np.asarray(held.sum(0))[0], held.T.tocsr() @ held
    ranker, rng, hits = vista.Ranker(each.trained("default")), np.random.default_rng(0), []
    for items in test.groupby(["user_id", "timestamp"])["item_id"].unique():
        order = rng.permutation(items) if len(items) > 1 else items[:0]
        for hidden in order if each_in_turn else order[:1]:
            given = items[items != hidden]
            known = ids.get_indexer(given)
            known = known[known >= 0]
            counts = np.asarray(pairs[known].sum(0))[0] + popularity / (popularity.max() + 1)
            found = [str(hidden) in ranker.together(given, top_k=_TOP)["item_ids"]]
            for scores in (counts, popularity.copy()):
                scores[known] = -1
                found.append(hidden in ids[np.argpartition(-scores, _TOP)[:_TOP]])
            hits.append(found)
    shares = np.array(hits, float)
    figures = dict(zip(("together", "co-occurrence", "popularity"), shares.mean(0), strict=True))
    lead = shares[:, 0] - shares[:, 1 + shares[:, 1:].mean(0).argmax()]
    figures |= {"error of the lead": lead.std() / len(lead) ** 0.5, "hidden": len(lead)}
    return {"tasks": {}, "figures": figures}
