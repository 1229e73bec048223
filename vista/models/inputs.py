"""The names of the columns that a model reads."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from vista.models.tokens import Pooling

# What the model knows of time. Neither depends on when a summary is made.
GAP = "gap"
"""Seconds (or positions) since the last event seen; -1 when there is none."""
DEPTH = "depth"
"""For a candidate, the number of events seen."""
STATISTICS = "statistics"
"""For a candidate, the `Inputs.statistics` numbers from its signals."""


@dataclass(frozen=True)
class Inputs:
    """Id columns have an embedding table of the same name."""

    item_ids: tuple[str, ...]
    labels: tuple[str, ...]
    item_numbers: tuple[str, ...] = ()
    context_ids: tuple[str, ...] = ()
    context_numbers: tuple[str, ...] = ()
    statistics: int = 0
    poolings: Mapping[str, Callable[[], "Pooling"]] = field(default_factory=dict)
    """Builds the module of each signal that adds tokens to the summary."""
    summary_tokens: int = 0
    cached: int = 0
    """The width of summaries that come from another model; 0 if this one makes its own."""

    @property
    def tables(self) -> tuple[str, ...]:
        return self.item_ids + self.context_ids

    @property
    def event(self) -> tuple[str, ...]:
        return (*self.item_ids, *self.item_numbers, *self.labels, GAP)

    @property
    def candidate(self) -> tuple[str, ...]:
        return (*self.tables, *self.item_numbers, *self.context_numbers, GAP, DEPTH)
