"""Summaries as int8, with one float32 scale per token."""

import numpy as np

from vista.data.columns import Array

VALUES = np.int8


def quantize(summaries: Array) -> tuple[Array, Array]:
    """`[..., dim]` floats to int8 values and `[...]` scales."""
    scale = np.abs(summaries).max(-1) / np.float32(127)
    values = np.rint(summaries / np.maximum(scale, np.finfo(np.float32).tiny)[..., None])
    return values.astype(VALUES), scale


def dequantize(values: Array, scale: Array) -> Array:
    return values * scale[..., None]
