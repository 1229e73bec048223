"""Summaries that another model made earlier, joined to labelled rows."""

from dataclasses import dataclass

import numpy as np

from vista.data.columns import Array, owners, ranges, run_starts
from vista.data.examples import Examples


@dataclass(frozen=True)
class Cached:
    """Each distinct summary is held once. Entry 0 is that of an empty history."""

    entry: Array
    """For each row."""
    values: Array
    """int8, `[entries, tokens, dim]`."""
    scale: Array
    events: Array
    last_time: Array

    def tokens(self, entries: Array) -> Array:
        return self.values[entries] * self.scale[entries, :, None]

    def regrouped(self, examples: Examples) -> Examples:
        """The same rows, with one summary to an example and no history to read."""
        index, offsets = ranges(examples.first, examples.stop)
        example = owners(offsets)
        starts = np.flatnonzero(run_starts(example, self.entry[index]))
        first, user = index[starts], examples.user[example[starts]]
        stop, zero = first + np.diff(starts, append=len(index)), np.zeros_like(first)
        passes = np.arange(len(first) + 1)
        return Examples(user, zero, zero, zero, zero, first, stop, zero - 1, passes)
