"""What a workspace's events hold, whatever files they came from.

Readers hand over Arrow tables with these columns:

    user_id, item_id      strings, plain or dictionary-encoded
    time                  int64: microseconds since 1970 (UTC), or a position
    label:<task>          as the task's kind stores it: int8, 0 or 1, for a binary one
    action                only with behaviours: int8, 0 if the row is an impression
    <feature>.column      a string, a list of strings or a float32, by its kind; null if missing
    history:<column>      only with `own_history`: lists, oldest first, of `item_id` and of any
                          categorical item features
"""

from typing import Literal

import numpy as np
from pydantic import BaseModel

from vista.data.columns import Array, Columns
from vista.data.tasks import Tasks
from vista.data.tasks.kinds import KINDS
from vista.data.tasks.scale import Scale
from vista.models.inputs import Inputs

USER = "user_id"
ITEM = "item_id"
TIME = "time"
ACTION = "action"
APPEND = "append"
"""Stored with each labelled row: the number of its source, which rises with each file that is read.

Up to format 2, all the files of one `prepare` shared a number.
"""

Kind = Literal["categorical", "multi", "numeric"]
Owner = Literal["item", "context", "user"]


def label_column(task: str) -> str:
    return f"label:{task}"


def history_column(column: str) -> str:
    return f"history:{column}"


class Feature(BaseModel, frozen=True):
    name: str
    kind: Kind
    owner: Owner
    joined: bool = False
    """Whether it comes from the item or user table, and not from the log's own rows."""
    width: int | None = None
    """The model reads this many of a multi-valued cell's values. Filters go by all of them."""

    @property
    def column(self) -> str:
        return f"feature:{self.name}"


class Schema(BaseModel, frozen=True):
    tasks: tuple[str, ...]
    task_kinds: tuple[str, ...] = ()
    """One for each task. Empty means that all are binary."""
    scales: tuple[Scale | None, ...] = ()
    """One for each task, if any is numeric."""
    actions: bool = False
    """Whether each row says if it is an impression or an action."""
    features: tuple[Feature, ...] = ()
    positives_only: bool = False
    """The log has no labels: every event is a positive of its one task, `label`."""
    vector_source: tuple[str, ...] = ()
    """What the items' given vectors are made from, if they have any."""
    clock: bool = True
    """Whether time is a clock's, and not a plain position."""
    own_history: bool = False
    """Each row is a labelled candidate that brings its own history, as in FuxiCTR."""

    def features_of(self, *owners: Owner) -> list[Feature]:
        return [feature for feature in self.features if feature.owner in owners]

    @property
    def typed_tasks(self) -> Tasks:
        kinds = self.task_kinds or ["binary"] * len(self.tasks)
        scales = ([each] if each else [] for each in self.scales or [None] * len(kinds))
        return Tasks(self.tasks, tuple(KINDS[k](*s) for k, s in zip(kinds, scales, strict=True)))

    def constant_labels(self, value: int, rows: int) -> Columns:
        pairs = zip(self.label_columns, self.typed_tasks.kinds, strict=True)
        return {name: np.full(rows, value, kind.dtype) for name, kind in pairs}

    def strengths(self, events: Columns) -> Array:
        """`[events, tasks]`: each label, from 0 to 1. They are booleans if all tasks are binary."""
        pairs = zip(self.typed_tasks.kinds, self.label_columns, strict=True)
        return np.stack([kind.strength(events[name]) for kind, name in pairs], 1)

    @property
    def label_columns(self) -> list[str]:
        return [label_column(task) for task in self.tasks]

    @property
    def inputs(self) -> Inputs:
        def columns(*owners: Owner, numeric: bool) -> tuple[str, ...]:
            features = self.features_of(*owners)
            return tuple(f.column for f in features if (f.kind == "numeric") == numeric)

        return Inputs(
            item_ids=(ITEM, *columns("item", numeric=False)),
            labels=tuple(self.label_columns),
            strengths={
                name: kind.strength
                for name, kind in zip(self.label_columns, self.typed_tasks.kinds, strict=True)
            },
            item_vectors=bool(self.vector_source),
            item_numbers=columns("item", numeric=True),
            context_ids=columns("context", "user", numeric=False),
            context_numbers=columns("context", "user", numeric=True),
        )
