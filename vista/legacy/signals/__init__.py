"""A model's signals, together. `base.Signal` says what one is."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vista.config.model import ModelConfig
from vista.data.columns import Array, Columns
from vista.data.schema import ITEM, TIME, Schema
from vista.legacy.signals.base import Candidates, ItemTable, Signal, Span, Workers
from vista.legacy.signals.counts import Counts
from vista.legacy.signals.trends import Trends
from vista.legacy.signals.user_state import State, UserState
from vista.models import inputs
from vista.models.inputs import GAP

Features = Callable[[Columns, Array, Array, Array | float], Array]
"""From candidates, the range of events that each sees, and draws of the tables' lag."""


@dataclass(frozen=True)
class Inputs(inputs.Inputs):
    poolings: Mapping[str, Callable[[], Any]] = field(default_factory=dict)
    """Builds the module of each signal that adds tokens to the summary."""
    item_statistics: tuple[int, ...] = ()
    """Which of the statistics depend on the item alone."""


class PooledTokens(Signal):
    """Three tokens that a factorization model pools from the whole history."""

    name, tokens = "factors", 3

    @property
    def enabled(self) -> bool:
        return bool(self.config.factors)

    def pooling(self) -> Any:
        from vista.models.ranker.factors import Factors

        return Factors(self.config.dim, len(self.schema.tasks))


SIGNALS: list[type[Signal]] = [Counts, Trends, PooledTokens]
"""Stored weights depend on this order, so new ones go last."""


class Signals:
    def __init__(
        self,
        schema: Schema,
        config: ModelConfig,
        span: Span | None = None,
        *,
        compact: bool = False,
    ) -> None:
        """`compact` lets a snapshot keep a user's `state` in place of all but the recent events."""
        self.schema, self.config = schema, config
        self.all = [each for kind in SIGNALS if (each := kind(schema, config, span)).enabled]
        self.with_tables = [each for each in self.all if each.keeps_table]
        self.trends = next((each for each in self.all if isinstance(each, Trends)), None)
        self.seen_events = config.seen_events * (config.retrieves and not config.source)
        self.kept_events = max(
            [config.recent, self.seen_events, *(each.kept_events for each in self.all)]
        )
        own = (name for each in self.all for name in each.kept_columns)
        self.kept_columns = list(dict.fromkeys([*schema.inputs.event, *own, TIME]))
        self.state = None
        reads_events = any(each.kept_events for each in self.all if not isinstance(each, Counts))
        if compact and self.kept_events and not reads_events:
            self.state = UserState(Counts(schema, config, span), self.seen_events)
            self.kept_events = config.recent
            self.kept_columns = [ITEM, *schema.label_columns, GAP, TIME]
        pooled = sum(each.tokens for each in self.all) * config.summarizes
        self.summary_tokens = config.seed_tokens + pooled

    def inputs(self, cached: int = 0, vector_width: int = 0) -> Inputs:
        of_items = [at < each.table_width for each in self.all for at in range(each.width)]
        return replace(
            Inputs(**vars(self.schema.inputs)),
            positives_only=self.schema.positives_only,
            item_statistics=tuple(np.flatnonzero(of_items).tolist()),
            statistics=sum(each.width for each in self.all),
            poolings={each.name: each.pooling for each in self.all if each.tokens},
            summary_tokens=self.summary_tokens,
            cached=cached,
            vector_width=vector_width,
        )

    def collect(self, events: Columns, newest: int) -> dict[str, Any]:
        return {each.name: each.collect(events, newest) for each in self.with_tables}

    def replay(
        self, parts: Callable[[], Iterable[Columns]], rows: int, since: int, workers: Workers
    ) -> dict[str, ItemTable]:
        return {each.name: each.replay(parts(), rows, since, workers) for each in self.with_tables}

    def item_rows(self, tables: Mapping[str, ItemTable], items: Array, times: Array) -> Array:
        """All the tables' numbers, `[times, items, width]`."""
        parts = [tables[each.name].rows(items, times[:, None]) for each in self.with_tables]
        return np.concatenate([np.empty((len(times), len(items), 0), np.float32), *parts], 2)

    def popularity(self, tables: Mapping[str, ItemTable], events: Array, time: int) -> Array:
        """For each item row, how popular it is at this time or, without trends, over the log."""
        if self.trends is None:
            return events.astype(np.float32)
        rows = tables[Trends.name].rows(np.arange(len(events)), np.array([time]))
        return self.trends.popularity(rows)

    def over(self, events: Columns, tables: Mapping[str, ItemTable]) -> Features:
        """Index these events once, for any number of candidates."""
        indexed = [(each, each.index(events)) for each in self.all if each.width]

        def features(columns: Columns, start: Array, stop: Array, draws: Array | float) -> Array:
            parts = [np.empty((len(start), 0), np.float32)]
            for signal, index in indexed:
                own = np.maximum(start, stop - signal.kept_events)
                parts.append(
                    signal.features(index, _asked(signal, tables, columns, own, stop, draws))
                )
            return np.concatenate(parts, 1)

        return features

    def of_state(
        self, state: State, last_time: int, tables: Mapping[str, ItemTable], columns: Columns
    ) -> Array:
        """The same features, for the candidates of one user who has a `state`."""
        none = np.zeros(len(columns[ITEM]), np.int64)
        parts = [
            self.state.features(state, last_time, columns)
            if self.state and isinstance(each, Counts)
            else each.features(None, _asked(each, tables, columns, none, none, 0))
            for each in self.all
            if each.width
        ]
        return np.concatenate([np.empty((len(none), 0), np.float32), *parts], 1)


def _asked(
    signal: Signal,
    tables: Mapping[str, ItemTable],
    columns: Columns,
    start: Array,
    stop: Array,
    draws: Array | float,
) -> Candidates:
    if not signal.keeps_table:
        return Candidates(columns, start, stop, None, None)
    found = tables[signal.name].rows_and_ages(columns[ITEM], columns[TIME], draws)
    return Candidates(columns, start, stop, *found)
