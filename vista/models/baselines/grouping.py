"""Examples of similar length are read together, so that a few long ones do not pad the rest."""

from collections.abc import Callable

import torch
from torch import Tensor

from vista.ops import Jagged

_BOUNDS = [8 << power for power in range(20)]


def by_length(
    read: Callable[[Jagged, Jagged], Tensor], memory: Jagged, candidates: Jagged
) -> Tensor:
    """`read(memory, candidates)`, called on groups whose lengths are within a factor of two."""
    groups = torch.bucketize(memory.lengths, memory.offsets.new_tensor(_BOUNDS))
    sizes = groups.unique(return_counts=True)[1].tolist()
    if len(sizes) <= 1:
        return read(memory, candidates)
    memories, _ = _regroup(memory, groups, sizes)
    asking, order = _regroup(candidates, groups, sizes)
    return torch.cat(list(map(read, memories, asking))).index_select(0, order.argsort())


def _regroup(rows: Jagged, groups: Tensor, sizes: list[int]) -> tuple[list[Jagged], Tensor]:
    """The rows of each group, and where each row came from."""
    order = groups.repeat_interleave(rows.lengths).argsort(stable=True)
    lengths = rows.lengths[groups.argsort(stable=True)].split(sizes)
    offsets = [torch.cat([part.new_zeros(1), part.cumsum(0)]) for part in lengths]
    values = rows.values.index_select(0, order).split([int(part[-1]) for part in offsets])
    return list(map(Jagged, values, offsets)), order
