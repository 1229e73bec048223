"""The paper's ablation: the same layers with PyTorch's fused softmax attention."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from vista.models.layers import Layer
from vista.models.stacks.base import Distance, Settings, Stack, State, Tokens
from vista.ops.jagged import Jagged, owners


class _Groups(NamedTuple):
    """Users gathered into rectangles, from packed rows that hold all seeds and then all events.

    Attributes:
        rows: For each group, `[users, seeds + longest]` row numbers.
        masks: For each group, its real rows; None if all are, which allows the fastest kernel.
    """

    rows: list[Tensor]
    masks: list[Tensor | None]


class SoftmaxStack(Stack):
    """Fused attention takes rectangles, so lengths within a factor of two are padded together."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings, normalize_attention=False)
        self.distance = Distance(settings.dim)

    def forward(self, history: Jagged, user: Tensor, cut: Tensor) -> Tensor:
        events, users = len(history.values), len(history.lengths)
        ends = history.offsets[owners(history.offsets, events) + 1]
        x = self.distance(history.values, ends - 1 - torch.arange(events, device=ends.device))
        x = torch.cat([self.cast(self.seeds.repeat(users, 1)), self.cast(x)])
        groups = self._group(history)
        for layer in self.layers[:-1]:
            x = self.run(self._layer, layer, x, groups, len(x), None)
        seeds = self.settings.seeds
        x = self.run(self._layer, self.layers[-1], x, groups, users * seeds, seeds)
        return x.unflatten(0, (users, seeds)).index_select(0, user)

    def stream(self, tokens: Tokens, length: int, state: State | None) -> tuple[Tensor, None]:
        """Softmax attention has no state of fixed size, so this holds the whole history."""
        offsets = torch.tensor([0, length], device=self.seeds.device)
        x = tokens(0, length) if length else self.seeds[:0]
        return self(Jagged(x, offsets), offsets[:1], offsets[1:])[0], None

    def _group(self, history: Jagged) -> _Groups:
        lengths, seeds = history.lengths, self.settings.seeds
        level = (lengths + seeds).float().log2().ceil()
        groups = _Groups([], [])
        for value in level.unique().tolist():
            users = (level == value).nonzero()
            step = torch.arange(-seeds, int(lengths[users].max()), device=lengths.device)
            event_rows = len(lengths) * seeds + history.offsets[users] + step
            rows = torch.where(step < 0, (users + 1) * seeds + step, event_rows)
            real = step < lengths[users]
            groups.rows.append(torch.where(real, rows, rows[:, :1]))
            groups.masks.append(None if real.all() else real)
        if not groups.rows:
            # Data-parallel training expects a gradient for every weight, even from no users.
            return _Groups([lengths.new_empty(0, seeds)], [None])
        return groups

    def _layer(
        self, layer: Layer, x: Tensor, groups: _Groups, kept: int, asking: int | None
    ) -> Tensor:
        """The first `kept` rows after one layer; in a group, they are a user's first `asking`."""
        k, v = layer.project(x, layer.key, layer.value)
        (q,) = layer.project(x[:kept], layer.query)
        attended = torch.empty_like(q)
        for rows, mask in zip(*groups, strict=True):
            queries = rows[:, :asking]
            out = F.scaled_dot_product_attention(
                *(_gather(q, queries), _gather(k, rows), _gather(v, rows)),
                attn_mask=None if mask is None else mask[:, None, None],
            ).transpose(1, 2)
            if mask is not None:
                queries, out = queries[mask[:, :asking]], out[mask[:, :asking]]
            attended.index_copy_(0, queries.flatten(), out.flatten(0, -3))
        return layer.finish(x[:kept], attended)


def _gather(x: Tensor, rows: Tensor) -> Tensor:
    return x.index_select(0, rows.flatten()).unflatten(0, rows.shape).transpose(1, 2)
