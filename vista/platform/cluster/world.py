"""The workers of one run. Alone, with no process group, every collective is a no-op."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch.distributed as dist
from torch import Tensor

from vista.data.columns import Array

Value = TypeVar("Value")


@dataclass(frozen=True)
class World:
    rank: int = 0
    size: int = 1

    @classmethod
    def current(cls) -> "World":
        return cls(dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else cls()

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def sum(self, values: Tensor) -> Tensor:
        """Sum in place over the workers. `values` must be on the worker's device."""
        if self.size > 1:
            dist.all_reduce(values)
        return values

    def gather(self, value: Value) -> list[Value]:
        """Every worker's value, on every worker."""
        values: list[Any] = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values

    def from_leader(self, make: Callable[[], Value]) -> Value:
        """What the first worker makes, on every worker."""
        box: list[Any] = [make() if self.leads else None]
        if self.size > 1:
            dist.broadcast_object_list(box, 0)
        return box[0]

    def reduce(self, value: Value, merge: Callable[[Value, Value], Value]) -> Value:
        """All workers' values merged, on every worker. In pairs, so that none holds them all."""
        for distance in (1 << level for level in range((self.size - 1).bit_length())):
            if self.rank & distance:
                dist.send_object_list([value], self.rank - distance)
                break
            if self.rank + distance < self.size:
                box: list[Any] = [None]
                dist.recv_object_list(box, self.rank + distance)
                value = merge(value, box[0])
        return self.from_leader(lambda: value)

    def padded(self, steps: list[Array]) -> list[Array]:
        """With empty steps, up to the most that any worker has. Sharded lookups need them all."""
        return steps + [np.empty(0, np.int64)] * (max(self.gather(len(steps))) - len(steps))
