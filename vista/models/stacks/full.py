"""The paper's QLA: the seeds are source rows, and every row sees the whole history."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from vista.models.layers import Layer
from vista.models.stacks.base import Distance, Settings, Stack, State, Tokens
from vista.ops.activations import ACTIVATIONS
from vista.ops.jagged import Jagged, owners
from vista.ops.segments import Segments


class _Chunk(NamedTuple):
    """Consecutive packed rows: the users that they touch, and those users' rows among them."""

    users: Tensor
    segments: Segments


class FullStack(Stack):
    """A layer's state needs every row, so the history is swept once per layer, chunk by chunk."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.distance = Distance(settings.dim)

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

    def stream(self, tokens: Tokens, length: int, state: State | None) -> tuple[Tensor, None]:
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
        chunk = _Chunk(users, Segments(inside, len(x), self.settings.heads))
        return self.cast(self.distance(x, distance)), chunk

    def _sweep(
        self, x: Tensor, chunk: _Chunk, states: tuple[Tensor, ...], done: int
    ) -> tuple[Tensor, Tensor]:
        """Take rows that passed `done` layers through all with a state, and write to the next."""
        inner = self.settings.inner
        for index in range(done, len(states)):
            layer = self.layers[index]
            (q,) = layer.project(x, layer.query)
            state = states[index].index_select(1, chunk.users)
            x = layer.finish(x, chunk.segments.read(q, state, inner))
        layer = self.layers[len(states)]
        k, v = layer.project(x, layer.key, layer.value)
        return x, chunk.segments.write(k, v, inner)

    def _close(
        self, layer: Layer, seeds: Tensor, sums: Tensor, lengths: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Add the seeds' rows to the history's sums. Returns the next seeds, and the states."""
        k, v = layer.project(seeds, layer.key, layer.value)
        own = ACTIVATIONS[self.settings.inner](k).permute(2, 0, 3, 1) @ v.permute(2, 0, 1, 3)
        # Divide by the user's own length: a padded length would tie the summary to its batch.
        means = (sums + own) / (lengths + self.settings.seeds)[:, None, None]
        states = ACTIVATIONS[self.settings.outer](means)
        return self.attend(layer, seeds, states), states

    def _empty_sums(self, users: int) -> Tensor:
        head_dim = self.settings.dim // self.settings.heads
        return self.seeds.new_zeros(self.settings.heads, users, head_dim, head_dim)
