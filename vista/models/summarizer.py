"""Stage 1: seed tokens attend to a user's history and come out as its summary."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from vista.models.layers import Layer, normalize
from vista.models.mixers import CausalMixer, FullMixer, SoftmaxMixer, read_seeds
from vista.ops.activations import ACTIVATIONS, check_activations
from vista.ops.causal import scan
from vista.ops.jagged import Jagged, check_offsets, owners
from vista.ops.segments import segment

Attention = Literal["qla", "qla_causal", "softmax"]

_CHUNK = 1024
_DISTANCES = sorted({round(2 ** (step / 2)) for step in range(41)})


@dataclass(frozen=True)
class State:
    """What block-causal attention remembers of a history's first `events`; flat float32."""

    events: int
    values: Tensor


class Summarizer(nn.Module):
    def __init__(
        self,
        *,
        dim: int,
        heads: int,
        layers: int,
        seeds: int,
        attention: Attention,
        block: int,
        inner: str,
        outer: str,
        hidden: int,
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        check_activations(inner, outer)
        self.dim, self.heads, self.attention, self.block = dim, heads, attention, block
        self.inner, self.outer, self.checkpoint = inner, outer, checkpoint
        self.seeds = nn.Parameter(torch.randn(seeds, dim))
        self.layers = nn.ModuleList(
            Layer(dim, heads, hidden, normalize_attention=attention != "softmax")
            for _ in range(layers)
        )
        if attention == "qla_causal":
            half_lives = torch.logspace(14, 1, heads, base=2)
            self.log_rate = nn.Parameter((math.log(2) / half_lives).log().repeat(layers, 1))
        else:
            self.distance = nn.Parameter(0.02 * torch.randn(len(_DISTANCES) + 1, dim))

    def forward(self, history: Jagged, cuts: Jagged | None = None) -> Tensor:
        x, lengths = history.values, history.lengths
        check_offsets("history.offsets", history.offsets, x)
        if cuts is None:
            user, cut = torch.arange(len(lengths), device=x.device), lengths
        else:
            user, cut = owners(cuts.offsets, len(cuts.values)), cuts.values
            valid = cut == lengths[user]
            if self.attention == "qla_causal":
                valid |= (cut >= 0) & (cut < lengths[user]) & (cut % self.block == 0)
            if not valid.all():
                raise ValueError("A cut must be a block boundary or the history's whole length.")
        if self.attention == "qla_causal":
            mixer = CausalMixer(history, user, cut, self.block, self.heads, self.inner, self.outer)
        else:
            ends = history.offsets[1:][owners(history.offsets, len(x))]
            x = self._mark(x, ends - 1 - torch.arange(len(x), device=x.device))
            if self.attention == "qla":
                mixer = FullMixer(history, self.heads, self.inner, self.outer)
            else:
                mixer = SoftmaxMixer(history, len(self.seeds))
        seeds = self.seeds[None]
        for index, layer in enumerate(self.layers):
            args = [layer, x, seeds, index == len(self.layers) - 1]
            if self.attention == "qla_causal":
                args.append(-self.log_rate[index].exp())
            x, seeds = (
                checkpoint(mixer, *args, use_reentrant=False) if self.checkpoint else mixer(*args)
            )
        seeds = normalize(seeds)
        return seeds if cuts is None or self.attention == "qla_causal" else seeds[user]

    def _mark(self, x: Tensor, distance: Tensor) -> Tensor:
        bucket = torch.bucketize(distance, distance.new_tensor(_DISTANCES), right=True)
        return x + F.embedding(bucket, self.distance)

    @torch.no_grad()
    def stream(
        self, tokens: Callable[[int, int], Tensor], length: int, state: State | None = None
    ) -> tuple[Tensor, State | None]:
        device = self.seeds.device
        if self.attention != "qla_causal":
            return self(Jagged(tokens(0, length), torch.tensor([0, length], device=device)))[
                0
            ], None
        d = self.dim // self.heads
        psi = ACTIVATIONS[self.outer]
        shape = (len(self.layers), self.heads, d * d + 1)
        carry = (
            self.seeds.new_zeros(shape)
            if state is None
            else state.values.to(device).view(shape).clone()
        )
        start = 0 if state is None else state.events
        boundary = length - length % self.block
        step = max(_CHUNK // self.block, 1) * self.block

        def advance(a: int, b: int) -> None:
            x = tokens(a, b)
            offsets = torch.arange(0, b - a + self.block, self.block, device=device).clamp(
                max=b - a
            )
            segments = segment(offsets, b - a, self.heads)
            for index, layer in enumerate(self.layers):
                q, k, v = layer.project(x, layer.query, layer.key, layer.value)
                sizes = offsets.diff()[:, None, None].expand(-1, self.heads, 1)
                sums = torch.cat([segments.write(k, v, self.inner).flatten(2), sizes], 2)
                with torch.autocast(device.type, enabled=False):
                    totals = scan(
                        torch.cat([carry[index][None], sums]),
                        torch.arange(len(offsets), device=device),
                        -self.log_rate[index].exp(),
                    )[1:]
                carry[index] = totals[-1]
                if index < len(self.layers) - 1:
                    states = psi(totals[..., :-1] / totals[..., -1:]).unflatten(2, (d, d))
                    x = layer.finish(x, segments.read(q, states, self.inner))

        for a in range(start, boundary, step):
            advance(a, min(a + step, boundary))
        saved = State(boundary, carry.flatten().clone())
        if boundary < length:
            advance(boundary, length)
        seeds = self.seeds[None]
        for layer, total in zip(self.layers, carry, strict=True):
            states = psi(total[:, :-1] / total[:, -1:].clamp(min=1)).view(1, -1, d, d)
            seeds = layer.finish(
                seeds, read_seeds(layer.project(seeds, layer.query)[0], states, self.inner)
            )
        return normalize(seeds[0]), saved
