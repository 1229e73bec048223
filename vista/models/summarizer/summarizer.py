"""Stage 1: seed tokens attend to a user's history and come out as its summary."""

import torch
from torch import Tensor, nn

from vista.config.model import ModelConfig
from vista.models.layers import normalize
from vista.models.runtime import tune_host_memory
from vista.models.summarizer.causal import CausalStack
from vista.models.summarizer.full import FullStack, SoftmaxStack
from vista.models.summarizer.stack import Stack, StreamState, Tokens
from vista.ops.jagged import Jagged, check_offsets, owners

_STACKS: dict[str, type[Stack]] = {
    "qla": FullStack,
    "qla_causal": CausalStack,
    "softmax": SoftmaxStack,
}


class Summarizer(nn.Module):
    """Compresses a history of any length into `seeds` normalized tokens.

    Weights stay in float32. Under `torch.autocast` the layers compute in its dtype, while states
    and summaries are still float32.

    Of the attentions, "qla" is the paper's. "qla_causal" is block-causal, which allows cuts inside
    a history and resuming from a `StreamState`. "softmax" is quadratic, for comparison.
    """

    def __init__(self, config: ModelConfig, checkpoint: bool = False) -> None:
        """`checkpoint` recomputes activations in the backward pass instead of keeping them."""
        super().__init__()
        if config.seeds < 1:
            raise ValueError(f"seeds must be at least 1, got {config.seeds}.")
        tune_host_memory()
        self.dim, self.attention, self.block = config.dim, config.attention, config.block
        self.stack = _STACKS[config.attention](config, checkpoint)

    def forward(self, history: Jagged, cuts: Jagged | None = None) -> Tensor:
        """Compress each history, `[events, dim]` packed, into `[users, seeds, dim]`.

        With `cuts`, int64 prefix lengths grouped by user in any order, summarize each of those
        prefixes instead: `[cuts, seeds, dim]`. A cut is the user's whole length or, in
        "qla_causal", any multiple of `block` within it.
        """
        if cuts is None:
            if history.values.shape[1:] != (self.dim,):
                shape = list(history.values.shape)
                raise ValueError(f"history.values must be [events, {self.dim}], got {shape}.")
            check_offsets("history.offsets", history.offsets, history.values)
            cut = history.lengths
            user = torch.arange(len(cut), device=cut.device)
        else:
            user, cut = owners(cuts.offsets, len(cuts.values)), cuts.values
            # A check would stall a GPU.
            assert not cut.is_cpu or self._can_cut(history.lengths[user], cut)
        return self._finish(self.stack(history, user, cut))

    @torch.no_grad()
    def stream(
        self, tokens: Tokens, length: int, state: StreamState | None = None
    ) -> tuple[Tensor, StreamState | None]:
        """Summarize one history into `[seeds, dim]`, reading it through `tokens(start, stop)`.

        Memory does not grow with `length`, except in "softmax". "qla" reads the history once per
        layer. "qla_causal" reads it once and also returns the state at its last full block; given
        that state later, it reads only the events from `state.events` on.
        """
        assert state is None or self.attention == "qla_causal"
        seeds, state = self.stack.stream(tokens, length, state)
        return self._finish(seeds), state

    def _finish(self, seeds: Tensor) -> Tensor:
        return normalize(seeds.to(self.stack.seeds.dtype))

    def _can_cut(self, length: Tensor, cut: Tensor) -> bool:
        inside = (cut >= 0) & (cut < length) & (cut % self.block == 0)
        return bool(((cut == length) | (inside & (self.attention == "qla_causal"))).all())
