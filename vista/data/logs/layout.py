"""What a log's columns mean: decided once, then kept with the workspace and its snapshots."""

from typing import Any

from pydantic import BaseModel, ConfigDict

from vista.data.schema import ITEM, Schema

_TIME_FORMATS = {
    "auto": "dates, or a count since 1970",
    "position": "a position",
    "excel": "spreadsheet days",
}


class Label(BaseModel):
    """One task's source: a column of 0 and 1, a rating, or one value of a behaviour column."""

    model_config = ConfigDict(frozen=True)

    task: str
    column: str
    kind: str = "binary"
    threshold: float | None = None
    highest: float | None = None
    """The top of the rating scale, when the threshold rests on a guess of it."""
    behaviour: str | None = None
    seen: tuple[str, ...] = ()
    """Every behaviour of the sample, when the tasks were inferred from it."""

    def describe(self) -> str:
        if self.behaviour is not None:
            return f"{self.task} ({_show(self.column)} is {self.behaviour})"
        if self.threshold is not None:
            return f"{self.task} ({_show(self.column)} >= {self.threshold:g})"
        return self.task if self.task == self.column else f"{self.task} ({_show(self.column)})"


class Layout(BaseModel):
    """Columns go by their names in the first file, or by "0", "1"... if it had none."""

    model_config = ConfigDict(frozen=True)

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

    def describe(self) -> list[str]:
        """The inferred schema, for the user to check."""
        roles = f"user: {_show(self.user)}, item: {_show(self.item)}"
        if self.time is None:
            lines = [f"{roles}, each row's own history: {_show(self.history[ITEM])}"]
        else:
            spelled = _TIME_FORMATS.get(self.time_format, self.time_format)
            lines = [f"{roles}, time: {_show(self.time)} ({spelled})"]
        tasks = ", ".join(label.describe() for label in self.labels)
        lines.append(f"tasks: {tasks or 'label (positives only; negatives are sampled)'}")
        for owner in ("item", "user", "context"):
            features = [
                f"{f.name} ({f.kind}{f', from the {owner} table' if f.joined else ''})"
                for f in self.events.features
                if f.owner == owner
            ]
            if features:
                lines.append(f"{owner} features: {', '.join(features)}")
        if source := self.events.vector_source:
            text = f"{', '.join(source[2:])}, through {source[1]}"
            lines.append(f"item vectors: {text if source[0] == 'text' else source[1]}")
        return lines


def _show(column: str) -> str:
    return f"column {column}" if column.isdecimal() else column
