"""Packed memories and candidates as dense blocks, for batched matrix multiplies."""

from collections.abc import Callable

import torch
from torch import Tensor

from vista.ops import Jagged
from vista.ops.jagged import owners

_LARGEST_TILE = 512


class CandidateTiles:
    """Splits packed candidates into tiles: blocks of equal size that each belong to one example.

    An example with many candidates gets more tiles, and so does not pad the rest. Packed rows are
    `[rows, heads, width]`, and blocks `[blocks, heads, rows, width]`.
    """

    def __init__(self, candidates: Jagged, *, bounded: bool = False) -> None:
        """`bounded` avoids a device sync by allocating an upper bound of tiles, some empty."""
        counts, rows = candidates.lengths, len(candidates.values)
        examples, device = len(counts), counts.device
        self._size = min(max(-(-rows // max(examples, 1)), 1), _LARGEST_TILE)
        tiles = -(-counts // self._size)
        if bounded:
            tile = torch.arange(rows // self._size + examples, device=device)
            self.example = torch.searchsorted(tiles.cumsum(0)[:-1], tile, right=True)
        else:
            self.example = torch.repeat_interleave(tiles)
        self._one_each = not bounded and bool((tiles == 1).all())
        shift = (tiles.cumsum(0) - tiles) * self._size - candidates.offsets[:-1]
        self._slot = shift[owners(candidates.offsets, rows)] + torch.arange(rows, device=device)

    def per_tile(self, per_example: Tensor) -> Tensor:
        return per_example if self._one_each else per_example.index_select(0, self.example)

    def tiled(self, rows: Tensor) -> Tensor:
        """Packed candidates, as one block per tile."""
        slots = len(self.example) * self._size
        if slots != len(rows):
            rows = rows.new_zeros(slots, *rows.shape[1:]).index_copy(0, self._slot, rows)
        return rows.unflatten(0, (len(self.example), self._size)).transpose(1, 2)

    def untiled(self, blocks: Tensor) -> Tensor:
        rows = blocks.transpose(1, 2).flatten(0, 1)
        return rows if len(rows) == len(self._slot) else rows.index_select(0, self._slot)


class Tiles(CandidateTiles):
    """Tiles of candidates, with their examples' memories padded to one length."""

    def __init__(self, memory: Jagged, candidates: Jagged, longest: int | None = None) -> None:
        """`longest`, an upper bound on a memory's length, avoids a device sync."""
        super().__init__(candidates, bounded=bool(longest))
        lengths = memory.lengths
        most = longest or (int(lengths.max()) if len(lengths) else 1)
        slots = torch.arange(most, device=lengths.device)
        self.present = slots < lengths[:, None]
        """`[examples, longest]`: which of a padded memory's slots are real."""
        self.ragged = self.present.numel() != len(memory.values)
        self._memory = memory
        self._memory_rows = ((memory.offsets[:-1, None] + slots) * self.present).flatten()

    def padded(self, rows: Tensor) -> Tensor:
        """Packed memory, as one block per example."""
        if self.ragged:
            rows = rows.index_select(0, self._memory_rows)
        return rows.unflatten(0, self.present.shape).transpose(1, 2)

    def unpadded(self, blocks: Tensor) -> Tensor:
        rows = blocks.transpose(1, 2).flatten(0, 1)
        if not self.ragged:
            return rows
        offsets, count = self._memory.offsets, len(self._memory.values)
        owner = owners(offsets, count)
        slot = torch.arange(count, device=owner.device) - offsets[owner]
        return rows.index_select(0, owner * self.present.shape[1] + slot)


_BOUNDS = [8 << power for power in range(20)]


def by_length(
    read: Callable[[Jagged, Jagged], Tensor], memory: Jagged, candidates: Jagged
) -> Tensor:
    """`read(memory, candidates)`, called on groups whose lengths are within a factor of two.

    A few long memories then do not pad the rest.
    """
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
