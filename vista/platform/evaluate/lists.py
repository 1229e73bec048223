"""Judge lists from the whole catalogue on the held-out events, beside recent popularity's."""

from collections.abc import Mapping

import numpy as np

from vista.data.columns import Array, owners, ranges
from vista.data.examples import horizon_of
from vista.data.histories import Histories
from vista.data.metrics import TaskMetrics
from vista.data.objective import Objective
from vista.data.schema import ITEM

TOP = 10
_GAINS = 1 / np.log2(np.arange(TOP) + 2)


def relevant(
    histories: Histories, rows: Array, limit: Array, horizon: int, objective: Objective
) -> tuple[Array, Array]:
    """The positives among the `horizon` targets from each row, as rising `request << 32 | item`.

    With each comes the number of those that the user took strictly earlier.
    """
    index, offsets = ranges(rows, horizon_of(histories, rows, horizon, limit))
    positive = objective.positives(histories.targets.columns, index)
    request, index = owners(offsets)[positive] << 32, index[positive]
    pairs, first = np.unique(request | histories.targets.columns[ITEM][index], return_index=True)
    moments = np.sort(moment := (request | histories.tie_ends[index])[first])
    return pairs, moments.searchsorted(moment) - moments.searchsorted(request[first])


def list_metrics(lists: Array, ahead: Array, next_ones: Array, items: int) -> dict[str, float]:
    """Of `[requests, TOP]` item rows, against what is `relevant` within the horizon and at once."""

    def ndcg_and_recall(pairs: Array) -> tuple[float, float]:
        hits = np.isin(np.arange(len(lists))[:, None] << 32 | lists, pairs) & (lists > 0)
        wanted = np.maximum(np.bincount(pairs >> 32, minlength=len(lists)), 1)
        best = _GAINS.cumsum()[np.minimum(wanted, TOP) - 1]
        return float(np.mean(hits @ _GAINS / best)), float(np.mean(hits.sum(1) / wanted))

    ndcg, recall = ndcg_and_recall(ahead)
    coverage = len(np.unique(lists[lists > 0])) / items
    next_ndcg = ndcg_and_recall(next_ones)[0]
    return {"ndcg": ndcg, "recall": recall, "coverage": coverage, "next_ndcg": next_ndcg}


def with_lists(
    metrics: Mapping[str, TaskMetrics], lists: Mapping[str, float]
) -> dict[str, TaskMetrics]:
    """The tasks' metrics, with these added to the first's."""
    task = next(iter(metrics))
    return {**metrics, task: metrics[task].model_copy(update=lists)}
