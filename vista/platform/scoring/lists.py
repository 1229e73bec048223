"""Lists for many users at once, as tables."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import torch

from vista.config.steps import Precision
from vista.data.columns import Array, Columns, contiguous, is_missing, offsets_of, owners, take
from vista.data.objective import Objective
from vista.data.schema import ITEM, USER
from vista.features.candidates import candidates_for
from vista.files import Location
from vista.platform.scoring.messages import RecommendRequest
from vista.platform.scoring.requests import list_rules, objective_of, request_of
from vista.platform.scoring.scorer import ListRules, Scorer, open_scorer
from vista.store.snapshots.lookup import Entry
from vista.store.versioning.workspace import Workspace

LISTS = pa.schema({USER: pa.string(), "rank": pa.int32(), ITEM: pa.string(), "score": pa.float32()})
_CANDIDATES = 1 << 14
"""About so many in one pass of the ranker."""
Lists = tuple[int, pa.Table]
"""How many users were asked for, and their lists. An empty list has no row."""


class Lister:
    def __init__(
        self,
        workspace: Workspace,
        snapshot: Location,
        precision: Precision,
        wanted: Mapping[str, Any],
    ) -> None:
        self.arguments = workspace, snapshot, precision, wanted
        request = request_of(RecommendRequest, {USER: 0, **wanted})
        self.scorer = open_scorer(workspace, snapshot, precision)
        self.rules = list_rules(self.scorer, request)
        self.objective = objective_of(self.scorer, request)

    @staticmethod
    def on_a_worker(*arguments: Any, threads: int) -> Callable[[int], Lists]:
        torch.set_num_threads(threads)
        return Lister(*arguments).for_bucket

    def for_rows(self, table: pa.Table) -> Lists:
        """A list for each row of a reader's table, in order."""
        users = contiguous(table[USER].cast(pa.string()))
        entries = [self.scorer.summaries.get(user) for user in users.to_pylist()]
        given = self.scorer.catalog.encode(table.drop_columns(USER))
        return len(users), self._lists(users, entries, given)

    def for_bucket(self, bucket: int) -> Lists:
        users, tables = 0, [LISTS.empty_table()]
        for rows in self.scorer.snapshot.summaries(bucket):
            # A row with nothing in it is what is left of a user whose events were taken out.
            kept = np.any([rows.events > 0, *(~is_missing(v) for v in rows.profiles.values())], 0)
            entries = [Entry.of(rows, at) for at in np.flatnonzero(kept).tolist()]
            tables += [self._lists(rows.users.filter(kept), entries, {})] if entries else []
            users += len(entries)
        return users, pa.concat_tables(tables)

    def _lists(self, users: pa.Array, entries: Sequence[Entry], given: Columns) -> pa.Table:
        scorer, tables = self.scorer, []
        for user, rank, items, outputs in best_items(
            scorer, entries, given, self.rules, self.objective
        ):
            values = self.objective.values(outputs).astype(np.float32)
            columns = [users.take(user), rank, scorer.item_ids(items), values]
            tables.append(pa.table(columns, names=LISTS.names).cast(LISTS))
        return pa.concat_tables(tables)


def best_items(
    scorer: Scorer, entries: Sequence[Entry], given: Columns, rules: ListRules, objective: Objective
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """In batches, each listed item's place among `entries`, rank, row and outputs."""
    size = max(_CANDIDATES // candidates_for(rules.top), 1)
    for start in range(0, len(entries), size):
        part = slice(start, start + size)
        candidates, outputs = scorer.listed(entries[part], take(given, part), rules)
        lists = [
            low + objective.best_first(outputs[low:high], rules.top, listed=True)
            for low, high in pairwise(candidates.offsets)
        ]
        best, offsets = np.concatenate(lists), offsets_of([len(each) for each in lists])
        user = owners(offsets)
        rank = np.arange(len(best)) - offsets[user] + 1
        yield start + user, rank, candidates.columns[ITEM][best], outputs[best]
