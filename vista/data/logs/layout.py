"""What a log's columns mean: decided once, then kept with the workspace and its snapshots."""

from typing import Any

from pydantic import BaseModel, Field

from vista.data.behaviours import implies, kind_of
from vista.data.schema import ITEM, Schema
from vista.data.tasks.scale import Scale

_TIME_FORMATS = {
    "auto": "dates, or a count since 1970",
    "position": "a position",
    "excel": "spreadsheet days",
}
MARKS = "label"
"""The column that the marks of `ItemLists.marked` become."""


class ItemLists(BaseModel, frozen=True):
    """How a row lists several items, each of which is an event."""

    column: str
    separator: str | None
    """Unset for real lists, and for printed ones."""
    marked: bool
    """Whether each id ends in `-1` or `-0` for its label, as in MIND."""
    parallel: tuple[str, ...]
    """Columns with a value for each item."""
    subsets: tuple[str, ...]
    """Columns that list some of the items, such as those clicked. They become 0 and 1."""


class Orders(BaseModel, frozen=True):
    """How rows make up orders, of which only the first line fills some columns."""

    key: str
    columns: tuple[str, ...]


class Label(BaseModel, frozen=True):
    """One task's source: a column of 0 and 1 or of numbers, or one value of a behaviour column."""

    task: str
    column: str
    kind: str = "binary"
    threshold: float | None = None
    highest: float | None = None
    """The top of the rating scale, when the threshold rests on a guess of it."""
    behaviour: str | None = None
    seen: tuple[str, ...] = ()
    """Every behaviour of the sample, when the tasks were inferred from it."""
    deeper: tuple[str, ...] = ()
    """Behaviours that imply this one."""
    ordered: bool = False
    """Whether those do too whose names say so."""
    impressions: tuple[str, ...] = ()
    """The behaviours that are no action."""
    scale: Scale | None = None

    def by_own_name(self) -> "Label":
        """For a file or a request that gives the task's labels themselves."""
        return Label(task=self.task, column=self.task, kind=self.kind, scale=self.scale)

    def holds(self, behaviour: str) -> bool:
        """Whether a row with this behaviour is a positive."""
        implied = self.ordered and implies(kind_of(behaviour), kind_of(self.behaviour or ""))
        return implied or behaviour == self.behaviour or behaviour in self.deeper

    def describe(self) -> str:
        if self.behaviour is not None:
            values = filter(self.holds, dict.fromkeys((self.behaviour, *self.deeper, *self.seen)))
            return f"{self.task} ({_show(self.column)} is {' or '.join(values)})"
        if self.scale:
            return f"{self.task} (a number, from {self.scale.low:g} to {self.scale.high:g})"
        if self.threshold is not None:
            return f"{self.task} ({_show(self.column)} >= {self.threshold:g})"
        return self.task if self.task == self.column else f"{self.task} ({_show(self.column)})"


class Layout(BaseModel, frozen=True):
    """Columns go by their names in the first file, or by "0", "1"... if it had none."""

    events: Schema
    user: str
    item: str
    time: str | None
    time_format: str
    labels: tuple[Label, ...]
    features: dict[str, str]
    """Each feature's column, in the log or in its owner's table."""
    separators: dict[str, str]
    """What joins the values of each multi-valued feature."""
    history: dict[str, str]
    """For `item_id` and canonical feature columns, the column that holds the row's own history."""
    history_separator: str
    width: int | None
    """The number of columns, if the log's have no names."""
    settings: dict[str, Any]
    """The settings that all this was inferred under."""
    item_lists: ItemLists | None = None
    orders: Orders | None = None
    above_zero: tuple[str, ...] = ()
    window: int = 0
    """How long after an impression an action is credited to it."""
    whole_decimals: bool = False
    """Whether an id of a decimal type drops all of a zero fraction. In format 1 some kept it."""
    unused: tuple[str, ...] = Field(default=(), exclude=True)
    doubts: tuple[str, ...] = Field(default=(), exclude=True)
    """These two are of the files just looked at."""

    @property
    def behaviours(self) -> Label | None:
        """A label that says which rows are impressions, if actions are told from those."""
        return next((label for label in self.labels if label.impressions), None)

    def describe(self) -> list[str]:
        """The inferred schema, for the user to check."""
        roles = f"user: {_show(self.user)}, item: {_show(self.item)}"
        if self.events.own_history:
            lines = [f"{roles}, each row's own history: {_show(self.history[ITEM])}"]
        elif self.time is None:
            lines = [f"{roles}, no time: each user's rows are read in their order"]
        else:
            spelled = _TIME_FORMATS.get(self.time_format, self.time_format)
            lines = [f"{roles}, time: {_show(self.time)} ({spelled})"]
        if self.item_lists:
            marks = ", and its -1 or -0 is the label" * self.item_lists.marked
            lines.append(f"each item that a row lists is an event{marks}")
        if self.orders:
            filled, key = ", ".join(map(_show, self.orders.columns)), _show(self.orders.key)
            lines.append(f"filled in from the first line of each {key}: {filled}")
        if self.above_zero:
            lines.append(
                f"left out: rows with 0 or less in {', '.join(map(_show, self.above_zero))}"
            )
        tasks = ", ".join(label.describe() for label in self.labels)
        lines.append(f"tasks: {tasks or 'label (positives only; negatives are sampled)'}")
        if self.behaviours:
            lines.append(f"impressions: {', '.join(self.behaviours.impressions)}")
        for owner in ("item", "user", "context"):
            features = [
                f"{f.name} ({f.kind}{f', the first {f.width} values' * bool(f.width)}"
                f"{f', from the {owner} table' * f.joined})"
                for f in self.events.features
                if f.owner == owner
            ]
            if features:
                lines.append(f"{owner} features: {', '.join(features)}")
        if source := self.events.vector_source:
            text = f"{', '.join(source[2:])}, through {source[1]}"
            lines.append(f"item vectors: {text if source[0] == 'text' else source[1]}")
        return lines + self.describe_unused()

    def describe_unused(self) -> list[str]:
        shown = ", ".join(map(_show, self.unused[:40])) + ", ..." * (len(self.unused) > 40)
        return [f"not used: {shown}"] if shown else []


def _show(column: str) -> str:
    return f"column {column}" if column.isdecimal() else column
