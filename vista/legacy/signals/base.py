"""What a signal is: something derived from events that the ranker gets beside the summary."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict

from vista.config.model import ModelConfig
from vista.data.columns import Array, Columns
from vista.data.schema import Schema

if TYPE_CHECKING:
    from vista.models.ranker.factors import Factors

Value = TypeVar("Value")


class Workers(Protocol):
    """The workers of a run, who each read some of the users. All must make the same calls."""

    def reduce(self, value: Value, merge: Callable[[Value, Value], Value]) -> Value:
        """All workers' values merged, on every worker."""

    def gather(self, value: Value) -> list[Value]:
        """Every worker's value, on every worker."""


class Span(BaseModel):
    """The stretch of time that a model trained on."""

    model_config = ConfigDict(frozen=True)

    start: int
    end: int
    lifetime: int | None = None
    """If items are short-lived, the typical age of an event's item."""
    refresh: int | None = None
    """With `lifetime`, the time between snapshots."""
    first_negative: int | None = None
    """With `lifetime` and labels: events before this time are only history, and no examples."""


@dataclass(frozen=True)
class ItemTable:
    """A row of numbers for each item, as it stood at several times."""

    edges: Array
    """Rising times. Entry `i` knows the events strictly before `edges[i]`."""
    values: Array
    """`[edges, item rows, width]`."""
    lag: int = 0
    """In training, a row is up to this old, as a snapshot's will be."""

    def since(self, time: int, lag: int | None) -> "ItemTable":
        """For validation: frozen at `time` or, given a `lag`, going on from there."""
        first = int(self._entry(np.array(time)))
        if lag is None:
            return ItemTable(self.edges[first : first + 1], self.values[first : first + 1])
        return ItemTable(self.edges[first:], self.values[first:], lag)

    def rows(self, items: Array, time: Array) -> Array:
        return self.rows_and_ages(items, time)[0]

    def rows_and_ages(
        self, items: Array, time: Array, draws: Array | float = 0
    ) -> tuple[Array, Array]:
        """`draws`, from 0 to 1, say how much of the lag each row suffers."""
        lag = (np.asarray(draws) * self.lag).astype(np.int64) if self.lag else 0
        entry = self._entry(time - lag)
        rows = self.values[entry, items * (items < self.values.shape[1])]
        return rows, np.maximum(time - self.edges[entry], 0)

    def _entry(self, time: Array) -> Array:
        return np.maximum(self.edges.searchsorted(time, "right") - 1, 0)


@dataclass(frozen=True)
class Candidates:
    """What a signal describes. Each candidate may look at its user's events `start:stop`."""

    columns: Columns
    start: Array
    stop: Array
    table_rows: Array | None
    """Each one's row of the signal's item table."""
    table_ages: Array | None
    """How long before the candidate's time that row was made."""


@dataclass(frozen=True)
class Signal:
    """A subclass keeps any of three things in a snapshot, and overrides the methods for those.

    | It keeps                | New events come in through | The ranker gets            |
    |-------------------------|----------------------------|----------------------------|
    | each user's last events | a refresh, or `recent`     | `features`                 |
    | a row for each item     | `collect` and `merge`      | `features`                 |
    | tokens in the summary   | the module from `pooling`  | that module's added output |
    """

    name: ClassVar[str]
    keeps_table: ClassVar[bool] = False
    ages: ClassVar[bool] = False
    """Whether it has `aged`. If not, its table is made from every event at every refresh."""
    tokens: ClassVar[int] = 0

    schema: Schema
    config: ModelConfig
    span: Span | None
    """Set only where validation is by clock time, so that no row sees other users' later events."""

    @property
    def enabled(self) -> bool:
        raise NotImplementedError

    @property
    def width(self) -> int:
        """The numbers that `features` gives for each candidate."""
        return 0

    @property
    def table_width(self) -> int:
        """How many of those, from the first, are the item's row as it stands in the table."""
        return self.width * self.keeps_table

    @property
    def kept_events(self) -> int:
        return 0

    @property
    def kept_columns(self) -> Sequence[str]:
        """What it needs of those events, besides their item, item features, labels and time."""
        return ()

    def index(self, events: Columns) -> Any:
        """Whatever makes `features` quick on these events, which are many users' packed."""
        return events

    def features(self, index: Any, candidates: Candidates) -> Array:
        """float32 `[candidates, width]`, scaled to about 1."""
        raise NotImplementedError

    def collect(self, events: Columns, newest: int) -> Any:
        """Some users' part of the item table, as of the log's `newest` time."""
        raise NotImplementedError

    def aged(self, total: Any, elapsed: int) -> Any:
        """An earlier total, which must be a tuple of arrays, as a part so much later."""
        raise NotImplementedError

    def merge(self, total: Any, part: Any, rows: int) -> Any:
        """Add a part to the total, which is None at first."""
        raise NotImplementedError

    def table(self, total: Any) -> Array:
        raise NotImplementedError

    def replay(
        self, parts: Iterable[Columns], rows: int, since: int, workers: Workers
    ) -> ItemTable:
        """The table as it stood through training, and at `since`, where validation begins.

        `parts` hold only this worker's users.
        """
        raise NotImplementedError

    def pooling(self) -> "Factors":
        """The learned module that makes and reads its tokens."""
        raise NotImplementedError
