"""A model over a catalogue: it finds a request's candidates, and scores them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from vista.data.catalog import Catalog
from vista.data.columns import Array, Columns, last_rows, ranges, run_starts, take, tiles_of
from vista.data.histories import Packed, row_digests
from vista.data.schema import ITEM, TIME
from vista.data.tensors import model_columns, with_past
from vista.features.candidates import best_of_each, joined, suggestions, take_turns
from vista.features.statistics import ItemTables, Statistics
from vista.features.user import States, item_counts
from vista.models import stage_two
from vista.models.inputs import GAP, STATISTICS, TOKEN, WEEK
from vista.platform.inference import Inference
from vista.platform.ranking.search import ItemSearch, Quota
from vista.platform.ranking.users import Users
from vista.store.mapped import mapped_rows
from vista.store.snapshots.index import Index
from vista.store.snapshots.snapshot import dequantize

_TOKENS = 1 << 15
"""About this many tokens of candidates and of memories go through the model at once."""
_PAIRED = 2


@dataclass(frozen=True)
class Requests:
    """A batch of requests, without their candidates."""

    users: Users
    user: Array
    """Each request's index in `users`, sorted."""
    columns: Columns
    """Their times and context."""
    listed: bool = True
    """Whether they need the list head."""
    learned: bool = True
    """Whether to run the retriever and the network. False for events that they were trained on."""
    online: bool = False
    """Whether to favour latency: the requests are few, and each has a user of its own."""
    inputs: Columns = field(default_factory=dict)
    """A cache of stage 2's inputs, which retrieval fills and ranking reuses."""


@dataclass
class Ranking:
    """Retrieves candidates and scores them, by the same code in training and in serving."""

    inference: Inference
    statistics: Statistics
    catalog: Catalog
    key: str | None = None
    """A cache key for the items' tokens. A node's processes share the tokens of one key."""
    index: Callable[[Array], Index | None] = Index.if_needed
    """Builds or loads the nearest-neighbour index, given the items' vectors."""
    compiled: Callable[[Columns, bool], Array] | None = None
    """Runs stage 2 for a single request, and for those that are `online`."""

    @cached_property
    def item_tokens(self) -> Array:
        """Each item row's token, with its features as the catalog has them."""
        rows, key = len(self.catalog.popularity), self.key and f"tokens {self.key}"
        return mapped_rows(rows, self._tokens, key)

    @cached_property
    def search(self) -> ItemSearch:
        def unit(rows: Array) -> Array:
            tokens = self.item_tokens[rows]
            return tokens / np.maximum(np.linalg.norm(tokens, axis=1, keepdims=True), 1e-12)

        vectors = mapped_rows(len(self.item_tokens), unit, self.key and f"vectors {self.key}")
        return ItemSearch(vectors, self.index(vectors))

    def queries(self, requests: Requests) -> Array:
        """`[requests, dim]`: the retriever's vectors to search by."""
        vectors = requests.inputs[stage_two.VECTORS] = self._stage_two(requests, {})
        return vectors[:, :-1, 0] + vectors[:, :-1, 1] / 2

    def candidates(
        self, tables: ItemTables, requests: Requests, excluded: Packed, wanted: Sequence[Quota]
    ) -> Array:
        """Each request's candidates from all sources: `[requests, candidates]`, padded with 0."""
        retrieved = [np.zeros((len(requests.user), each.count), np.int64) for each in wanted]
        if requests.learned:
            retrieved = self.search.several(self.queries(requests), excluded, wanted)
        users = requests.users
        others = suggestions(self.statistics, tables, users.states, users.state[requests.user])
        chosen = [
            take_turns((*others, rows), count, excluded, subset.passes)
            for rows, (count, subset, _) in zip(retrieved, wanted, strict=True)
        ]
        return joined(chosen, excluded)

    def likely_reasons(self, tables: ItemTables, states: States, items: Array) -> Array:
        """The items in one user's state that may explain each of `items`.

        They are the item itself, and those with the strongest pairs with it: `[items, any]` item
        rows, padded with 0.
        """
        state = np.zeros(1, np.int64)
        found = [items[:, None] * (item_counts(states, state, items[None]).max(0).T > 0)]
        if tables.neighbours:
            (own,), (weights,) = self.statistics.sources(states, state)
            own, weights = own[own > 0], weights[own > 0]
            each = np.tile(items, (len(own), 1))
            ties = tables.neighbours.evidence(own[:, None].copy(), weights[:, None].copy(), each)
            found.append(best_of_each(own, ties.sum(2).T, _PAIRED))
        return np.hstack(found)

    def outputs(self, tables: ItemTables, requests: Requests, items: Columns) -> Array:
        """As `Vista.forward`, for `[requests, candidates]` items with their features.

        If their features differ from the catalog's, `items` must have a `TOKEN` column.
        """
        of_requests, of_items = self._statistics(tables, requests, items)
        own = {stage_two.REQUEST_STATISTICS: of_requests, STATISTICS: of_items}
        return self._stage_two(requests, own | {stage_two.ITEMS: self._tokens_of(items)})

    def features(
        self, tables: ItemTables, requests: Requests, items: Columns
    ) -> tuple[Array, Array]:
        """The inputs of `Vista.heads` for these candidates, to train the heads on."""
        of_requests, of_items = self._statistics(tables, requests, items)
        evidence = np.zeros((*of_items.shape[:2], self.inference.model.evidence_width), np.float32)
        if requests.learned:
            evidence = self._stage_two(requests, {stage_two.ITEMS: self._tokens_of(items)})
        return of_requests, np.concatenate([evidence, of_items], 2)

    def tiled(
        self, users: Users, user: Array, rows: Columns
    ) -> Iterator[tuple[Requests, Columns, Array]]:
        """Group rows that share a user, a time and a context into requests, and batch those.

        Yields the requests, their items, and the rows' indices among the flattened items.
        """
        schema, inputs = self.catalog.schema, self.inference.model.inputs
        names = [TIME, *(feature.column for feature in schema.features_of("context"))]
        members, place = tiles_of(run_starts(user, row_digests({n: rows[n] for n in names})))
        items = {name: rows[name] for name in inputs.item}
        listed = self.statistics.scores_as_lists
        width, memory = members.shape[1], inputs.summary_tokens + self.statistics.config.recent
        size = max(_TOKENS // (width + memory), 1)
        for start in range(0, len(members), size):
            own = members[start : start + size]
            distinct, which = np.unique(user[own[:, 0]], return_inverse=True)
            columns = {name: rows[name][own[:, 0]] for name in names}
            tokens = self.inference.item_tokens(take(items, own.ravel())).reshape(*own.shape, -1)
            places = place[own[0, 0] : own[-1, -1] + 1] - start * width
            asked = Requests(users.select(distinct), which, columns, listed)
            yield asked, take(items, own) | {TOKEN: tokens}, places

    def _tokens(self, rows: Array) -> Array:
        return self.inference.item_tokens(self.catalog.describe(rows))

    def _tokens_of(self, items: Columns) -> Array:
        return items[TOKEN] if TOKEN in items else self.item_tokens.take(items[ITEM], 0)

    def _statistics(
        self, tables: ItemTables, requests: Requests, items: Columns
    ) -> tuple[Array, Array]:
        users = requests.users
        return self.statistics(
            tables,
            users.states,
            users.state[requests.user],
            requests.columns,
            items,
            requests.listed,
        )

    def _stage_two(self, requests: Requests, items: Columns) -> Array:
        users, inputs = requests.users, requests.inputs
        few = requests.online or len(requests.user) == 1
        compiled = self.compiled if few and TOKEN in users.past else None
        if not inputs:
            count, window = users.recent, self.statistics.config.recent
            width = window if compiled else min(max(count.max(), 1), window)
            inputs.update(self._inputs(requests))
            inputs[stage_two.SLOTS] = last_rows(count.cumsum(), count, width)
            inputs[stage_two.EXAMPLE] = requests.user
        return (compiled or self.inference.stage_two)(inputs | items, requests.listed)

    def _inputs(self, requests: Requests) -> Columns:
        users, user, inputs = requests.users, requests.user, self.inference.model.inputs
        stop, count, names = users.stop, users.recent, inputs.event
        if TOKEN in users.past:
            names = (TOKEN, *inputs.labels, GAP, *[WEEK] * inputs.calendar)
        read = ranges(stop - count, stop)[0] if len(stop) > 1 else slice((stop - count)[0], stop[0])
        recent = model_columns(names if self.statistics.config.recent else (), users.past, read)
        known = users.events[user], users.last_time[user], self.catalog.schema
        context = with_past(take(users.profiles, user) | requests.columns, *known)
        context = model_columns(inputs.context, self.catalog.narrowed(context), slice(None))
        given = {stage_two.RECENT + name: values for name, values in recent.items()}
        given |= {stage_two.CONTEXT + name: values for name, values in context.items()}
        return given | {stage_two.SUMMARY: dequantize(users.values, users.scale)}
