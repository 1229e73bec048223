"""The names of the columns that a model reads."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

# The model's time inputs. None depends on when a summary is made.
GAP = "gap"
"""Seconds (or positions) since the user's previous event; -1 when there is none."""
DEPTH = "depth"
"""For a candidate, the length of the user's history before it."""
WEEK = "week"
"""How far through the week a time is, from 0 to 1."""
VECTOR = "vector"
"""An item's row among the pretrained vectors, from text or a file. Row 0 is for no vector."""
TOKEN = "token"
"""An item's id and features, already embedded. Rows that have it need none of those columns."""
EMBEDDED = "embedded"
"""The sum of a request's ids' embeddings. Requests that have it need no ids, and no tables."""
STATISTICS = "statistics"
"""For a candidate, the numbers from the decayed sums."""


@dataclass(frozen=True)
class Inputs:
    """The columns and the widths that a model is built for.

    Each id column has an embedding table of the same name.
    """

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
    """With `statistics` and `pairs`: how many numbers the heads get from the decayed sums."""
    positives_only: bool = False
    summary_tokens: int = 0
    cached: int = 0
    """The width of summaries that come from another model; 0 if this one makes its own."""
    strengths: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict, compare=False)
    """For each label, a function that maps it to between 0 and 1. Without one, it is unchanged."""

    @property
    def tables(self) -> tuple[str, ...]:
        return self.item_ids + self.context_ids

    @property
    def looked_up(self) -> tuple[str, ...]:
        """The learned embedding tables, and the table of pretrained vectors if there is one."""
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
