"""What the model is given, and how those columns become tokens.

Nothing in an event's token depends on when the summary is made, so a refresh can resume where the
last one stopped.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from vista.models.inputs import DEPTH, EMBEDDED, GAP, TOKEN, VECTOR, WEEK, Inputs
from vista.models.layers import gathered

Tables = Mapping[str, Tensor]
"""Embeddings by id column, each `[rows, dim]`. Row 0 is the unknown id's.

They are arguments, not parameters, so the model need not know where a table lives: a trainer
passes just the rows that it fetched for the batch.
"""


@dataclass(frozen=True)
class Rows:
    """Packed columns. Sequence `i` owns rows `offsets[i]:offsets[i + 1]` of each."""

    columns: dict[str, Tensor]
    offsets: Tensor

    def between(self, start: int, stop: int) -> dict[str, Tensor]:
        return {name: values[start:stop] for name, values in self.columns.items()}


@dataclass(frozen=True)
class Windows:
    """Ranges of the packed history to reconstruct, each from one example's summary."""

    example: Tensor
    start: Tensor
    length: Tensor


_CYCLES = (1.0, 2.0, 7.0, 14.0)  # Frequencies of the calendar's waves, in cycles a week.
_VECTOR_NORM = 4.0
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
        """Take each feature's mean and standard deviation from this sample."""
        for index, name in enumerate(self.names):
            values = _compress(columns[name])
            values = values[values.isfinite()]
            if len(values) > 1:
                low, high = values.sort().values[[len(values) // 100, -1 - len(values) // 100]]
                # Outliers would otherwise leave the other values all alike.
                values = values.clamp(2 * low - high, 2 * high - low) if high > low else values
            if len(values) > 1 and values.std() > 0:
                self.center[index], self.spread[index] = values.mean(), values.std()

    def forward(self, columns: Mapping[str, Tensor], x: Tensor) -> Tensor:
        """Add the features' embedding to `x`."""
        if not self.names:
            return x
        values = _compress(torch.stack([columns[name] for name in self.names], 1))
        z = ((values - self.center) / self.spread).nan_to_num(0).clamp(-5, 5)
        return x + torch.cat([z, z.abs(), values.isnan().to(z.dtype)], 1) @ self.weight


class GivenVectors(nn.Module):
    """Projects items' pretrained vectors into an embedding table like the learned ones."""

    center: Tensor
    spread: Tensor

    def __init__(self, width: int, dim: int) -> None:
        super().__init__()
        self.register_buffer("center", torch.zeros(width))
        self.register_buffer("spread", torch.ones(()))
        self.project = nn.Linear(width, dim, bias=False)

    def calibrate(self, vectors: Tensor) -> None:
        self.center.copy_(vectors.float().mean(0))
        self.spread.copy_((vectors - self.center).square().sum(1).mean().sqrt().clamp(min=1e-6))

    def forward(self, vectors: Tensor) -> Tensor:
        """The first row stands for no vector, and adds nothing."""
        scaled = (vectors[1:] - self.center) * (_VECTOR_NORM / self.spread)
        return F.pad(self.project(scaled), (0, 0, 1, 0))


class Tokens(nn.Module):
    """Embeds items, events and requests."""

    cycles: Tensor

    def __init__(self, inputs: Inputs, dim: int, feature_gain: float = 1) -> None:
        """`feature_gain` scales the features' embeddings, relative to the item id's."""
        super().__init__()
        self.inputs, self.feature_gain = inputs, feature_gain
        # For an event's token, for its item's gain, and for a request.
        waves = 2 * len(_CYCLES)
        self.calendar = nn.Parameter(torch.zeros(3, waves, dim)) if inputs.calendar else None
        self.register_buffer("cycles", 2 * torch.pi * torch.tensor(_CYCLES), persistent=False)
        self.item_numbers = Numbers(inputs.item_numbers, dim)
        self.context_numbers = Numbers(inputs.context_numbers, dim)
        self.vectors = GivenVectors(inputs.vector_width, dim) if inputs.item_vectors else None
        self.gain = nn.Parameter(0.5 * torch.randn(len(inputs.labels), dim))
        self.action = nn.Parameter(0.05 * torch.randn(len(inputs.labels), dim))
        # Zero, so that a scale which training never saw adds nothing.
        self.event_gap = nn.Parameter(torch.zeros(_SCALES, dim))
        self.candidate_gap = nn.Parameter(torch.zeros(_SCALES, dim))
        self.depth = nn.Parameter(torch.zeros(_SCALES, dim))

    def item(self, columns: Mapping[str, Tensor], tables: Tables) -> Tensor:
        """The item and its features, `[rows, dim]`."""
        if TOKEN in columns:
            return columns[TOKEN]
        first, *others = self.inputs.item_ids
        x = _lookup(tables[first], columns[first])
        for name in others:
            x = x.add(_lookup(tables[name], columns[name]), alpha=self.feature_gain)
        if self.vectors:
            x = x + _lookup(tables[VECTOR], columns[VECTOR])
        return self.item_numbers(columns, x)

    def labels(self, columns: Mapping[str, Tensor]) -> Tensor:
        """`[events, tasks]`: each label's strength, from 0 to 1."""
        strengths, names = self.inputs.strengths, self.inputs.labels
        labels = ((name, columns[name].float()) for name in names)
        values = (strengths[name](each) if name in strengths else each for name, each in labels)
        return torch.stack([each.float() for each in values], 1)

    def event(self, columns: Mapping[str, Tensor], item: Tensor) -> Tensor:
        """The `item`, what the user did with it, and when: `[events, dim]`."""
        did = self.labels(columns) * 2 - 1
        # The gain lets a liked and a disliked item point different ways.
        rest = gathered(self.event_gap, _scale(columns[GAP])) + did @ self.action
        gain = 1 + did @ self.gain
        if self.calendar is not None:
            waves = _waves(columns[WEEK][:, None] * self.cycles)
            rest, gain = rest + waves @ self.calendar[0], gain + waves @ self.calendar[1]
        return torch.addcmul(rest, item, gain)

    def context(self, columns: Mapping[str, Tensor], tables: Tables) -> Tensor:
        """Embed a request's time, context and user features, `[candidates, dim]`."""
        x = gathered(self.candidate_gap, _scale(columns[GAP]))
        x = x + gathered(self.depth, _scale(columns[DEPTH]))
        if EMBEDDED in columns:
            x = x.add(columns[EMBEDDED], alpha=self.feature_gain)
        else:
            for name in self.inputs.context_ids:
                x = x.add(_lookup(tables[name], columns[name]), alpha=self.feature_gain)
        if self.calendar is not None:
            x = x + _waves(columns[WEEK][:, None] * self.cycles) @ self.calendar[2]
        return self.context_numbers(columns, x)


def _lookup(table: Tensor, ids: Tensor) -> Tensor:
    # An id that is newer than the table is unknown to it.
    ids = ids * (ids < len(table))
    if ids.ndim == 1:
        return gathered(table, ids)
    # The mean of a cell's known values, or the unknown row if it has none.
    known = (ids > 0).to(table.dtype)
    count = known.sum(1, keepdim=True)
    if torch.jit.is_tracing():  # A bag would become a loop in ONNX.
        total = (gathered(table, ids) * known[..., None]).sum(1)
        return torch.where(count > 0, total / count.clamp(min=1), table[:1])
    known[:, :1] += count == 0
    return F.embedding_bag(ids, table, mode="sum", per_sample_weights=known / count.clamp(min=1))


def _scale(values: Tensor) -> Tensor:
    """A log-scale bucket: 0 for -1, 1 for 0, and then one more for each doubling."""
    if torch.jit.is_tracing():  # ONNX has no `frexp`.
        powers = torch.tensor([2.0**each for each in range(_SCALES - 1)])
        return (values.float()[:, None] + 1 >= powers).long().sum(1)
    return torch.frexp(values.float() + 1).exponent.clamp(0, _SCALES - 1)


def _waves(angles: Tensor) -> Tensor:
    return torch.cat([angles.cos(), angles.sin()], 1) / 4


def _compress(values: Tensor) -> Tensor:
    return values.sign() * values.abs().log1p()
