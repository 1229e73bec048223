"""The scale of a numeric task's labels, and which of them are outliers."""

from typing import NamedTuple

import numpy as np

from vista.data.columns import Array

HUGE = 5
"""A label is an outlier at this many times the largest of its task's scale."""


class Scale(NamedTuple):
    """Statistics of a numeric task's labels, from the log's first rows and without outliers."""

    low: float
    high: float
    mean: float
    deviation: float
    above_zero: float
    """The share of the labels that are above zero."""

    @classmethod
    def of(cls, values: Array, *, ratings: bool = False) -> "Scale":
        """Measure these labels. `ratings` have no long tail, so their outliers begin sooner."""
        sizes = np.abs(values)
        most = HUGE * np.quantile(sizes, 0.99, method="lower") if ratings else fence(values)
        # If all the other labels are equal, the large ones are the signal and not outliers.
        values = values[sizes <= most] if np.ptp(values[sizes <= most]) else values
        moments = values.min(), values.max(), values.mean(), values.std(), np.mean(values > 0)
        return cls(*map(float, moments))


def fence(values: Array) -> float:
    """The magnitude from which a value is an outlier, even of a long tail or among many zeros."""
    sizes = np.abs(values)
    if not sizes.any():
        return 0
    low, high = np.quantile(sizes[sizes > 0].astype(float), [0.25, 0.75], method="lower")
    # Tukey's far fence on a log scale, which says little where the middle half is all alike.
    tail = HUGE * np.quantile(sizes, 0.99, method="lower")
    return float(max(high * np.clip((high / low) ** 3, HUGE**2, 1e3), tail))
