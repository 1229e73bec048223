"""Block-causal QLA: one pass over a history leaves a state at every block boundary."""

import math

import torch
from torch import Tensor, nn

from vista.config.model import ModelConfig
from vista.models.summarizer.stack import Stack, StreamState, Tokens
from vista.ops.activations import ACTIVATIONS
from vista.ops.causal import block_at, running_means
from vista.ops.jagged import Jagged, split
from vista.ops.segments import Segments


class CausalStack(Stack):
    """Stage 1's layers with block-causal QLA.

    The history is processed in chunks of blocks. A chunk goes through every layer, and passes its
    running state (the carry) to the next. The seeds only read states, so they are computed only at
    the cuts where a summary is wanted.
    """

    def __init__(self, config: ModelConfig, checkpoint: bool) -> None:
        super().__init__(config, checkpoint)
        # Half-lives are in blocks. The first head, which may be the only one, barely decays.
        half_lives = torch.logspace(14, 1, config.heads, base=2)
        self.log_rate = nn.Parameter((math.log(2) / half_lives).log().repeat(len(self.layers), 1))

    def forward(self, history: Jagged, user: Tensor, cut: Tensor) -> Tensor:
        block, step = self.config.block, self._chunk_blocks
        blocks = split(history.offsets, len(history.values), block)
        wanted, order = block_at(blocks, block, user, cut).sort()
        count = len(blocks.position)
        rows, cuts = [len(history.values)], [len(cut)]
        if count > step:
            edges = torch.arange(0, count + step, step, device=cut.device).clamp(max=count)
            bounds = torch.stack([blocks.offsets[edges], torch.searchsorted(wanted, edges)])
            rows, cuts = bounds.diff().tolist()

        carry, summaries = self._empty_carry(), []
        for first, x, here in zip(
            range(0, count, step), history.values.split(rows), wanted.split(cuts), strict=True
        ):
            offsets = blocks.offsets[first : first + step + 1] - blocks.offsets[first]
            position = blocks.position[first : first + step]
            means, carry = self.run(self._advance, x, offsets, position, carry, here - first)
            # With no cuts at all, an empty result still has to reach every weight.
            if len(here) or not len(cut):
                summaries.append(self.run(self._read_out, *means))
        return torch.cat(summaries).index_select(0, order.argsort())

    def stream(
        self, tokens: Tokens, length: int, state: StreamState | None
    ) -> tuple[Tensor, StreamState]:
        block, carry, done = self.config.block, self._empty_carry(), 0
        if state is not None:
            self._check_state(state, length, carry.numel())
            carry, done = state.values.to(carry).view(carry.shape), state.events
        boundary, step = length - length % block, self._chunk_blocks * block
        for start in range(done, boundary, step):
            carry = self._resume(tokens, start, min(start + step, boundary), carry)
        state = StreamState(boundary, carry.flatten().float())
        if boundary < length:
            carry = self._resume(tokens, boundary, length, carry)
        means = carry[:, :, None, :-1].unflatten(3, (self.head_dim, self.head_dim))
        return self._read_out(*means)[0], state

    def _resume(self, tokens: Tokens, start: int, stop: int, carry: Tensor) -> Tensor:
        block, rows = self.config.block, stop - start
        offsets = torch.arange(0, rows + block, block, device=carry.device)
        position = (start + offsets[:-1]) // block
        x, none = tokens(start, stop), position[:0]
        return self._advance(x, offsets.clamp(max=rows), position, carry, none)[1]

    def _advance(
        self, x: Tensor, offsets: Tensor, position: Tensor, carry: Tensor, wanted: Tensor
    ) -> tuple[list[Tensor], Tensor]:
        """Run blocks through the layers. Returns each layer's means at `wanted`, and the carry."""
        segments = Segments(offsets, len(x), self.config.heads, longest=self.config.block)
        x, sizes, log_decay = self.cast(x), offsets.diff(), -self.log_rate.exp()
        means, carries = [], []
        for index, layer in enumerate(self.layers):
            last = layer is self.layers[-1]
            k, v, *q = layer.project(x, layer.key, layer.value, *([] if last else [layer.query]))
            sums = segments.write(k, v, self.inner)
            mean, after = running_means(sums, sizes, position, log_decay[index], carry[index])
            means.append(mean.index_select(1, wanted))
            carries.append(after)
            if not last:
                states = ACTIVATIONS[self.outer](mean)
                x = layer.finish(x, segments.read(q[0], states, self.inner))
        return means, torch.stack(carries)

    def _read_out(self, *means: Tensor) -> Tensor:
        seeds = self.cast(self.seeds)[None]
        for layer, mean in zip(self.layers, means, strict=True):
            seeds = self.attend(layer, seeds, ACTIVATIONS[self.outer](mean))
        return seeds

    @property
    def _chunk_blocks(self) -> int:
        return max(self.chunk_rows // self.config.block, 1)

    def _empty_carry(self) -> Tensor:
        return self.seeds.new_zeros(len(self.layers), self.config.heads, self.head_dim**2 + 1)

    def _check_state(self, state: StreamState, length: int, size: int) -> None:
        if state.values.shape != (size,):
            raise ValueError(
                f"The state has shape {list(state.values.shape)}, but this model's is [{size}]. "
                "A state only fits the model that made it."
            )
        if state.events % self.config.block or not 0 <= state.events <= length:
            raise ValueError(
                f"The state covers {state.events} events, which is not a block boundary within "
                f"this history of {length}."
            )
