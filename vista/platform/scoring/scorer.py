"""A snapshot and the model that made it, loaded as a pair, and scoring rows from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pyarrow as pa
import torch

from vista.config.steps import Precision
from vista.data import own_history
from vista.data.batches import BatchBuilder, Past, ranker_inputs
from vista.data.candidates import choose_candidates, seen_items
from vista.data.catalog import Catalog, Listed, blank
from vista.data.columns import (
    Array,
    Columns,
    concatenate,
    contiguous,
    offsets_of,
    owners,
    run_starts,
    take,
)
from vista.data.examples import budgeted, frozen_examples, steps
from vista.data.histories import Histories, Packed, elapsed
from vista.data.objective import Objective
from vista.data.schema import ITEM, TIME, USER, history_column
from vista.data.signals.user_state import SEEN
from vista.files import Location
from vista.models.inputs import DEPTH, GAP, STATISTICS, TOKEN
from vista.models.retriever import SCALE
from vista.platform.inference import Inference
from vista.platform.scoring.compiled import Compiled, why_not_compiled
from vista.platform.scoring.search import ItemSearch, Where
from vista.store.mapped import mapped_rows
from vista.store.models.manifests import ModelManifest
from vista.store.prepared.dataset import read_catalog, read_item_tables
from vista.store.snapshots.index import INDEX, Index
from vista.store.snapshots.lookup import Entry, MappedSummaries
from vista.store.snapshots.snapshot import Snapshot, dequantize, with_float_tokens
from vista.store.versioning.formats import read_verified, verify
from vista.store.versioning.workspace import Workspace

LIKELY = "likely"
"""A column of retrieved candidates: what `Objective.best_first` takes by that name."""


@dataclass(frozen=True)
class ListRules:
    top: int
    allow_seen: bool
    where: Where = ()
    excluded: Sequence[int] = ()


def why_no_lists(trained: ModelManifest, catalog: Catalog) -> str | None:
    if trained.lists is None:
        return (
            "This model makes no lists: it is from release 0.1.0, or has model.retriever_layers=0. "
            "Train again with `vista train`, and then run `vista summarize`."
        )
    if not isinstance(catalog.vocabularies[ITEM], Listed):
        return "data.hash_rows keeps no item ids to put in a list. Prepare a workspace without it."
    return None


class Scorer:
    def __init__(
        self,
        workspace: Workspace,
        snapshot: Location,
        precision: Precision,
        objective: Mapping[str, float] | None = None,
        device: str = "cpu",
        before: "Scorer | None" = None,
    ) -> None:
        """`before` is a scorer with the same settings, whose model is kept if it is this one."""
        self.snapshot, self.snapshot_id = Snapshot.open(snapshot), snapshot.name
        self.manifest = manifest = self.snapshot.manifest
        self.layout, self.schema = manifest.layout, manifest.layout.events
        self.objective = Objective.configured(self.schema, objective)
        for name, checksum in manifest.checksums.items():
            if name.startswith("catalog/"):
                verify(snapshot / name, checksum)
        self.catalog = read_catalog(self.schema, snapshot / "catalog")
        model = workspace.root / "models" / manifest.model_version
        if before and before._model_key != self._model_key:
            before = None
        self.inference: Inference = (
            before.inference
            if before
            else Inference.load(model, device, precision, catalog=self.catalog)
        )
        trained = ModelManifest.read(model)
        self.signals, self.tasks = trained.signals, self.schema.typed_tasks
        self.lists, self.no_lists = trained.lists, why_no_lists(trained, self.catalog)
        self.item_tables = read_item_tables(self.signals, snapshot, manifest.checksums)
        self.unknown = Entry.unknown(self.snapshot)
        self.not_compiled = why_not_compiled(self.inference, self.signals)
        self.compiled: Compiled | None = before.compiled if before else None
        """Answers single requests. Files of rows and of users go through PyTorch in batches."""
        if not (self.compiled or self.not_compiled):
            self.compiled = Compiled(self.inference, self.schema)

    @property
    def _model_key(self) -> tuple[str, str | None]:
        # Given vectors become part of the loaded model, and may change with any snapshot.
        return self.manifest.model_version, self.manifest.checksums.get("catalog/vectors.parquet")

    @property
    def _items_key(self) -> str:
        """Names all that the items' tokens and vectors depend on."""
        return f"{self.snapshot.folder} {self.manifest.checksums} {self.inference.compute}"

    @cached_property
    def item_tokens(self) -> Array:
        """Of each item row, with its features as the catalog has them."""
        return mapped_rows(
            len(self.catalog.popularity),
            lambda rows: self.inference.item_tokens(self.catalog.describe(rows)),
            f"tokens {self._items_key}",
        )

    def tokens_of(self, items: Columns) -> Array:
        """Where requests are compiled, items with features of their own bring a `TOKEN`."""
        if not self.compiled:
            return self.inference.item_tokens(items)
        return items[TOKEN] if TOKEN in items else self.item_tokens.take(items[ITEM], 0)

    @cached_property
    def summaries(self) -> MappedSummaries:
        """Copied to this node on first use. A server with a key-value store never asks."""
        return MappedSummaries(self.snapshot)

    @cached_property
    def search(self) -> ItemSearch:
        """Built on first use, which scoring given candidates never makes."""
        index, tables, catalog = None, self.item_tables, self.catalog
        if INDEX in self.manifest.checksums:
            content = read_verified(self.snapshot.folder / INDEX, self.manifest.checksums[INDEX])
            index = Index.from_bytes(content)
        key = f"vectors {self._items_key}"
        vectors = self.inference.searched_vectors(catalog, self.signals, tables, key)
        popularity = self.signals.popularity(tables, catalog.popularity, 0)
        return ItemSearch(catalog, vectors, popularity, index)

    def item_ids(self, rows: Array) -> pa.Array:
        vocabulary = self.catalog.vocabularies[ITEM]
        assert isinstance(vocabulary, Listed)
        return vocabulary.ids.take(rows - 1)

    def now(self, entry: Entry) -> int:
        """The time of a candidate that states none.

        The log's clock runs on from its newest event, so an old log scores as it did then.
        """
        if not self.schema.clock:
            return entry.last_time + 1
        return max(
            self.manifest.newest_time + int(self.manifest.age_seconds * 1e6), entry.last_time
        )

    def outputs(self, entries: Sequence[Entry], candidates: Packed) -> Array:
        """Raw `[candidates, tasks]`, for candidates with their time, item and context features."""
        past, summaries = self._users(entries)

        def of_states(columns: Columns, *_: object) -> Array:
            own = (take(columns, slice(*each)) for each in pairwise(candidates.offsets))
            return np.concatenate(list(map(self._statistics, entries, own)))

        tables = self.item_tables
        features = of_states if self.signals.state else self.signals.over(past.events, tables)
        inputs = ranker_inputs(self.signals, features, past, candidates)
        return self.inference.rank(summaries, *inputs)

    def rank_one(self, entry: Entry, candidates: Columns) -> Array:
        """As `outputs`, for one user's candidates, which share a time and a context."""
        items = candidates[ITEM]
        if not self.compiled:
            return self.outputs([entry], Packed(candidates, np.array([0, len(items)])))
        if len(items) == 0:
            return np.empty((0, len(self.schema.tasks)), np.float32)
        own = {TOKEN: self.tokens_of(candidates), STATISTICS: self._statistics(entry, candidates)}
        outputs = self.compiled.rank(*self._one_user(entry, take(candidates, slice(1))), own)
        if neighbours := self.inference.neighbours:
            outputs[:, 0] += self.compiled.scale * neighbours.logits_of_one(
                entry.recent[ITEM], items
            )
        return outputs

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

    def queries(self, entries: Sequence[Entry], given: Columns) -> tuple[Array, Columns]:
        """Each user's query vector, and the time and context, with any that are not `given`."""
        requests = blank(self.schema.features_of("context"), len(entries)) | given
        if TIME not in requests:
            requests[TIME] = np.array([self.now(entry) for entry in entries])
        if self.compiled and len(entries) == 1:
            return self.compiled.query(*self._one_user(entries[0], requests)), requests
        past, summaries = self._users(entries)
        context = past.context(Packed(requests, np.arange(len(entries) + 1)), self.schema)
        return self.inference.query(summaries, past.recent_events(self.schema), context), requests

    def retrieve(self, entries: Sequence[Entry], given: Columns, rules: ListRules) -> Packed:
        """Each user's candidates for a list. `given` may hold each one's time and context."""
        queries, requests = self.queries(entries, given)
        subset, chosen = self.search.subset(rules.where), []
        for query, entry in zip(queries, entries, strict=True):
            personal = entry.known or (entry.events and self.signals.config.recent)
            search = self.search.nearest(query, subset) if personal else self.search.popular(subset)
            chosen.append(
                choose_candidates(
                    search,
                    rules.top,
                    self._seen(entry),
                    allow_seen=rules.allow_seen,
                    excluded=np.array(rules.excluded, np.int64),
                    allowed=subset.passes,
                )
            )
        offsets = offsets_of([len(each) for each in chosen])
        items = self.catalog.describe(np.concatenate(chosen))
        if not self.schema.positives_only:
            vectors = self.search.vectors[items[ITEM]]
            cosines = (vectors[:, :-1] * queries[owners(offsets)]).sum(1)
            items[LIKELY] = SCALE * (cosines + vectors[:, -1])
        return Packed(take(requests, owners(offsets)) | items, offsets)

    def _seen(self, entry: Entry) -> Columns:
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


_TOKENS = 8192


def score_rows(scorer: Scorer, table: pa.Table) -> tuple[Array, int]:
    """Raw outputs `[rows, tasks]`, and how many rows are not later than their user's summary."""
    table = table.drop_columns(list(set(scorer.schema.label_columns) & set(table.column_names)))
    if history_column(ITEM) in table.column_names:
        return _score_own_histories(scorer, table), 0
    users = contiguous(table[USER].cast(pa.large_string())).dictionary_encode("encode")
    names, user = users.dictionary.to_pylist(), users.indices.to_numpy()
    stated = {name: table[name].is_valid().to_numpy() for name in table.column_names}
    columns = scorer.catalog.complete(scorer.catalog.encode(table.drop_columns(USER)), stated)

    # An example is up to a batch of one user's rows.
    order = np.argsort(user, kind="stable")
    starts = np.flatnonzero(run_starts(user[order], np.arange(len(user)) // _TOKENS))
    sizes = np.diff(starts, append=len(user))
    config = scorer.inference.model.config
    outputs, early = np.empty((len(user), len(scorer.schema.tasks)), np.float32), 0
    for part in budgeted((sizes + scorer.signals.summary_tokens + config.recent) / _TOKENS):
        entries = [scorer.summaries.get(names[each]) for each in user[order[starts[part]]]]
        offsets = offsets_of(sizes[part])
        rows = order[starts[part.start] :][: offsets[-1]]
        candidates = take(columns, rows)
        if TIME not in candidates:
            candidates[TIME] = np.repeat([scorer.now(entry) for entry in entries], sizes[part])
        known, last_time = (
            np.array([(e.known, e.last_time) for e in entries]).repeat(sizes[part], 0).T
        )
        early += int((known & (candidates[TIME] <= last_time)).sum())
        outputs[rows] = scorer.outputs(entries, Packed(candidates, offsets))
    return outputs, early


def _score_own_histories(scorer: Scorer, table: pa.Table) -> Array:
    """No snapshot holds a history that comes with the row, so here alone stage 1 runs."""
    for name, values in scorer.schema.constant_labels(0, len(table)).items():
        table = table.append_column(name, pa.array(values))
    histories = own_history.from_rows(table, scorer.catalog).completed(scorer.catalog)
    profiles = histories.profiles
    if profiles:
        profiles = concatenate([scorer.summaries.get(u).profile for u in table[USER].to_pylist()])
    histories = Histories(histories.users, histories.events, profiles, histories.rows)
    config = scorer.inference.model.config
    examples = frozen_examples(histories, np.arange(len(table)), config)
    build = BatchBuilder(histories, scorer.catalog, scorer.signals, negatives=0)
    plan = steps(examples, np.arange(len(table)), _TOKENS // scorer.signals.summary_tokens, _TOKENS)
    return np.concatenate([scorer.inference.score(build(examples.select(step))) for step in plan])
