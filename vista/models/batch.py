"""What the model is given."""

from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor

from vista.ops import Jagged

Tables = Mapping[str, Tensor]
"""Embeddings by id column, each `[rows, dim]`. Row 0 is the unknown id's.

They are arguments, not parameters, so the model need not know where a table lives: a trainer
passes just the rows that it fetched for the batch.
"""


@dataclass(frozen=True)
class Rows:
    """Packed columns. Sequence `i` owns rows `offsets[i]:offsets[i + 1]` of each."""

    columns: dict[str, Tensor]
    offsets: Tensor

    def between(self, start: int, stop: int) -> dict[str, Tensor]:
        return {name: values[start:stop] for name, values in self.columns.items()}


@dataclass(frozen=True)
class Windows:
    """Runs of the packed history to reconstruct, each from one example's summary."""

    example: Tensor
    start: Tensor
    length: Tensor


@dataclass(frozen=True)
class Batch:
    """An example is one cut of one history, with the recent events and candidates that follow."""

    history: Rows
    cuts: Jagged
    """Prefix lengths, grouped by history: one per example."""
    recent: Rows
    candidates: Rows
    windows: Windows
    cached: Tensor | None = None
    """Each example's summary, if another model made it."""
