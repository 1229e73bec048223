"""The names of the columns that a model reads."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

# What the model knows of time. Neither depends on when a summary is made.
GAP = "gap"
"""Seconds (or positions) since the last event seen; -1 when there is none."""
DEPTH = "depth"
"""For a candidate, the number of events seen."""
WEEK = "week"
"""How far through the week a time is, from 0 to 1."""
VECTOR = "vector"
"""An item's row among the given vectors, from text or from the user. Row 0 is for none."""
TOKEN = "token"
"""An item's id and features, already embedded. Rows that have it need none of those columns."""
EMBEDDED = "embedded"
"""The sum of a request's ids' embeddings. Requests that have it need no ids, and no tables."""
STATISTICS = "statistics"
"""For a candidate, the numbers from the decayed sums."""


@dataclass(frozen=True)
class Inputs:
    """Id columns have an embedding table of the same name."""

    item_ids: tuple[str, ...]
    labels: tuple[str, ...]
    item_numbers: tuple[str, ...] = ()
    context_ids: tuple[str, ...] = ()
    context_numbers: tuple[str, ...] = ()
    item_vectors: bool = False
    vector_width: int = 0
    calendar: bool = False
    statistics: int = 0
    pairs: int = 0
    request_statistics: int = 0
    positives_only: bool = False
    summary_tokens: int = 0
    cached: int = 0
    """The width of summaries that come from another model; 0 if this one makes its own."""
    strengths: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict, compare=False)
    """Bring a label to between 0 and 1. One with no entry is there already."""

    @property
    def tables(self) -> tuple[str, ...]:
        return self.item_ids + self.context_ids

    @property
    def looked_up(self) -> tuple[str, ...]:
        """The learned tables, and the given one."""
        return self.tables + (VECTOR,) * self.item_vectors

    @property
    def event(self) -> tuple[str, ...]:
        return (
            *self.item_ids,
            *(VECTOR,) * self.item_vectors,
            *self.item_numbers,
            *self.labels,
            GAP,
            *(WEEK,) * self.calendar,
        )

    @property
    def context(self) -> tuple[str, ...]:
        return (*self.context_ids, *self.context_numbers, GAP, DEPTH, *(WEEK,) * self.calendar)

    @property
    def item(self) -> tuple[str, ...]:
        return (*self.item_ids, *(VECTOR,) * self.item_vectors, *self.item_numbers)

    @property
    def candidate(self) -> tuple[str, ...]:
        return (*self.item, *self.context)
