"""Attention over the whole history at once: the paper's QLA, and its softmax ablation."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from vista.config.model import ModelConfig
from vista.models.layers import Layer
from vista.models.summarizer.stack import Stack, StreamState, Tokens
from vista.ops.activations import ACTIVATIONS
from vista.ops.jagged import Jagged, owners
from vista.ops.segments import Segments


class _Chunk(NamedTuple):
    """Consecutive packed rows: the users that they belong to, and each user's rows among them."""

    users: Tensor
    segments: Segments


class FullStack(Stack):
    """Stage 1's layers with the paper's QLA, in which every event attends to all the others.

    A layer's state needs every row, so the history is swept once per layer, chunk by chunk.
    """

    def __init__(self, config: ModelConfig, checkpoint: bool) -> None:
        super().__init__(config, checkpoint)
        self.distance = Distance(config.dim)

    def forward(self, history: Jagged, user: Tensor, cut: Tensor) -> Tensor:
        pieces = history.values.split(self.chunk_rows)
        spans = self._spans(history.offsets, len(history.values))
        entered = [
            self._enter(x, history.offsets, *at) for x, at in zip(pieces, spans, strict=True)
        ]
        seeds, lengths = self.cast(self.seeds)[None], history.lengths
        states: list[Tensor] = []
        for layer in self.layers:
            sums = self._empty_sums(len(lengths))
            for index, (x, chunk) in enumerate(entered):
                x, part = self.run(self._sweep, x, chunk, tuple(states), max(len(states) - 1, 0))
                entered[index] = x, chunk
                sums.index_add_(1, chunk.users, part)
            seeds, state = self.run(self._close, layer, seeds, sums, lengths)
            states.append(state)
        return seeds.index_select(0, user)

    def stream(self, tokens: Tokens, length: int, state: StreamState | None) -> tuple[Tensor, None]:
        offsets = torch.tensor([0, length], device=self.seeds.device)
        seeds = self.cast(self.seeds)[None]
        states: list[Tensor] = []
        for layer in self.layers:
            sums = self._empty_sums(1)
            for start in range(0, length, self.chunk_rows):
                x = tokens(start, min(start + self.chunk_rows, length))
                x, chunk = self._enter(x, offsets, start, 0, 1)
                sums += self._sweep(x, chunk, tuple(states), 0)[1]
            seeds, closed = self._close(layer, seeds, sums, offsets[1:])
            states.append(closed)
        return seeds[0], None

    def _spans(self, offsets: Tensor, rows: int) -> Iterator[tuple[int, int, int]]:
        """Each chunk's first row, its first user, and the user after its last."""
        if rows <= self.chunk_rows:
            return iter([(0, 0, len(offsets) - 1)])
        starts = torch.arange(0, rows, self.chunk_rows, device=offsets.device)
        first = torch.searchsorted(offsets.contiguous(), starts, right=True) - 1
        after = torch.searchsorted(offsets.contiguous(), (starts + self.chunk_rows).clamp(max=rows))
        return iter(torch.stack([starts, first, after], 1).tolist())

    def _enter(
        self, x: Tensor, offsets: Tensor, start: int, first: int, after: int
    ) -> tuple[Tensor, _Chunk]:
        offsets = offsets[first : after + 1] - start
        inside = offsets.clamp(0, len(x))
        distance = offsets[owners(inside, len(x)) + 1] - 1 - torch.arange(len(x), device=x.device)
        users = torch.arange(first, after, device=x.device)
        chunk = _Chunk(users, Segments(inside, len(x), self.config.heads))
        return self.cast(self.distance(x, distance)), chunk

    def _sweep(
        self, x: Tensor, chunk: _Chunk, states: tuple[Tensor, ...], done: int
    ) -> tuple[Tensor, Tensor]:
        """Run `x` through the layers from `done` on that have a state.

        Returns the new `x`, and its key-value sums for the next layer's state.
        """
        for index in range(done, len(states)):
            layer = self.layers[index]
            (q,) = layer.project(x, layer.query)
            state = states[index].index_select(1, chunk.users)
            x = layer.finish(x, chunk.segments.read(q, state, self.inner))
        layer = self.layers[len(states)]
        k, v = layer.project(x, layer.key, layer.value)
        return x, chunk.segments.write(k, v, self.inner)

    def _close(
        self, layer: Layer, seeds: Tensor, sums: Tensor, lengths: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Add the seeds' rows to the history's sums. Returns the next seeds, and the states."""
        k, v = layer.project(seeds, layer.key, layer.value)
        own = ACTIVATIONS[self.inner](k).permute(2, 0, 3, 1) @ v.permute(2, 0, 1, 3)
        # Divide by the user's own length: a padded length would tie the summary to its batch.
        means = (sums + own) / (lengths + self.config.seeds)[:, None, None]
        states = ACTIVATIONS[self.outer](means)
        return self.attend(layer, seeds, states), states

    def _empty_sums(self, users: int) -> Tensor:
        return self.seeds.new_zeros(self.config.heads, users, self.head_dim, self.head_dim)


_Groups = list[tuple[Tensor, Tensor | None]]
"""Users in padded batches, from packed rows that hold all seeds and then all events.

Each has `[users, seeds + longest]` row numbers, and a mask of its real rows: None if all are, which
allows the fastest kernel.
"""


class SoftmaxStack(Stack):
    """Stage 1's layers with softmax attention.

    Fused attention needs padded batches, so lengths within a factor of two are padded together.
    """

    def __init__(self, config: ModelConfig, checkpoint: bool) -> None:
        super().__init__(config, checkpoint)
        self.distance = Distance(config.dim)

    def forward(self, history: Jagged, user: Tensor, cut: Tensor) -> Tensor:
        events, users = len(history.values), len(history.lengths)
        ends = history.offsets[owners(history.offsets, events) + 1]
        x = self.distance(history.values, ends - 1 - torch.arange(events, device=ends.device))
        x = torch.cat([self.cast(self.seeds.repeat(users, 1)), self.cast(x)])
        groups = self._group(history)
        for layer in self.layers[:-1]:
            x = self.run(self._layer, layer, x, groups, len(x), None)
        seeds = self.config.seeds
        x = self.run(self._layer, self.layers[-1], x, groups, users * seeds, seeds)
        return x.unflatten(0, (users, seeds)).index_select(0, user)

    def stream(self, tokens: Tokens, length: int, state: StreamState | None) -> tuple[Tensor, None]:
        """Softmax attention has no state of fixed size, so this holds the whole history."""
        offsets = torch.tensor([0, length], device=self.seeds.device)
        x = tokens(0, length) if length else self.seeds[:0]
        return self(Jagged(x, offsets), offsets[:1], offsets[1:])[0], None

    def _group(self, history: Jagged) -> _Groups:
        lengths, seeds = history.lengths, self.config.seeds
        level = (lengths + seeds).float().log2().ceil()
        groups: _Groups = []
        for value in level.unique().tolist():
            users = (level == value).nonzero()
            step = torch.arange(-seeds, int(lengths[users].max()), device=lengths.device)
            event_rows = len(lengths) * seeds + history.offsets[users] + step
            rows = torch.where(step < 0, (users + 1) * seeds + step, event_rows)
            real = step < lengths[users]
            groups.append((torch.where(real, rows, rows[:, :1]), None if real.all() else real))
        # Data-parallel training expects a gradient for every weight, even from no users.
        return groups or [(lengths.new_empty(0, seeds), None)]

    def _layer(
        self, layer: Layer, x: Tensor, groups: _Groups, kept: int, asking: int | None
    ) -> Tensor:
        """Run one layer for the first `kept` rows, which are each user's first `asking`."""
        k, v = layer.project(x, layer.key, layer.value)
        (q,) = layer.project(x[:kept], layer.query)
        attended = torch.empty_like(q)
        for rows, mask in groups:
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


class Distance(nn.Module):
    """Marks events with their distance from the history's end, in half-octave buckets.

    Attention that is not causal would otherwise see a history as an unordered set.
    """

    edges: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__()
        edges = sorted({round(2 ** (step / 2)) for step in range(41)})
        self.register_buffer("edges", torch.tensor(edges), persistent=False)
        self.weight = nn.Parameter(0.02 * torch.randn(len(edges) + 1, dim))

    def forward(self, x: Tensor, distance: Tensor) -> Tensor:
        return x + F.embedding(torch.bucketize(distance, self.edges, right=True), self.weight)
