"""From columns to tokens."""

from collections.abc import Mapping

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from vista.models.batch import Tables
from vista.models.inputs import DEPTH, GAP, Inputs

_SCALES = 28  # Powers of two, up to about two years in seconds.


class Numbers(nn.Module):
    """Embeds numeric features of any scale, some of them missing."""

    center: Tensor
    spread: Tensor

    def __init__(self, names: tuple[str, ...], dim: int) -> None:
        super().__init__()
        self.names = names
        self.register_buffer("center", torch.zeros(len(names)))
        self.register_buffer("spread", torch.ones(len(names)))
        self.weight = nn.Parameter(0.05 * torch.randn(3 * len(names), dim))

    def calibrate(self, columns: Mapping[str, Tensor]) -> None:
        """Standardize as in this sample."""
        for index, name in enumerate(self.names):
            values = _compress(columns[name])
            values = values[values.isfinite()]
            if len(values) > 1 and values.std() > 0:
                self.center[index], self.spread[index] = values.mean(), values.std()

    def forward(self, columns: Mapping[str, Tensor], x: Tensor) -> Tensor:
        """Add the features' embedding to `x`."""
        if not self.names:
            return x
        values = _compress(torch.stack([columns[name] for name in self.names], 1))
        z = ((values - self.center) / self.spread).nan_to_num(0).clamp(-5, 5)
        return x + torch.cat([z, z.abs(), values.isnan()], 1) @ self.weight


class Tokens(nn.Module):
    def __init__(self, inputs: Inputs, dim: int) -> None:
        super().__init__()
        self.inputs = inputs
        self.item_numbers = Numbers(inputs.item_numbers, dim)
        self.context_numbers = Numbers(inputs.context_numbers, dim)
        self.gain = nn.Parameter(0.5 * torch.randn(len(inputs.labels), dim))
        self.action = nn.Parameter(0.05 * torch.randn(len(inputs.labels), dim))
        # Zero, so that a scale which training never met adds nothing.
        self.event_gap = nn.Parameter(torch.zeros(_SCALES, dim))
        self.candidate_gap = nn.Parameter(torch.zeros(_SCALES, dim))
        self.depth = nn.Parameter(torch.zeros(_SCALES, dim))

    def item(self, columns: Mapping[str, Tensor], tables: Tables) -> Tensor:
        """The item and its features, `[rows, dim]`."""
        first, *others = self.inputs.item_ids
        x = _lookup(tables[first], columns[first])
        for name in others:
            x = x + _lookup(tables[name], columns[name])
        return self.item_numbers(columns, x)

    def labels(self, columns: Mapping[str, Tensor]) -> Tensor:
        return torch.stack([columns[name] for name in self.inputs.labels], 1).float()

    def event(self, columns: Mapping[str, Tensor], item: Tensor) -> Tensor:
        """The `item`, what the user did with it, and when: `[events, dim]`."""
        did = self.labels(columns) * 2 - 1
        # The gain lets a liked and a disliked item point different ways.
        rest = F.embedding(_scale(columns[GAP]), self.event_gap) + did @ self.action
        return torch.addcmul(rest, item, 1 + did @ self.gain)

    def context(self, columns: Mapping[str, Tensor], tables: Tables) -> Tensor:
        """All about a candidate but its item, `[candidates, dim]`."""
        x = F.embedding(_scale(columns[GAP]), self.candidate_gap)
        x = x + F.embedding(_scale(columns[DEPTH]), self.depth)
        for name in self.inputs.context_ids:
            x = x + _lookup(tables[name], columns[name])
        return self.context_numbers(columns, x)


def _lookup(table: Tensor, ids: Tensor) -> Tensor:
    # An id that is newer than the table is unknown to it.
    ids = ids * (ids < len(table))
    if ids.ndim == 1:
        return F.embedding(ids, table)
    # The mean of a cell's known values, or the unknown row if it has none.
    weights = (ids > 0).to(table.dtype)
    weights[:, 0] += weights.sum(1) == 0
    weights = weights / weights.sum(1, keepdim=True)
    return F.embedding_bag(ids, table, mode="sum", per_sample_weights=weights)


def _scale(values: Tensor) -> Tensor:
    """0 for -1, 1 for 0, and then one step per doubling."""
    return torch.frexp(values.float() + 1).exponent.clamp(0, _SCALES - 1)


def _compress(values: Tensor) -> Tensor:
    return values.sign() * values.abs().log1p()
