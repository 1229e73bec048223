"""From NumPy's columns to the tensors that the model reads."""

from collections.abc import Iterable

import numpy as np
import torch

from vista.data.calendar import through_the_week
from vista.data.columns import Array, Columns
from vista.data.histories import Packed, elapsed
from vista.data.schema import TIME, Schema
from vista.models.inputs import DEPTH, GAP, WEEK
from vista.models.tokens import Rows

_MOST_PINNED = 1 << 27
"""Bytes. PyTorch keeps pinned memory for reuse, which suits a batch and not a whole table."""


def model_columns(names: Iterable[str], columns: Columns, rows: Array | slice) -> Columns:
    """These rows of the named columns, of which the time of the week is not stored."""
    return {
        name: through_the_week(columns[TIME][rows]) if name == WEEK else columns[name][rows]
        for name in names
    }


def with_past(requests: Columns, events: Array, last_time: Array, schema: Schema) -> Columns:
    """Requests, with how many events their users have had and how long ago the last was."""
    gap = np.where(events > 0, elapsed(requests[TIME], last_time, schema), np.float32(-1))
    return requests | {DEPTH: events, GAP: gap}


def distinct_ids(tables: Iterable[str], *parts: Columns) -> Columns:
    """The rows of each embedding table that these need, rising from the unknown id's."""
    return {
        name: np.unique(np.concatenate([[0], *(p[name].ravel() for p in parts if name in p)]))
        for name in tables
    }


def renumbered(columns: Columns, ids: Columns) -> Columns:
    """With ids that index `distinct_ids`."""
    return columns | {name: ids[name].searchsorted(columns[name]) for name in ids.keys() & columns}


def tensor(values: Array, device: torch.device) -> torch.Tensor:
    """The values on the device. The host does not wait for the copy."""
    # Arrow's buffers are read-only, and a tensor cannot be.
    host = torch.from_numpy(values if values.flags.writeable else values.copy())
    if device.type == "cuda" and values.nbytes <= _MOST_PINNED:
        host = host.pin_memory()
    return host.to(device, non_blocking=True)


def to_rows(packed: Packed, device: torch.device) -> Rows:
    return Rows(to_tensors(packed.columns, device), tensor(packed.offsets, device))


def to_tensors(columns: Columns, device: torch.device) -> dict[str, torch.Tensor]:
    return {name: tensor(values, device) for name, values in columns.items()}
