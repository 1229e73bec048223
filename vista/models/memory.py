"""What stage 2 knows of some users, and how packed rows become the dense blocks that it reads."""

from typing import NamedTuple

from torch import Tensor


class Memory(NamedTuple):
    """Each example's summary and last events. Row 0 of the packed tensors is padding."""

    summary: Tensor
    """`[examples, seeds, dim]`."""
    pooled: Tensor
    """`[examples, tokens, dim]`: the rest of the summary, which `Factors` made."""
    items: Tensor
    events: Tensor
    labels: Tensor
    """The packed events' items, `[events, dim]`, their tokens, and their labels."""
    recent: Tensor
    """`[examples, slots]` packed rows: any padding, and then the events from the oldest."""


class Asked(NamedTuple):
    """Requests, with all but their candidates."""

    memory: Memory
    example: Tensor
    """`[requests]`, rising: whose memory each reads."""
    context: Tensor
    """`[requests, dim]`, from `Tokens.context`."""
    vectors: Tensor | None = None
    """What `Vista.vectors` gave for them, if a search has asked for it already."""


class Queries(NamedTuple):
    """Requests to the retriever, in tiles that share an example and a run of its events."""

    example: Tensor
    """`[tiles]`."""
    rows: Tensor
    """`[tiles, slots]`: the packed events that a tile's queries may read."""
    members: Tensor
    """`[tiles, size]`: its queries, of which some may repeat as padding."""
    place: Tensor
    """`[queries]`: where each is among the flattened `members`."""
    last: Tensor
    """`[queries]`: the last packed event that each reads; 0 for none."""
