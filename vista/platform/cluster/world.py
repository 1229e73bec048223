"""The workers of one run. Alone, with no process group, every collective is a no-op."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch.distributed as dist
from torch import Tensor

from vista.data.examples import Examples, share_of
from vista.data.signals import Signals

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

    def share(self, examples: Examples, signals: Signals) -> Examples:
        """This worker's passes, with the tokens to compute balanced over the workers."""
        per_example = np.diff(examples.passes) * (signals.summary_tokens + signals.config.recent)
        cost = examples.pass_events + examples.pass_targets + per_example
        return examples.select(share_of(cost, self.rank, self.size))
