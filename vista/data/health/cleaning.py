"""How stored histories are read: without strays and retries, and with huge labels bounded.

Storage keeps every event, so a changed setting, or a clock that catches up, brings them back.
"""

from dataclasses import replace

import numpy as np
from pydantic import BaseModel

from vista.data.columns import Array, owners
from vista.data.health.duplicates import repeat_gaps
from vista.data.histories import Histories, Packed
from vista.data.schema import TIME, Schema

_FAR = 1 << 62


class Cleaning(BaseModel, frozen=True):
    earliest: int = -_FAR
    latest: int = _FAR
    merge_within: int | None = None
    bounds_labels: bool = False
    outsized: tuple[int, ...] = ()
    """The hashes of users who get a summary, and have no say in anything that others get."""

    def __call__(self, histories: Histories, schema: Schema) -> Histories:
        events, time = histories.events, histories.events.columns[TIME]
        events = events.where((time >= self.earliest) & (time <= self.latest))
        if self.merge_within is not None:
            gaps = repeat_gaps(owners(events.offsets), events.columns, schema)
            events = events.where((gaps < 0) | (gaps > self.merge_within))
        if self.bounds_labels and histories.rows:
            return replace(histories, rows=_bounded(histories.rows, schema))
        return replace(histories, events=_bounded(events, schema) if self.bounds_labels else events)

    def only_extends(self, before: "Cleaning") -> bool:
        """Whether it reads the stored events as that did, but for some from ahead of the clock."""
        return self.latest >= before.latest and self == before.model_copy(
            update={"latest": self.latest}
        )

    def has_a_say(self, histories: Histories) -> Array:
        """For each user."""
        if not self.outsized:
            return np.ones(len(histories), bool)
        return ~np.isin(histories.keys, np.array(self.outsized, np.uint64))

    def of_those_with_a_say(self, histories: Histories) -> Histories:
        kept = self.has_a_say(histories)
        return histories if kept.all() else histories.select(np.flatnonzero(kept))


def _bounded(events: Packed, schema: Schema) -> Packed:
    pairs = zip(schema.label_columns, schema.typed_tasks.kinds, strict=True)
    labels = {name: kind.bounded(events.columns[name]) for name, kind in pairs}
    return Packed(events.columns | labels, events.offsets)
