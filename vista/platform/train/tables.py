"""Embedding tables in training: their interface, and plain replicated tables."""

from collections.abc import Iterator, Mapping
from typing import Any, Protocol

import torch
import torch.distributed as dist
from torch import Tensor

from vista.data.hashing import combine
from vista.platform.cluster.world import World
from vista.store.models.weights import Shard

EPSILON = 0.05
"""Adagrad's epsilon. It is large, so that a row's first small gradients barely move it."""

# Initial scales. Most rows of a large table are rare, and must start near the zero that their prior
# expects. A small table starts larger, since products of two embeddings have a saddle at zero.
_SMALL_TABLE, _SMALL_SCALE, _LARGE_SCALE = 512, 0.25, 0.01
_CHUNK = 1 << 14


class TrainableTables(Protocol):
    """Embedding tables with their optimizer.

    Every method is collective: all workers call it, with or without ids of their own.
    """

    def lookup(self, ids: Mapping[str, Tensor], learning_rate: float = 0) -> dict[str, Tensor]:
        """The rows of these distinct ids, `[ids, dim]`, detached.

        The rate is that of the update to come: FBGEMM's kernels take it at the lookup.
        """

    def update(self, gradients: Mapping[str, Tensor]) -> None:
        """One step of row-wise Adagrad on the rows last looked up, summed over the workers."""

    def fill_untrained(self) -> None:
        """Give rows that never had a gradient the unknown id's row, in place of random values."""

    def state(self) -> dict[str, Any]:
        """Weights and accumulators, which a checkpoint reads and restores in place."""

    def shards(self, *, replicas: bool = False) -> Iterator[Shard]:
        """What this worker holds, as views. Without `replicas`, each part is on just one worker."""


def initialize(
    shard: Shard, number: int, shape: tuple[int, int], seed: int, scale: float | None
) -> None:
    """Give table `number` the same first values, however it is cut into shards."""
    rows, width = shard.values.shape
    scale = scale or (_SMALL_SCALE if shape[0] <= _SMALL_TABLE else _LARGE_SCALE)
    for start in range(shard.row - shard.row % _CHUNK, shard.row + rows, _CHUNK):
        generator = torch.Generator().manual_seed(int(combine(seed, number, start)[0]))
        chunk = scale * torch.randn(_CHUNK, shape[1], generator=generator)
        low, high = max(start, shard.row), min(start + _CHUNK, shard.row + rows)
        values = chunk[low - start : high - start, shard.column : shard.column + width]
        shard.values[low - shard.row : high - shard.row].copy_(values)


class Replicated:
    """`TrainableTables` as plain tensors, with a whole copy on each worker.

    It serves small jobs and machines where TorchRec cannot load, and is the tests' reference for
    `Sharded`.
    """

    def __init__(
        self,
        rows: Mapping[str, int],
        dim: int,
        seed: int,
        device: torch.device,
        world: World,
        scale: float | None = None,
    ) -> None:
        self.world = world
        self.weights = {name: torch.empty(n, dim, device=device) for name, n in rows.items()}
        self.squares = {name: torch.zeros(n, device=device) for name, n in rows.items()}
        self.ids: Mapping[str, Tensor] = {}
        self.learning_rate = 0.0
        for number, (name, values) in enumerate(self.weights.items()):
            initialize(Shard(name, 0, 0, values), number, (len(values), dim), seed, scale)

    def lookup(self, ids: Mapping[str, Tensor], learning_rate: float = 0) -> dict[str, Tensor]:
        self.ids, self.learning_rate = ids, learning_rate
        return {name: self.weights[name].index_select(0, rows) for name, rows in ids.items()}

    def update(self, gradients: Mapping[str, Tensor]) -> None:
        for name, local in gradients.items():
            ids, gradient = self._summed(self.ids[name], local)
            squares = self.squares[name][ids] + gradient.square().mean(1)
            self.squares[name][ids] = squares
            step = gradient * (-self.learning_rate / (squares.sqrt() + EPSILON))[:, None]
            self.weights[name].index_add_(0, ids, step)

    def fill_untrained(self) -> None:
        for name, values in self.weights.items():
            values[self.squares[name] == 0] = values[0].clone()

    def state(self) -> dict[str, Any]:
        return {"weights": self.weights, "squares": self.squares}

    def shards(self, *, replicas: bool = False) -> Iterator[Shard]:
        for name, values in self.weights.items() if self.world.leads or replicas else ():
            yield Shard(name, 0, 0, values, self.squares[name])

    def _summed(self, ids: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        if self.world.size == 1:
            return ids, gradient
        most = ids.new_tensor(len(ids))
        dist.all_reduce(most, dist.ReduceOp.MAX)
        # Padding is a zero gradient for row 0.
        padded = ids.new_zeros(self.world.size, int(most))
        dist.all_gather(list(padded), torch.cat([ids, padded[0, len(ids) :]]))
        distinct = padded.unique()
        total = gradient.new_zeros(len(distinct), gradient.shape[1])
        total[torch.searchsorted(distinct, ids)] = gradient
        return distinct, self.world.sum(total)
