"""The fixed-size numbers that stand beside a candidate's token. The paper's model has none."""

from dataclasses import replace

import numpy as np

from vista.config.model import ModelConfig
from vista.data.columns import Array, Columns
from vista.data.counts import Counts, count_width, counted_columns
from vista.data.schema import ITEM, TIME, Schema
from vista.data.trends import Span, Trends, trend_width
from vista.models.inputs import Inputs


def model_inputs(schema: Schema, config: ModelConfig, span: Span | None, cached: int = 0) -> Inputs:
    width = count_width(schema) * bool(config.counted) + trend_width(schema) * bool(span)
    return replace(schema.inputs, statistics=width, cached=cached)


def kept_columns(schema: Schema, config: ModelConfig) -> list[str]:
    """What a snapshot keeps of each user's last events."""
    counted = counted_columns(schema) if config.counted else []
    return list(dict.fromkeys([*schema.inputs.event, *counted, TIME]))


def statistics(
    candidates: Columns,
    counts: Counts | None,
    starts: Array,
    stops: Array,
    trends: Trends | None,
    draws: Array | float = 0,
) -> Array:
    parts = [np.empty((len(starts), 0), np.float32)]
    if counts:
        parts.append(counts(candidates, starts, stops))
    if trends:
        parts.append(trends(candidates[ITEM], candidates[TIME], draws))
    return np.concatenate(parts, 1)
