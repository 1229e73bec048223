"""Whether reasons are true: each is taken out of the stored history, which is summarized anew."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.figures import Result
from benchmarks.quality.runs import Benchmark
from vista.data.columns import Array, offsets_of, take
from vista.data.histories import Histories, Packed, with_gaps
from vista.data.schema import ITEM, TIME
from vista.platform.scoring.lists import with_defaults
from vista.platform.scoring.messages import RecommendRequest
from vista.platform.scoring.requests import answer, encode
from vista.platform.scoring.scorer import Scorer, current_scorer
from vista.store.prepared.dataset import Dataset
from vista.store.versioning.workspace import Workspace


def true_reasons(benchmark: Benchmark, workspace: Path) -> Result:
    return judge_reasons(Workspace.at(workspace), 100)


def judge_reasons(workspace: Workspace, users: int) -> dict[str, float]:
    """Shares of the listed items that have reasons, over so many random users' top tens.

    `random` and `latest` say how often the reasons outweigh as many of the user's other items.
    An item whose user has too few others is left out of those two.
    """
    scorer, rng = current_scorer(workspace, "float32", None), np.random.default_rng(0)
    dataset = Dataset.open(workspace.require("data"))
    histories = dataset.read(dataset.sample(1 << 20))
    row_of, found, listed = scorer.catalog.vocabularies[ITEM].encode_one, [], 0
    for user in rng.permutation(len(histories))[:users]:
        history = histories.select(np.array([user]))
        request = RecommendRequest(user_id=history.users[0].as_py(), explain=True)
        (reply,) = answer(scorer, [query := encode(scorer, request)], 0)
        latest = np.array(list(dict.fromkeys(history.events.columns[ITEM][::-1].tolist())))
        listed += len(reply["item_ids"])
        for item, because in zip(reply["item_ids"], reply["because"], strict=True):
            if reasons := list(map(row_of, because)):
                others, count = latest[~np.isin(latest, reasons)], len(reasons)
                sets: list[Any] = [[], reasons, rng.permutation(others)[:count], others[:count]]
                sets += [[each] for each in reasons]
                whole, *left = values_without(
                    scorer, history, sets, row_of(item), query.columns[TIME]
                )
                rivals = np.where(len(others) >= count, left[0] < np.array(left[1:3]), np.nan)
                found.append([left[0] < whole, np.mean(np.array(left[3:]) < whole), *rivals, count])
    names = "lower_the_score", "each_alone_does", "random", "latest", "reasons_each"
    shares = dict(zip(names, np.nanmean(found, 0).tolist(), strict=True))
    return {"listed": listed, "with_reasons": len(found) / listed} | shares


def values_without(
    scorer: Scorer,
    history: Histories,
    sets: Sequence[Array | Sequence[int]],
    item: int,
    time: Array,
) -> Array:
    """An item's score for one user, from their history without each set of item rows."""
    kept = [np.flatnonzero(~np.isin(history.events.columns[ITEM], each)) for each in sets]
    events = Packed(
        take(history.events.columns, np.concatenate(kept)), offsets_of(list(map(len, kept)))
    )
    zeros = np.zeros(len(sets), int)
    rows = with_defaults(scorer, [scorer.unknown] * len(sets), {TIME: time[zeros]})
    rows |= scorer.catalog.describe(zeros + item)
    variants = Histories(
        history.users.take(zeros),
        with_gaps(events, scorer.schema),
        take(history.profiles, zeros),
        Packed(rows, np.arange(len(sets) + 1)),
    )
    return scorer.objective.values(scorer.of_own_histories(variants))
