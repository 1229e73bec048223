"""The inputs of stage 2. An example is one user at one point of their history."""

from typing import NamedTuple

from torch import Tensor


class Memory(NamedTuple):
    """What candidates attend to: each example's summary and recent events.

    Row 0 of the packed tensors is padding.
    """

    summary: Tensor
    """`[examples, seeds, dim]`."""
    pooled: Tensor
    """`[examples, tokens, dim]`: the summary's pooled tokens, from `Factors`."""
    items: Tensor
    events: Tensor
    labels: Tensor
    """With `items` and `events`, a row for each event: its item's token, its own, its labels."""
    recent: Tensor
    """`[examples, slots]`: indices of each example's packed events, oldest first, left-padded."""


class Asked(NamedTuple):
    """A batch of requests to stage 2, without their candidates."""

    memory: Memory
    example: Tensor
    """`[requests]`, sorted: the example in `memory` that each reads."""
    context: Tensor
    """`[requests, dim]`, from `Tokens.context`."""
    vectors: Tensor | None = None
    """The result of `Vista.vectors`, if retrieval has computed it already."""


class Queries(NamedTuple):
    """The retriever's queries, grouped in tiles: dense blocks that attend to the same events."""

    example: Tensor
    """`[tiles]`: the example that each tile belongs to."""
    rows: Tensor
    """`[tiles, slots]`: the packed events that a tile's queries may read."""
    members: Tensor
    """`[tiles, size]`: each tile's queries, padded with repeats."""
    place: Tensor
    """`[queries]`: each query's index in the flattened `members`."""
    last: Tensor
    """`[queries]`: the last packed event that each reads; 0 for none."""
