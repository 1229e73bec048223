"""Examples for validation, each with its own pass of stage 1."""

import numpy as np

from vista.config.model import ModelConfig
from vista.data.columns import Array, ranges, run_starts
from vista.data.examples import Examples
from vista.data.histories import Histories
from vista.data.schema import TIME


def frozen_examples(
    histories: Histories, first: Array, model: ModelConfig, refresh: int | None = None
) -> Examples:
    """Each user's targets from `first` on, scored as in production: from a frozen summary.

    It is made anew every `refresh`, if that is set. Rows that bring their own history have that.
    """
    index, _ = ranges(first, histories.targets.offsets[1:])
    keys = [histories.target_user[index]]
    if histories.rows is not None:
        keys.append(histories.visible[index])
    elif refresh:
        keys.append(histories.targets.columns[TIME][index] // refresh)
    starts = np.flatnonzero(run_starts(*keys))
    first = index[starts]
    return lone_examples(histories, first, first + np.diff(starts, append=len(index)), model)


def lone_examples(
    histories: Histories, first: Array, stop: Array, model: ModelConfig, longest: int = 1 << 62
) -> Examples:
    """Targets `first:stop`, each range with its own pass over the last `longest` events before."""
    user, seen = histories.target_user[first], histories.visible[first]
    cut, recent = seen * model.summarizes, np.minimum(seen, model.recent)
    start, passes = np.maximum(cut - longest, 0), np.arange(len(user) + 1)
    return Examples(user, start, cut, seen, recent, first, stop, np.full(len(user), -1), passes)
