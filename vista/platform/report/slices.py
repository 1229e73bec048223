"""Held-out rows divided by score, by history length or by age, and the quality of each part."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from vista.data.columns import Array
from vista.data.metrics import Tally, TaskMetrics
from vista.platform.report.held_out import HeldOut
from vista.platform.scoring.scorer import probabilities

_PARTS = 6
_MINUTE, _HOUR, _DAY = 60, 3600, 86_400
_COUNTS = [0, *(digit * 10**power for power in range(9) for digit in (1, 2, 5))]
_DURATIONS = (
    {0: "0"}
    | {count * _MINUTE: f"{count} min" for count in (1, 10)}
    | {count * _HOUR: f"{count} h" for count in (1, 2, 6, 12)}
    | {count * _DAY: f"{count} d" for count in (1, 2, 4, 7, 14, 30, 60, 90, 180)}
    | {count * 365 * _DAY: f"{count} y" for count in (1, 2, 5)}
)
_DASH = "\N{EN DASH}"


@dataclass(frozen=True)
class Bands:
    names: list[str]
    index: Array
    """Each value's band. None is empty."""


def count_bands(counts: Array) -> Bands:
    """Ranges between round numbers, with about as many values each. Zero stands alone."""
    edges = sorted({0, 1, *_round_quantiles(counts, _COUNTS)})
    names = [
        f"{low:,}" if high == low + 1 else f"{low:,}{_DASH}{high - 1:,}"
        for low, high in pairwise(edges)
    ]
    return _bands(counts, edges, [*names, f"{edges[-1]:,}+"])


def duration_bands(seconds: Array) -> Bands:
    edges = sorted({0, *_round_quantiles(seconds, list(_DURATIONS))})
    ends = [_DURATIONS[edge] for edge in edges]
    names = [f"{low}{_DASH}{high}" for low, high in pairwise(ends)]
    return _bands(seconds, edges, [*names, f"{ends[-1]}+"])


def quality_by(
    bands: Bands, rows: HeldOut, tasks: tuple[str, ...]
) -> Mapping[str, Mapping[str, TaskMetrics]]:
    """Metrics by band and task."""
    quality = {}
    for band, name in enumerate(bands.names):
        tally, inside = Tally.empty(len(tasks)), bands.index == band
        tally.add(rows.users[inside], rows.labels[inside], rows.logits[inside])
        quality[name] = tally.metrics(tasks)
    return quality


def reliability(labels: Array, logits: Array) -> list[tuple[float, float]]:
    """The mean prediction and the observed rate in each tenth of one task's rows, by score."""
    tenths = np.array_split(np.argsort(logits, kind="stable"), min(10, len(logits)))
    return [(float(probabilities(logits[t]).mean()), float(labels[t].mean())) for t in tenths]


def _round_quantiles(values: Array, ladder: Sequence[int]) -> list[int]:
    quantiles = np.quantile(values, np.arange(_PARTS) / _PARTS)
    return [ladder[rung] for rung in np.searchsorted(ladder, quantiles, "right") - 1]


def _bands(values: Array, edges: Sequence[int], names: Sequence[str]) -> Bands:
    used, index = np.unique(np.searchsorted(edges, values, "right") - 1, return_inverse=True)
    return Bands([names[band] for band in used], index)
