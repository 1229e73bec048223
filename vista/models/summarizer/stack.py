"""What the attention modes share: seeds, layers, chunk size and precision."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from vista.config.model import ModelConfig
from vista.models.layers import Layer, stacked
from vista.ops.activations import ACTIVATIONS
from vista.ops.jagged import Jagged

Tokens = Callable[[int, int], Tensor]
T = TypeVar("T")

# Activations per chunk. A CPU's should stay in cache; a GPU's only have to fit in memory.
CPU_CHUNK = 2**20
GPU_CHUNK = 2**26


@dataclass(frozen=True)
class StreamState:
    """Block-causal attention's state after a history's first `events`, as flat float32."""

    events: int
    values: Tensor


class Stack(nn.Module, ABC):
    """The base class of stage 1's layers, with a subclass for each kind of attention.

    `Summarizer` checks the arguments, and normalizes the seeds that come out.
    """

    def __init__(self, config: ModelConfig, checkpoint: bool) -> None:
        super().__init__()
        self.config, self.checkpoint, self.head_dim = config, checkpoint, config.dim // config.heads
        self.inner, self.outer = config.inner_activation, config.outer_activation
        self.seeds = nn.Parameter(torch.randn(config.seeds, config.dim))
        linear = config.attention != "softmax"
        self.layers: Any = stacked(config, config.summarizer_layers, linear=linear)

    @abstractmethod
    def forward(self, history: Jagged, user: Tensor, cut: Tensor) -> Tensor:
        """The seeds after the first `cut[i]` events of `user[i]`, `[cuts, seeds, dim]`."""

    @abstractmethod
    def stream(
        self, tokens: Tokens, length: int, state: StreamState | None
    ) -> tuple[Tensor, StreamState | None]:
        """The seeds after one history, `[seeds, dim]`, and the state to resume from."""

    @property
    def chunk_rows(self) -> int:
        return max((CPU_CHUNK if self.seeds.is_cpu else GPU_CHUNK) // self.config.dim, 1)

    def cast(self, x: Tensor) -> Tensor:
        """Convert to autocast's dtype once, or every residual sum would convert there and back."""
        device = x.device.type
        autocast = torch.is_autocast_enabled(device)
        return x.to(torch.get_autocast_dtype(device) if autocast else self.seeds.dtype)

    def run(self, step: Callable[..., T], *args: object) -> T:
        """Call `step`; with checkpointing, keep only its arguments for the backward pass."""
        if self.checkpoint and torch.is_grad_enabled():
            return checkpoint(step, *args, use_reentrant=False)
        return step(*args)

    def attend(self, layer: Layer, seeds: Tensor, states: Tensor) -> Tensor:
        """Run one layer for the seeds, `[users or 1, seeds, dim]`.

        They attend through the history's `states`, `[heads, users, head_dim, head_dim]`.
        """
        (q,) = layer.project(seeds, layer.query)
        q = ACTIVATIONS[self.inner](q).permute(2, 0, 1, 3)
        return layer.finish(seeds, (q @ states).permute(1, 2, 0, 3))
