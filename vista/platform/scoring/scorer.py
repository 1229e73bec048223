"""A snapshot and the model that made it, loaded as a pair, and scoring rows from them."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from vista.config.steps import Precision
from vista.data import own_history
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
from vista.data.examples import budgeted
from vista.data.histories import Histories, Packed
from vista.data.objective import Objective
from vista.data.schema import ITEM, TIME, USER, history_column
from vista.features.user import States
from vista.files import Location
from vista.models.inputs import TOKEN
from vista.models.runtime import threads
from vista.platform.inference import Inference
from vista.platform.loader import suited
from vista.platform.ranking.attributes import Attributes
from vista.platform.ranking.ranking import Ranking, Requests
from vista.platform.ranking.removal import Removal
from vista.platform.ranking.search import ItemSearch, Quota
from vista.platform.ranking.users import Users
from vista.platform.scoring.compiled import Compiled, Session, compiled_repooling, why_not_compiled
from vista.store.item_filters import ItemFilters
from vista.store.models.manifests import ModelManifest
from vista.store.prepared.dataset import read_catalog
from vista.store.removal.exclusion import restarted_on_change
from vista.store.snapshots.index import INDEX, Index
from vista.store.snapshots.lookup import Entry, MappedSummaries
from vista.store.snapshots.snapshot import SEEN, SUMS, Snapshot, SnapshotManifest
from vista.store.snapshots.sums import read_tables
from vista.store.versioning.formats import read_verified, verify
from vista.store.versioning.workspace import Workspace

_ONE = np.zeros(1, np.int64)
_TICK_SECONDS = 600
"""A request's default time moves in steps of this length, so that a list's pages agree."""


def why_no_lists(trained: ModelManifest, catalog: Catalog) -> str | None:
    if trained.lists is None:
        return (
            "This model makes no lists: it is from release 0.1.0, or has model.retriever_layers=0. "
            "Train again with `vista train`, and then run `vista summarize`."
        )
    if not isinstance(catalog.vocabularies[ITEM], Listed):
        return "data.hash_rows keeps no item ids to put in a list. Prepare a workspace without it."
    return None


def open_scorer(
    workspace: Workspace,
    snapshot: Location,
    precision: Precision,
    objective: Mapping[str, float] | None = None,
    device: str = "cpu",
    before: "Scorer | None" = None,
) -> "Scorer":
    """Load a snapshot with its model.

    `before` is an earlier scorer with the same settings. Its model is reused if it is the same one.
    """
    model = workspace.root / "models" / SnapshotManifest.read(snapshot).model_version
    kind = suited(ModelManifest.read(model), Scorer)
    return kind(model, snapshot, precision, objective, device, before)


def read_index(snapshot: Snapshot) -> Index | None:
    checksum = snapshot.manifest.checksums.get(INDEX)
    return Index.from_bytes(read_verified(snapshot.folder / INDEX, checksum)) if checksum else None


class Scorer:
    """A snapshot and its model, loaded to score candidates and to find them.

    HTTP, `vista.Ranker` and files all go through it. An `Entry` is a user's row of the snapshot.
    Outputs are raw: a column for each task, and then the list head's, which orders lists.
    """

    compiles_batches = True
    """Whether its compiled graphs take several users at once."""

    def __init__(
        self,
        model: Location,
        snapshot: Location,
        precision: Precision,
        objective: Mapping[str, float] | None,
        device: str,
        before: "Scorer | None",
    ) -> None:
        self.snapshot, self.snapshot_id = Snapshot.open(snapshot), snapshot.name
        self.manifest = manifest = self.snapshot.manifest
        self.layout, self.schema = manifest.layout, manifest.layout.events
        self.trained = trained = ModelManifest.read(model)
        weights = trained.objective if objective is None else objective
        self.objective = Objective.configured(self.schema, weights)
        for name, checksum in manifest.checksums.items():
            if name.startswith("catalog/"):
                verify(snapshot / name, checksum)
        self.catalog = read_catalog(self.schema, snapshot / "catalog")
        if before and before._model_key != self._model_key:
            before = None
        self.inference: Inference = (
            before.inference
            if before
            else Inference.load(model, device, precision, catalog=self.catalog)
        )
        self.config, self.tasks = trained.model, self.schema.typed_tasks
        self.lists, self.no_lists = trained.lists, why_no_lists(trained, self.catalog)
        self.unknown = Entry.unknown(self.snapshot)
        self.compiled: Any = before.compiled if before else None
        """Stage 2 in ONNX Runtime, for requests. Files go through PyTorch."""
        if before and not before.no_lists:
            self._repool = before._repool
        self.stamps = {"model_version": manifest.model_version, "snapshot_id": self.snapshot_id}
        """The versions that every reply carries."""
        self.use_filters(None)
        self._load(model)

    def use_filters(self, filters: ItemFilters | None) -> None:
        """Replace the item filters. It is safe during requests, which read `attributes` once."""
        self.attributes = Attributes(self.catalog, self.layout, self.manifest.newest_time, filters)

    def _load(self, model: Location) -> None:
        self.statistics = self.trained.statistics(self.schema)
        self.seen_events, self.kept_events = self.statistics.seen_events, self.config.recent
        self.keeps_tokens = True
        """Whether a user's last events are stored as their items' tokens."""
        self.tables, self.not_compiled = (
            read_tables(self.snapshot),
            why_not_compiled(self.inference),
        )
        if not (self.compiled or self.not_compiled):
            self.compiled = Compiled(self.inference)
        snapshot = self.snapshot  # A cycle through `self` would keep its mapped files too long.
        own = self.inference, self.statistics, self.catalog, self._items_key
        self.ranking = Ranking(*own, lambda _: read_index(snapshot), self.compiled)

    @property
    def _model_key(self) -> tuple[str, str | None]:
        # Given vectors become part of the loaded model, and may change with any snapshot.
        return self.manifest.model_version, self.manifest.checksums.get("catalog/vectors.parquet")

    @property
    def _items_key(self) -> str:
        """A cache key that covers all that the items' tokens and vectors depend on."""
        return f"{self.snapshot.folder} {self.manifest.checksums} {self.inference.compute}"

    @property
    def item_tokens(self) -> Array:
        return self.ranking.item_tokens

    def tokens_of(self, items: Columns) -> Array:
        """The items' tokens. If compiled, they are the catalog's unless `items` has a `TOKEN`."""
        if not self.compiled:
            return self.inference.item_tokens(items)
        return items[TOKEN] if TOKEN in items else self.item_tokens.take(items[ITEM], 0)

    @cached_property
    def summaries(self) -> MappedSummaries:
        """The users' rows, copied to this node on first use. A key-value store replaces them."""
        return MappedSummaries(self.snapshot)

    @property
    def search(self) -> ItemSearch:
        """The item search, built on first use. Scoring given candidates does not need it."""
        return self.ranking.search

    def item_vector(self, row: int) -> Array:
        """An item's unit vector, to search for similar items by."""
        return np.asarray(self.search.vectors[row])

    @property
    def _ids(self) -> pa.Array:
        vocabulary = self.catalog.vocabularies[ITEM]
        assert isinstance(vocabulary, Listed)
        return vocabulary.ids

    def item_ids(self, rows: Array) -> pa.Array:
        return self._ids.take(rows - 1)

    def few_item_ids(self, rows: Array) -> list[str]:
        """As `item_ids`, but quicker for the few rows of a reply."""
        ids = self._ids
        return [ids[row - 1].as_py() for row in rows.tolist()]

    def now(self, entry: Entry) -> int:
        """The time of a candidate that states none.

        The log's clock runs on from its newest event, so an old log scores as it did then.
        """
        if not self.schema.clock:
            return entry.last_time + 1
        age = int(self.manifest.age_seconds // _TICK_SECONDS) * _TICK_SECONDS
        return max(self.manifest.newest_time + age * 10**6, entry.last_time)

    def state_after(self, entry: Entry, new: Columns) -> dict[str, Columns]:
        """The user's state with these further events, which are in order of time."""
        state = dict(entry.state)
        if SEEN in state:
            state[SEEN] = {ITEM: np.union1d(state[SEEN][ITEM], new[ITEM])}
        if SUMS in state:
            before = Packed(state[SUMS], np.array([0, len(state[SUMS][TIME])]))
            state[SUMS] = self.statistics.states(new, _ONE, _ONE + len(new[TIME]), before).columns
        return state

    def outputs(self, entries: Sequence[Entry], candidates: Packed) -> Array:
        """The outputs for each user's packed candidates, with time, item and context columns."""
        users = Users.of(entries, self.statistics)
        return self._outputs(users, owners(candidates.offsets), candidates.columns)

    def rank(self, entries: Sequence[Entry], candidates: Sequence[Columns]) -> Sequence[Array]:
        """As `outputs`, for requests. Each one's candidates share a time and a context.

        If the model is compiled, the requests are padded to the longest. Either all of them have
        candidates, or none has.
        """
        sizes = [len(each[ITEM]) for each in candidates]
        offsets, width = offsets_of(sizes), max(sizes)
        if not (self.compiled and width):
            outputs = self.outputs(entries, Packed(concatenate(candidates), offsets))
            return np.split(outputs, offsets[1:-1])
        rows = concatenate([each | {TOKEN: self.tokens_of(each)} for each in candidates])
        users, listed = Users.of(entries, self.statistics), self.statistics.scores_as_lists
        firsts = take(rows, offsets[:-1])
        requests = Requests(users, np.arange(len(sizes)), firsts, listed, online=True)
        places = np.minimum(offsets[:-1, None] + np.arange(width), offsets[1:, None] - 1)
        items = {name: values.take(places, 0) for name, values in rows.items()}
        outputs = self.ranking.outputs(self.tables, requests, items)
        return [own[:size] for own, size in zip(outputs, sizes, strict=True)]

    def of_own_histories(self, histories: Histories) -> Array:
        """The outputs for rows that each bring their own history, on which stage 1 runs here."""
        assert histories.rows
        user, seen = np.arange(len(histories)), histories.events.lengths
        users = Users.at(histories, (user, seen, seen), self.inference, self.statistics, 1 << 62)
        return self._outputs(users, user, histories.rows.columns)

    def candidates(
        self,
        entries: Sequence[Entry],
        requests: Columns,
        excluded: Packed,
        wanted: Sequence[Quota],
        online: bool,
    ) -> tuple[Packed, Array]:
        """Each user's candidates for a list, and their outputs at that user's time and context."""
        users = Users.of(entries, self.statistics)
        asked = Requests(users, np.arange(len(entries)), requests, online=online)
        items = self.ranking.candidates(self.tables, asked, excluded, wanted)
        outputs = self.ranking.outputs(self.tables, asked, self.catalog.describe(items))
        found = items > 0
        return Packed({ITEM: items[found]}, offsets_of(found.sum(1))), outputs[found]

    @property
    def no_partners(self) -> str | None:
        """Why this model cannot list co-occurring items, if it cannot."""
        if self.tables.neighbours:
            return None
        return (
            "This model keeps no pairs of items. Unset model.neighbours=0, and then run "
            "`vista train` and `vista summarize`."
        )

    def partners(self, items: Array) -> tuple[Array, Array]:
        """As `Neighbours.partners`."""
        assert self.tables.neighbours
        return self.tables.neighbours.partners(items)

    @cached_property
    def by_popularity(self) -> Array:
        """All item rows, those with most events first."""
        return np.argsort(-self.catalog.popularity[1:], kind="stable") + 1

    def likely_reasons(self, entry: Entry, items: Array) -> Array:
        """As `Ranking.likely_reasons`, for this user."""
        if SUMS not in entry.state:
            return np.zeros((len(items), 0), np.int64)
        states = States.of(Packed(entry.state[SUMS], offsets_of([len(entry.state[SUMS][TIME])])))
        return self.ranking.likely_reasons(self.tables, states, items)

    def outputs_without(
        self, entry: Entry, request: Columns, removed: Array, items: Array
    ) -> Array:
        """`[removed, items, outputs]`, had the user never interacted with each `removed` item."""
        sums, each = self.statistics.users, np.arange(len(removed))
        state = entry.state.get(SUMS, sums.empty.columns)
        states, counted = sums.without(state, self.catalog.describe(removed))
        removal = Removal(entry, self.schema, removed, counted)
        summaries = removal.summaries(self._repool, self.item_tokens)
        users = Users.without(removal, summaries, states)
        asked = Requests(users, each, take(request, 0 * each), online=True)
        rows = take(self.catalog.describe(items[None]), 0 * each)
        return self.ranking.outputs(self.tables, asked, rows)

    @cached_property
    def _repool(self) -> Session | None:
        factors = self.inference.model.factors
        return factors and compiled_repooling(factors)

    def seen(self, entry: Entry) -> Array:
        """The item rows that a list without repeats leaves out."""
        return entry.state[SEEN][ITEM] if SEEN in entry.state else _ONE[:0]

    def _outputs(self, users: Users, user: Array, rows: Columns) -> Array:
        parts = [np.empty((0, len(self.schema.tasks) + 1), np.float32)]
        for requests, items, places in self.ranking.tiled(users, user, rows):
            outputs = self.ranking.outputs(self.tables, requests, items)
            parts.append(outputs.reshape(-1, outputs.shape[2])[places])
        return np.concatenate(parts)


@restarted_on_change
def current_scorer(
    workspace: Workspace, precision: Precision, objective: Mapping[str, float] | None
) -> Scorer:
    """Open the current snapshot, and copy all that it needs before retention can remove it."""
    scorer = open_scorer(workspace, workspace.require("snapshots"), precision, objective)
    scorer.summaries.get(None)
    if not scorer.no_lists:
        scorer.use_filters(ItemFilters.read(workspace))
        scorer.search  # noqa: B018
    return scorer


_TOKENS, _CHECKED_USERS = 8192, 64


def check_snapshot(workspace: Workspace, snapshot: Location) -> None:
    """Score some users' last items, and raise if the scores cannot be right."""
    scorer = open_scorer(workspace, snapshot, "float32")
    schema = scorer.schema
    parts = (
        part for at in range(scorer.manifest.buckets) for part in scorer.snapshot.summaries(at)
    )
    everyone = (Entry.of(part, row) for part in parts for row in range(len(part.users)))
    entries = list(islice((e for e in everyone if len(e.recent[ITEM])), _CHECKED_USERS))
    if not entries:
        return
    events = concatenate([take(each.recent, slice(-16, None)) for each in entries])
    sizes = [min(len(each.recent[ITEM]), 16) for each in entries]
    rows = scorer.catalog.describe(events[ITEM]) | blank(schema.features_of("context"), sum(sizes))
    rows[TIME] = np.repeat([scorer.now(entry) for entry in entries], sizes)
    with threads(1):
        outputs = scorer.outputs(entries, Packed(rows, offsets_of(sizes)))
    labels = np.stack([events[name] for name in schema.label_columns], 1)
    if schema.own_history:  # Its events have no labels of their own.
        labels = labels * [kind.mean for kind in scorer.tasks.kinds]
    if len(np.unique(events[ITEM])) > 1:
        scorer.tasks.check_scores(outputs, labels, "snapshot")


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
    outputs, early = np.empty((len(user), len(scorer.schema.tasks)), np.float32), 0
    for part in budgeted((sizes + scorer.manifest.seeds + scorer.config.recent) / _TOKENS):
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
        outputs[rows] = scorer.outputs(entries, Packed(candidates, offsets))[:, :-1]
    return outputs, early


def _score_own_histories(scorer: Scorer, table: pa.Table) -> Array:
    for name, values in scorer.schema.constant_labels(0, len(table)).items():
        table = table.append_column(name, pa.array(values))
    histories = own_history.from_rows(table, scorer.catalog).completed(scorer.catalog)
    profiles = histories.profiles
    if profiles:
        profiles = concatenate([scorer.summaries.get(u).profile for u in table[USER].to_pylist()])
    histories = Histories(histories.users, histories.events, profiles, histories.rows)
    parts = budgeted(np.full(len(table), scorer.manifest.seeds / _TOKENS))
    chosen = (histories.select(np.arange(part.start, part.stop)) for part in parts)
    return np.concatenate([scorer.of_own_histories(each)[:, :-1] for each in chosen])
