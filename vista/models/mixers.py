"""How the seeds and the history of a batch attend to each other, in each attention mode.

A mixer plans once for a batch's offsets and then serves every layer.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from vista.models.layers import Layer
from vista.ops.activations import ACTIVATIONS
from vista.ops.causal import block_at, running_means
from vista.ops.jagged import Jagged, split
from vista.ops.segments import segment


def write_seeds(k: Tensor, v: Tensor, inner: str) -> Tensor:
    """`φ(K)ᵀV` of `[users, seeds, heads, d]`, as `[users, heads, d, d]`."""
    return ACTIVATIONS[inner](k).permute(0, 2, 3, 1) @ v.transpose(1, 2)


def read_seeds(q: Tensor, states: Tensor, inner: str) -> Tensor:
    """`φ(Q)` times each user's state. Seeds that all users still share have a first size of 1."""
    return (ACTIVATIONS[inner](q).transpose(1, 2) @ states).transpose(1, 2)


class FullMixer:
    """The paper's QLA: seeds are source rows beside the history."""

    def __init__(self, history: Jagged, heads: int, inner: str, outer: str) -> None:
        self.inner, self.outer = inner, outer
        self.lengths = history.lengths
        self.users = segment(history.offsets, len(history.values), heads)

    def __call__(self, layer: Layer, x: Tensor, seeds: Tensor, last: bool) -> tuple[Tensor, Tensor]:
        k, v, *q = layer.project(x, layer.key, layer.value, *([] if last else [layer.query]))
        seed_q, seed_k, seed_v = layer.project(seeds, layer.query, layer.key, layer.value)
        sums = self.users.write(k, v, self.inner) + write_seeds(seed_k, seed_v, self.inner)
        states = ACTIVATIONS[self.outer](sums / (self.lengths + seeds.shape[1]).view(-1, 1, 1, 1))
        if not last:
            x = layer.finish(x, self.users.read(q[0], states, self.inner))
        return x, layer.finish(seeds, read_seeds(seed_q, states, self.inner))


class CausalMixer:
    """Block-causal QLA: one set of seeds per cut reads the state there, and writes nothing."""

    def __init__(
        self,
        history: Jagged,
        user: Tensor,
        cut: Tensor,
        block: int,
        heads: int,
        inner: str,
        outer: str,
    ) -> None:
        self.inner, self.outer = inner, outer
        self.blocks = split(history.offsets, len(history.values), block)
        self.segments = segment(self.blocks.offsets, len(history.values), heads)
        self.at_cut = block_at(self.blocks, block, user, cut)

    def __call__(
        self, layer: Layer, x: Tensor, seeds: Tensor, last: bool, log_decay: Tensor
    ) -> tuple[Tensor, Tensor]:
        k, v, *q = layer.project(x, layer.key, layer.value, *([] if last else [layer.query]))
        sums = self.segments.write(k, v, self.inner)
        states = ACTIVATIONS[self.outer](running_means(sums, self.blocks, log_decay))
        if not last:
            x = layer.finish(x, self.segments.read(q[0], states, self.inner))
        (seed_q,) = layer.project(seeds, layer.query)
        attended = read_seeds(seed_q, states.index_select(0, self.at_cut), self.inner)
        return x, layer.finish(seeds, attended)


class SoftmaxMixer:
    """The paper's ablation. PyTorch's fused attention takes rectangles, so users whose lengths are
    within a factor of two are padded together."""

    def __init__(self, history: Jagged, seeds: int) -> None:
        lengths, events = history.lengths, len(history.values)
        device = lengths.device
        level = (lengths + seeds).float().log2().ceil()
        self.groups: list[tuple[Tensor, Tensor | None]] = []
        self.place = lengths.new_empty(events + len(lengths) * seeds)
        self.user_place = torch.empty_like(lengths)
        slots = done = 0
        for value in level.unique().tolist():
            users = (level == value).nonzero()
            step = torch.arange(int(lengths[users].max()), device=device)
            seed_rows = events + users * seeds + torch.arange(seeds, device=device)
            rows = torch.cat([seed_rows, history.offsets[users] + step], 1)
            used = F.pad(step < lengths[users], (seeds, 0), value=True)
            rows = torch.where(used, rows, seed_rows[:, :1])
            self.groups.append((rows, None if used.all() else used[:, None, None]))
            self.place[rows[used]] = slots + used.flatten().nonzero()[:, 0]
            self.user_place[users[:, 0]] = torch.arange(done, done + len(users), device=device)
            slots, done = slots + rows.numel(), done + len(users)
        if not self.groups:
            self.groups.append((lengths.new_empty(0, seeds), None))

    def __call__(self, layer: Layer, x: Tensor, seeds: Tensor, last: bool) -> tuple[Tensor, Tensor]:
        seeds = seeds.expand(len(self.user_place), -1, -1)
        rows = torch.cat([x, seeds.flatten(0, 1)])
        k, v = layer.project(rows, layer.key, layer.value)
        (q,) = layer.project(seeds.flatten(0, 1) if last else rows, layer.query)
        outputs = []
        for index, mask in self.groups:
            asking = index[:, : seeds.shape[1]] - len(x) if last else index
            out = F.scaled_dot_product_attention(
                q[asking].transpose(1, 2), k[index].transpose(1, 2), v[index].transpose(1, 2), mask
            ).transpose(1, 2)
            outputs.append(out if last else out.flatten(0, 1))
        if last:
            return x, layer.finish(seeds, torch.cat(outputs)[self.user_place])
        attended = torch.cat(outputs)[self.place]
        return (
            layer.finish(x, attended[: len(x)]),
            layer.finish(seeds, attended[len(x) :].unflatten(0, seeds.shape[:2])),
        )
