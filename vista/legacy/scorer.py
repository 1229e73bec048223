"""Scores and lists from a legacy model's snapshot."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch

from vista.data.columns import (
    Array,
    Columns,
    concatenate,
    ranges,
    take,
)
from vista.data.examples import steps
from vista.data.histories import Histories, Packed, elapsed
from vista.data.schema import ITEM, TIME
from vista.features.candidates import highest, joined, take_turns
from vista.features.pairs import summed_ties
from vista.files import Location
from vista.legacy.batches import BatchBuilder, Past, ranker_inputs
from vista.legacy.candidates import RETRIEVED, WEIGHT, best_of, seen_items
from vista.legacy.compiled import Compiled, why_not_compiled
from vista.legacy.examples import frozen_examples
from vista.legacy.inference import Inference
from vista.legacy.retriever import SCALE
from vista.legacy.signals.user_state import SEEN
from vista.legacy.stored import ModelManifest, read_item_tables
from vista.models.inputs import DEPTH, GAP, STATISTICS, TOKEN
from vista.platform.ranking.removal import Removal
from vista.platform.ranking.search import ItemSearch, Quota
from vista.platform.scoring import scorer
from vista.platform.scoring.compiled import Session, compiled_repooling
from vista.platform.scoring.scorer import read_index
from vista.store.mapped import mapped_rows
from vista.store.snapshots.lookup import Entry
from vista.store.snapshots.snapshot import dequantize, with_float_tokens

LIKELY = "likely"
"""A column of retrieved candidates: the retriever's logit."""
_TOKENS = 8192


class Scorer(scorer.Scorer):
    inference: Inference

    compiles_batches = False

    def _load(self, model: Location) -> None:
        self.signals = signals = ModelManifest.read(model).signals
        self.seen_events, self.kept_events = signals.seen_events, signals.kept_events
        self.keeps_tokens = signals.state is not None
        self.item_tables = read_item_tables(signals, self.snapshot.folder, self.manifest.checksums)
        self.not_compiled = why_not_compiled(self.inference, signals)
        if not (self.compiled or self.not_compiled):
            self.compiled = Compiled(self.inference, self.schema)

    @cached_property
    def item_tokens(self) -> Array:
        """Of each item row, with its features as the catalog has them."""
        return mapped_rows(
            len(self.catalog.popularity),
            lambda rows: self.inference.item_tokens(self.catalog.describe(rows)),
            f"tokens {self._items_key}",
        )

    @cached_property
    def search(self) -> ItemSearch:
        """Each vector ends with its item's bias."""
        key = f"vectors {self._items_key}"
        vectors = self.inference.searched_vectors(self.catalog, self.signals, self.item_tables, key)
        return ItemSearch(vectors, read_index(self.snapshot))

    @cached_property
    def _popularity(self) -> Array:
        return self.signals.popularity(self.item_tables, self.catalog.popularity, 0)

    def item_vector(self, row: int) -> Array:
        return np.append(self.search.vectors[row, :-1], np.float32(0))

    def state_after(self, entry: Entry, new: Columns) -> dict[str, Columns]:
        state = self.signals.state
        return state.added(entry.state, entry.last_time, new) if state else entry.state

    def of_own_histories(self, histories: Histories) -> Array:
        rows = np.arange(len(histories))
        examples = frozen_examples(histories, rows, self.config)
        build = BatchBuilder(histories, self.catalog, self.signals, negatives=0)
        plan = steps(examples, rows, _TOKENS, _TOKENS)
        outputs = [self.inference.score(build(examples.select(step))) for step in plan]
        return _with_likely(np.concatenate(outputs), {})

    def outputs(self, entries: Sequence[Entry], candidates: Packed) -> Array:
        """Raw `[candidates, tasks]`, for candidates with their time, item and context features."""
        past, summaries = self._users(entries)

        def of_states(columns: Columns, *_: object) -> Array:
            own = (take(columns, slice(*each)) for each in pairwise(candidates.offsets))
            return np.concatenate(list(map(self._statistics, entries, own)))

        tables = self.item_tables
        features = of_states if self.signals.state else self.signals.over(past.events, tables)
        inputs = ranker_inputs(self.signals, features, past, candidates)
        return _with_likely(self.inference.rank(summaries, *inputs), candidates.columns)

    def rank(self, entries: Sequence[Entry], candidates: Sequence[Columns]) -> Sequence[Array]:
        if not self.compiled:
            return super().rank(entries, candidates)
        return list(map(self.rank_one, entries, candidates))

    def rank_one(self, entry: Entry, candidates: Columns) -> Array:
        """As `outputs`, for one user's candidates, which share a time and a context."""
        items = candidates[ITEM]
        if not self.compiled:
            return self.outputs([entry], Packed(candidates, np.array([0, len(items)])))
        if len(items) == 0:
            return np.empty((0, len(self.schema.tasks) + 1), np.float32)
        own = {TOKEN: self.tokens_of(candidates), STATISTICS: self._statistics(entry, candidates)}
        outputs = self.compiled.rank(*self._one_user(entry, take(candidates, slice(1))), own)
        if neighbours := self.inference.neighbours:
            outputs[:, 0] += self.compiled.scale * neighbours.logits_of_one(
                entry.recent[ITEM], items
            )
        return _with_likely(outputs, candidates)

    def _one_user(self, entry: Entry, request: Columns) -> tuple[Array, Columns, Columns]:
        """The summary, the recent events, and the context of a `request` of one row."""
        summary = dequantize(entry.values.reshape(len(entry.scale), -1), entry.scale)
        gap = elapsed(request[TIME], np.array(entry.last_time), self.schema)
        known = {
            GAP: gap if entry.events else np.full(1, -1, np.float32),
            DEPTH: np.array([entry.events]),
        }
        return summary, with_float_tokens(entry.recent), entry.profile | request | known

    def _statistics(self, entry: Entry, candidates: Columns) -> Array:
        return self.signals.of_state(entry.state, entry.last_time, self.item_tables, candidates)

    def _queries(self, entries: Sequence[Entry], requests: Columns) -> Array:
        """Each ends with a 1, which takes the item's bias."""
        if self.compiled and len(entries) == 1:
            queries = self.compiled.query(*self._one_user(entries[0], requests))
        else:
            past, summaries = self._users(entries)
            context = past.context(Packed(requests, np.arange(len(entries) + 1)), self.schema)
            queries = self.inference.query(summaries, past.recent_events(self.schema), context)
        return np.pad(queries, [(0, 0), (0, 1)], constant_values=1)

    def candidates(
        self,
        entries: Sequence[Entry],
        requests: Columns,
        excluded: Packed,
        wanted: Sequence[Quota],
        online: bool,
    ) -> tuple[Packed, Array]:
        queries = self._queries(entries, requests)
        items = joined([self._chosen(entries, queries, excluded, w) for w in wanted], excluded)
        user, place = np.nonzero(items)
        columns = take(requests, user) | self.catalog.describe(items[user, place])
        columns[LIKELY] = SCALE * (self.search.vectors[items] @ queries[..., None])[user, place, 0]
        candidates = Packed(columns, user.searchsorted(np.arange(len(entries) + 1)))
        if len(entries) == 1:
            outputs = self.rank_one(entries[0], columns)
        else:
            outputs = self.outputs(entries, candidates)
        return Packed({ITEM: columns[ITEM]}, candidates.offsets), outputs

    def _chosen(
        self, entries: Sequence[Entry], queries: Array, excluded: Packed, wanted: Quota
    ) -> Array:
        count, subset, _ = wanted
        found = self.search.nearest(queries, count, excluded, subset)
        own = np.zeros((len(entries), RETRIEVED), int)
        for at, entry in enumerate(entries):
            if not (entry.known or (entry.events and self.config.recent) or subset.thinned):
                scores = self._popularity[None].astype(np.float32)
                found[at] = highest(scores, count, excluded.one(at), subset.passes)
            seen = self._seen_items(entry)
            best = best_of(np.where(subset.passes[seen[ITEM]], seen[WEIGHT], -np.inf), RETRIEVED)
            own[at, : len(best)] = seen[ITEM][best]
        return take_turns((found, own), count + RETRIEVED, excluded)

    @property
    def no_partners(self) -> str | None:
        if self.inference.neighbours is not None:
            return None
        return (
            "This model of release 0.2.0 keeps no pairs of items. Run `vista train`, and then "
            "`vista summarize`."
        )

    def partners(self, items: Array) -> tuple[Array, Array]:
        """From the model's own table, of the items that stood close in histories."""
        near = self.inference.neighbours
        assert near is not None
        pairs = ranges(*(near.offsets.take(items + end, mode="clip") for end in (0, 1)))[0]
        return summed_ties(near.items[pairs], near.strengths[pairs])

    def likely_reasons(self, entry: Entry, items: Array) -> Array:
        """Its state does not say which of the seen items were positives."""
        return (items * np.isin(items, self.seen(entry)) * self.schema.positives_only)[:, None]

    def outputs_without(
        self, entry: Entry, request: Columns, removed: Array, items: Array
    ) -> Array:
        kept, counted = self.signals.state, np.zeros((len(removed), 2 + len(self.schema.tasks)))
        states, described = [entry.state] * len(removed), self.catalog.describe(removed)
        for at in range(len(removed)) if kept else ():
            assert kept
            states[at], counted[at] = kept.without(entry.state, take(described, slice(at, at + 1)))
        removal = Removal(entry, self.schema, removed, counted)
        summaries, ones = (
            removal.summaries(self._repool, self.item_tokens),
            np.ones_like(entry.scale),
        )
        rest = zip(removal.events.tolist(), removal.last_time.tolist(), summaries, strict=True)
        entries = [
            Entry(entry.known, *own, ones, removal.recent.columns_of(at), entry.profile, states[at])
            for at, own in enumerate(rest)
        ]
        each = np.zeros(len(removed) * len(items), int)
        columns = take(request, each) | self.catalog.describe(np.tile(items, len(removed)))
        queries = self._queries(entries, take(request, each[: len(removed)]))
        columns[LIKELY] = SCALE * (queries @ self.search.vectors[items].T).ravel()
        outputs = self.outputs(entries, Packed(columns, np.arange(len(removed) + 1) * len(items)))
        return outputs.reshape(len(removed), len(items), -1)

    @cached_property
    def _repool(self) -> Session | None:
        return next(map(compiled_repooling, self.inference.model.poolings), None)

    def seen(self, entry: Entry) -> Array:
        return self._seen_items(entry)[ITEM]

    def _seen_items(self, entry: Entry) -> Columns:
        reach = self.signals.seen_events
        if reach and entry.state:
            return entry.state[SEEN]
        items = entry.recent[ITEM][max(len(entry.recent[ITEM]) - reach, 0) :]
        return seen_items(items, np.array([0, len(items)])).columns

    def _users(self, entries: Sequence[Entry]) -> tuple[Past, torch.Tensor]:
        lengths = np.array([len(entry.recent[TIME]) for entry in entries])
        stop = np.cumsum(lengths)
        past = Past(
            with_float_tokens(concatenate([entry.recent for entry in entries])),
            stop - lengths,
            stop,
            np.minimum(lengths, self.signals.config.recent),
            np.array([entry.events for entry in entries]),
            np.array([entry.last_time for entry in entries]),
            concatenate([entry.profile for entry in entries]),
        )
        scale = np.stack([entry.scale for entry in entries])
        values = np.stack([entry.values for entry in entries]).reshape(*scale.shape, -1)
        return past, torch.from_numpy(dequantize(values, scale))


def _with_likely(outputs: Array, candidates: Columns) -> Array:
    return np.column_stack([outputs, candidates.get(LIKELY, outputs[:, 0])])
