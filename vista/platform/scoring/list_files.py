"""Lists for many users or items at once, as tables."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import torch

from vista.config.steps import Precision
from vista.data.columns import (
    Columns,
    concatenate,
    contiguous,
    is_missing,
    offsets_of,
    owners,
    take,
)
from vista.data.schema import ITEM, USER
from vista.files import Location
from vista.platform.scoring.fields import request_of
from vista.platform.scoring.lists import KEY, OUTPUTS, ListRules, user_lists, with_defaults
from vista.platform.scoring.messages import ListRequest, RecommendRequest
from vista.platform.scoring.reasons import reasons
from vista.platform.scoring.related import together, together_rules
from vista.platform.scoring.requests import objective_of
from vista.platform.scoring.rules import list_rules
from vista.platform.scoring.scorer import Scorer, open_scorer
from vista.progress import Progress
from vista.store.item_filters import ItemFilters
from vista.store.snapshots.lookup import Entry
from vista.store.versioning.workspace import Workspace

_ITEMS, _ASKED = 4096, b"asked"
_LISTS = {"rank": pa.int32(), ITEM: pa.string(), "score": pa.float32()}
Lists = tuple[int, pa.Table]
"""The number of lists that were asked for, and their rows. An empty list has no row."""


class Lister:
    """Makes users' lists from one snapshot, all under the same request fields, as Arrow tables."""

    def __init__(
        self,
        workspace: Workspace,
        snapshot: Location,
        precision: Precision,
        wanted: Mapping[str, Any],
    ) -> None:
        self.arguments = workspace, snapshot, precision, wanted
        request = request_of(RecommendRequest, dict(wanted))
        self.scorer = filtering_scorer(workspace, snapshot, precision)
        self.rules, self.warnings = list_rules(self.scorer, request)
        because = {"because": pa.list_(pa.string())} if request.explain else {}
        self.schema = pa.schema({USER: pa.string()} | _LISTS | because)
        self.objective = objective_of(self.scorer, request)

    @staticmethod
    def on_a_worker(*arguments: Any, threads: int) -> Callable[[int], pa.Table]:
        torch.set_num_threads(threads)
        return Lister(*arguments).for_bucket

    def for_rows(self, table: pa.Table) -> Lists:
        """A list for each row of a reader's table, in order."""
        users = contiguous(table[USER].cast(pa.string()))
        entries = [self.scorer.summaries.get(user) for user in users.to_pylist()]
        given = self.scorer.catalog.encode(table.drop_columns(USER))
        return len(users), self._lists(users, entries, given)

    def for_bucket(self, bucket: int) -> pa.Table:
        """A list for each user of the bucket. `counted` reads their number from the table."""
        users, tables = 0, [self.schema.empty_table()]
        for rows in self.scorer.snapshot.summaries(bucket):
            # A row with nothing in it is what is left of a user whose events were taken out.
            kept = np.any([rows.events > 0, *(~is_missing(v) for v in rows.profiles.values())], 0)
            entries = [Entry.of(rows, at) for at in np.flatnonzero(kept).tolist()]
            tables += [self._lists(rows.users.filter(kept), entries, {})] if entries else []
            users += len(entries)
        return (
            pa.concat_tables(tables).combine_chunks().replace_schema_metadata({_ASKED: str(users)})
        )

    def _lists(self, users: pa.Array, entries: Sequence[Entry], given: Columns) -> pa.Table:
        scorer, objective = self.scorer, self.objective
        requests = with_defaults(scorer, entries, given)
        lists = list(user_lists(scorer, entries, requests, self.rules, objective))
        rows, columns = _flattened(scorer, users, lists, self.rules)
        columns.append(objective.values(rows[OUTPUTS]).astype(np.float32))
        if self.rules.explain:
            because = [
                each
                for at, (entry, listed) in enumerate(zip(entries, lists, strict=True))
                for each in reasons(
                    scorer, entry, take(requests, slice(at, at + 1)), listed, objective
                )
            ]
            columns.append(pa.array(because, self.schema.field("because").type))
        return pa.table(columns, names=self.schema.names).cast(self.schema)


def counted(table: pa.Table) -> Lists:
    return int(table.schema.metadata[_ASKED]), table.replace_schema_metadata()


class TogetherLister:
    """Makes a list for each item that has events, of the items that co-occur with it."""

    schema = pa.schema({"with_item_id": pa.string()} | _LISTS)

    def __init__(self, scorer: Scorer, wanted: Mapping[str, Any]) -> None:
        self.scorer = scorer
        self.rules, self.warnings = together_rules(scorer, request_of(ListRequest, dict(wanted)))

    def tables(self, progress: Progress) -> Iterator[Lists]:
        scorer, items = self.scorer, np.flatnonzero(self.scorer.catalog.popularity[1:]) + 1
        with progress.bar("Recommending", len(items)) as advance:
            for start in range(0, len(items), _ITEMS):
                part = items[start : start + _ITEMS]
                lists = [together(scorer, item, self.rules) for item in part[:, None]]
                rows, columns = _flattened(scorer, scorer.item_ids(part), lists, self.rules)
                columns.append(rows[KEY].astype(np.float32))
                yield len(part), pa.table(columns, names=self.schema.names).cast(self.schema)
                advance(start + len(part), "")


def filtering_scorer(workspace: Workspace, snapshot: Location, precision: Precision) -> Scorer:
    scorer = open_scorer(workspace, snapshot, precision)
    scorer.use_filters(ItemFilters.read(workspace))
    return scorer


def _flattened(
    scorer: Scorer, whose: pa.Array, lists: Sequence[Columns], rules: ListRules
) -> tuple[Columns, list[Any]]:
    """Concatenate the lists. Returns their rows, and the columns of owner, rank and item id."""
    rows, offsets = concatenate(lists), offsets_of([len(each[ITEM]) for each in lists])
    owner = owners(offsets)
    rank = np.arange(len(owner)) - offsets[owner] + rules.offset + 1
    return rows, [whose.take(owner), rank, scorer.item_ids(rows[ITEM])]
