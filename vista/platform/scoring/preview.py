"""A user's last events beside their list, with titles, for a person to look at."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import BaseModel

from vista.config.data import DataConfig
from vista.data.logs.layout import Label, Layout
from vista.data.logs.splits import read_titles
from vista.data.schema import ITEM, USER
from vista.errors import VistaError
from vista.platform.scoring.requests import Query
from vista.platform.scoring.scorer import Scorer
from vista.store.snapshots.snapshot import Snapshot, first_rows

_EVENTS = 10
ITSELF = "earlier events with this item"


class Line(BaseModel):
    item_id: str
    title: str | None
    note: str
    """An event's labels, or a listed item's scores."""
    because: list[str] = []
    """The titles, or else the ids, of a listed item's reasons."""


class Preview(BaseModel):
    user_id: str
    events: int
    history: list[Line]
    """The newest first."""
    items: list[Line]
    together: list[Line]
    """What is taken with the item of the newest event."""
    snapshot_id: str
    titles_problem: str | None


@dataclass(frozen=True)
class Titles:
    """Items' titles. No snapshot stores them, so they are read from the current item table."""

    table: pa.Table | None
    problem: str | None = None
    """Why the table could not be read. Ids are shown instead."""

    @classmethod
    def read(cls, layout: Layout, config: DataConfig) -> "Titles":
        try:
            return cls(read_titles(layout, config))
        except VistaError as error:
            return cls(None, f"There are no titles, as the item table cannot be read: {error}")

    def of(self, ids: Sequence[str]) -> dict[str, str | None]:
        if self.table is None:
            return {}
        found = self.table.filter(pc.is_in(self.table[ITEM], pa.array(ids, pa.string())))
        return dict(zip(found[ITEM].to_pylist(), found["title"].to_pylist(), strict=True))


def preview(
    scorer: Scorer,
    user: str,
    query: Query,
    reply: dict[str, Any],
    titles: Titles,
    partners: Sequence[str] = (),
) -> Preview:
    """Build a user's preview from their list's `query` and its `reply`."""
    schema, recent = scorer.schema, query.entry.recent
    shown = np.flatnonzero(recent[ITEM])[::-1][:_EVENTS]
    past, listed = scorer.few_item_ids(recent[ITEM][shown]), reply["item_ids"]
    because = reply.get("because", [])
    named = titles.of([*past, *listed, *partners, *chain(*because)])
    tasks = {} if schema.positives_only else zip(schema.tasks, schema.label_columns, strict=True)
    labels = {task: recent[column][shown] for task, column in tasks}

    def lines(ids: Sequence[str], figures: dict[str, Any], form: str) -> list[Line]:
        notes = (
            ", ".join(f"{task} {float(values[at]):{form}}" for task, values in figures.items())
            for at in range(len(ids))
        )
        pairs = zip(ids, notes, strict=True)
        return [Line(item_id=item, title=named.get(item), note=note) for item, note in pairs]

    items = lines(listed, reply["scores"], ".3f")
    for line, own in zip(items, because, strict=False):
        called = named | {line.item_id: ITSELF}
        line.because = [called.get(item) or item for item in own]
    return Preview(
        user_id=user,
        events=query.entry.events,
        history=lines(past, labels, "g"),
        items=items,
        together=lines(partners, {}, ""),
        snapshot_id=scorer.snapshot_id,
        titles_problem=titles.problem,
    )


def liked(scorer: Scorer, item: Any, *, stepwise: bool) -> list[dict[str, Any]]:
    """The `recent` events that say that a user did all that the objective rewards with `item`.

    They are in the log's own columns, so they get the labels that its rows get. A `stepwise` log
    also has a row for the impression, and for each step of the funnel.
    """
    layout = scorer.layout
    weights = dict(zip(scorer.schema.tasks, scorer.objective.weights, strict=True))
    rewarded = [label for label in layout.labels if weights[label.task] > 0]
    goals = [label.behaviour for label in rewarded if label.behaviour]
    steps = [label for label in layout.labels if label.behaviour and any(map(label.holds, goals))]

    def depth(step: Label) -> int:
        return sum(other.holds(step.behaviour or "") for other in steps)

    def is_implied(step: Label) -> bool:
        return any(step.holds(goal) for goal in goals if goal != step.behaviour)

    kept = (step for step in sorted(steps, key=depth) if stepwise or not is_implied(step))
    rows: list[dict[str, Any]] = [{step.column: step.behaviour} for step in kept]
    if stepwise and (first := layout.behaviours):
        rows.insert(0, {first.column: first.impressions[0]})
    rows = rows or [{}]
    rows[-1] |= {label.column: _best(label) for label in rewarded if not label.behaviour}
    return [{ITEM: item} | row for row in rows]


def _best(label: Label) -> float:
    if label.scale:
        return label.scale.high
    return 1 if label.threshold is None else label.threshold


def some_users(snapshot: Snapshot, count: int) -> list[str]:
    return list(first_rows(snapshot.folder, count, [USER])[USER].to_pylist())
