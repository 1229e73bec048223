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
        if history.values.shape[1:] != (self.dim,):
            raise ValueError(
                f"history.values must be [events, {self.dim}], got {list(history.values.shape)}."
            )
        check_offsets("history.offsets", history.offsets, history.values)
        lengths = history.lengths
        if cuts is None:
            user, cut = torch.arange(len(lengths), device=lengths.device), lengths
        else:
            user, cut = self._check_cuts(cuts, lengths), cuts.values
        return self._finish(self.stack(history, user, cut))

    def unchecked(self, history: Jagged, cuts: Jagged) -> Tensor:
        """`forward`, for cuts that are known to be valid. Each check would stall a GPU."""
        return self._finish(
            self.stack(history, owners(cuts.offsets, len(cuts.values)), cuts.values)
        )

    @torch.no_grad()
    def stream(
        self, tokens: Tokens, length: int, state: StreamState | None = None
    ) -> tuple[Tensor, StreamState | None]:
        """Summarize one history into `[seeds, dim]`, reading it through `tokens(start, stop)`.

        Memory does not grow with `length`, except in "softmax". "qla" reads the history once per
        layer. "qla_causal" reads it once and also returns the state at its last full block; given
        that state later, it reads only the events from `state.events` on.
        """
        if length < 0:
            raise ValueError(f"length must be at least 0, got {length}.")
        if state is not None and self.attention != "qla_causal":
            raise ValueError(f'Only "qla_causal" resumes from a state, not "{self.attention}".')

        def checked(start: int, stop: int) -> Tensor:
            x = tokens(start, stop)
            if x.shape != (stop - start, self.dim):
                raise ValueError(
                    f"tokens({start}, {stop}) must be [{stop - start}, {self.dim}], "
                    f"got {list(x.shape)}."
                )
            return x

        seeds, state = self.stack.stream(checked, length, state)
        return self._finish(seeds), state

    def _finish(self, seeds: Tensor) -> Tensor:
        return normalize(seeds.to(self.stack.seeds.dtype))

    def _check_cuts(self, cuts: Jagged, lengths: Tensor) -> Tensor:
        """Raise unless this mode can make every cut, and return each cut's user."""
        cut = cuts.values
        if cut.dtype != torch.int64 or cut.ndim != 1:
            raise ValueError(
                f"cuts.values must be int64 [cuts], got {cut.dtype} {list(cut.shape)}."
            )
        check_offsets("cuts.offsets", cuts.offsets, cut)
        if len(cuts.lengths) != len(lengths):
            raise ValueError(f"cuts has {len(cuts.lengths)} users, but history has {len(lengths)}.")
        user = owners(cuts.offsets, len(cut))
        whole = lengths[user]
        valid, rule = cut == whole, "the whole length"
        if self.attention == "qla_causal":
            valid |= (cut >= 0) & (cut < whole) & (cut % self.block == 0)
            rule += f" or a multiple of {self.block} within it"
        if not valid.all():
            bad = int((~valid).nonzero()[0])
            raise ValueError(
                f"Cannot cut user {int(user[bad])}'s {int(whole[bad])} events at {int(cut[bad])}: "
                f'in "{self.attention}" a cut must be {rule}.'
            )
        return user
