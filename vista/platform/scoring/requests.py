"""Requests in the caller's own ids and values: checking them, encoding them, and answering."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError

from vista.data.catalog import Listed
from vista.data.columns import Array, Columns, concatenate, offsets_of, take
from vista.data.histories import Packed, elapsed
from vista.data.logs import request as reading
from vista.data.logs.request import BadValue, canonical_ids
from vista.data.objective import Objective
from vista.data.schema import ITEM, TIME, Feature
from vista.errors import VistaError
from vista.features.candidates import candidates_for
from vista.models.inputs import GAP, TOKEN
from vista.platform.ranking.search import Where
from vista.platform.scoring.messages import (
    ListRequest,
    RecommendRequest,
    Request,
    SimilarRequest,
    UserRequest,
)
from vista.platform.scoring.scorer import ListRules, Scorer
from vista.store.snapshots.lookup import Entry
from vista.store.snapshots.snapshot import stored_tokens

Body = TypeVar("Body", bound=BaseModel)

_TWINS = {"True": 1, "False": 0, "1": True, "0": False}
"""A column of flags may hold either spelling."""
_MOST_FILTER_VALUES = 10_000
_LARGEST_TIME = 1 << 61  # Differences of times must fit in 64 bits.


class BadField(VistaError):
    def __init__(self, field: str, problem: str) -> None:
        self.field, self.problem = field[:100], problem  # An unknown key may be of any length.
        super().__init__(f"{self.field}: {problem}")

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return type(self), (self.field, self.problem)


class NoLists(VistaError):
    """The model that is served cannot make them."""


@dataclass(frozen=True)
class Query:
    """A request, checked and encoded for one scorer."""

    entry: Entry
    columns: Columns
    """The candidates with their time and context. For a list, one row of those two alone."""
    item_ids: list[Any]
    """As the caller gave them."""
    top_k: int | None
    objective: Objective
    rules: ListRules | None = None
    """Set if the candidates are to be found in the catalogue."""

    @property
    def candidates(self) -> int:
        return candidates_for(self.rules.top) if self.rules else len(self.item_ids)


def request_of(kind: type[Body], body: object) -> Body:
    if not isinstance(body, dict):
        raise BadField("body", "Send a JSON object.")
    # Pydantic would describe every unknown key, which for a large body takes seconds.
    _only("", body, set(kind.model_fields))
    try:
        return kind.model_validate(body)
    except ValidationError as error:
        problem = error.errors()[0]
        path = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in problem["loc"])
        raise BadField(path.lstrip("."), problem["msg"]) from None


def user_of(request: UserRequest) -> str:
    return _ids("user_id", [request.user_id])[0]


def encode(
    scorer: Scorer, request: Request | RecommendRequest, entry: Entry | None = None
) -> Query:
    """`entry` is the user's row, if it comes from elsewhere than the scorer's snapshot."""
    objective = objective_of(scorer, request)
    entry, context = _user_and_context(scorer, request, entry)
    if isinstance(request, RecommendRequest):
        rules = list_rules(scorer, request)
        return Query(entry, context, [], rules.top, objective, rules)
    features = {feature.name for feature in scorer.schema.features_of("item")}
    for index, item in enumerate(request.items if _has_objects(request.items) else ()):
        if isinstance(item, dict):
            _only(f"items[{index}].", item, features | {ITEM})
    ids, candidates = _items(scorer, "items", request.items)
    candidates |= take(context, np.zeros(len(ids), int))
    return Query(entry, candidates, ids, request.top_k, objective)


def objective_of(scorer: Scorer, request: UserRequest) -> Objective:
    if request.objective is None:
        return scorer.objective
    try:
        return Objective.of(scorer.schema, request.objective)
    except VistaError as error:
        raise BadField("objective", str(error)) from None


def _user_and_context(
    scorer: Scorer, request: UserRequest, entry: Entry | None
) -> tuple[Entry, Columns]:
    """The user's row with what the request adds to it, and one row of time and context."""
    entry = entry or scorer.summaries.get(user_of(request))
    time = None
    if request.timestamp is not None:
        (time,) = _times(scorer, "timestamp", [request.timestamp])
    if request.recent:
        entry = _with_recent(scorer, entry, request.recent, time)

    given, wanted = request.context or {}, scorer.schema.features_of("context", "user")
    _only("context.", given, {feature.name for feature in wanted})
    context = {TIME: np.array([scorer.now(entry) if time is None else time])}
    profile = dict(entry.profile)
    for feature in wanted:
        if feature.owner == "context":
            context[feature.column] = _feature(scorer, "context", feature, [given])
        elif feature.name in given:
            profile[feature.column] = _feature(scorer, "context", feature, [given])
    return replace(entry, profile=profile), context


def list_rules(scorer: Scorer, request: ListRequest) -> ListRules:
    if scorer.no_lists:
        raise NoLists(scorer.no_lists)
    row_of = scorer.catalog.vocabularies[ITEM].encode_one
    excluded = list(map(row_of, _ids("exclude[{}]", request.exclude or [])))
    allow_seen = True
    if isinstance(request, RecommendRequest) and scorer.lists:
        if request.seen == "exclude" and not scorer.seen_events:
            raise BadField("seen", "this model keeps no seen items. List them in `exclude`.")
        allow_seen = request.seen == "allow" if request.seen else scorer.lists.repeats
        if not allow_seen:
            # Even those that are too late to join the history.
            recent = [event.get(ITEM) for event in request.recent or ()]
            excluded += map(row_of, _ids("recent[{}].item_id", recent))
    return ListRules(request.top_k, allow_seen, _where(scorer, request.where or {}), excluded)


def similar(scorer: Scorer, request: SimilarRequest) -> dict[str, Any]:
    rules, search = list_rules(scorer, request), scorer.search
    row = scorer.catalog.vocabularies[ITEM].encode_one(_ids(ITEM, [request.item_id])[0])
    if row == 0:
        raise BadField(ITEM, "this item is in neither the log nor the item table.")
    vector, barred = scorer.item_vector(row), np.array([row, *rules.excluded])
    excluded, subset = Packed({ITEM: barred}, offsets_of([len(barred)])), search.subset(rules.where)
    rows = search.nearest(vector[None], candidates_for(rules.top), excluded, subset)[0]
    rows = rows[rows > 0][: rules.top]
    return {
        "item_ids": scorer.few_item_ids(rows),
        "scores": {"similarity": (search.vectors[rows] @ vector).tolist()},
        "model_version": scorer.manifest.model_version,
        "snapshot_id": scorer.snapshot_id,
    }


def answer(scorer: Scorer, queries: Sequence[Query], stale_seconds: float) -> list[dict[str, Any]]:
    """One response per query. Unless the ranker is compiled, given candidates share one pass."""
    given = [query for query in queries if not query.rules]
    if scorer.compiled or not given:
        scored = (scorer.rank_one(query.entry, query.columns) for query in given)
    else:
        offsets = offsets_of([query.candidates for query in given])
        rows = Packed(concatenate([query.columns for query in given]), offsets)
        outputs = scorer.outputs([query.entry for query in given], rows)
        scored = (outputs[low:high] for low, high in pairwise(offsets))
    age = scorer.manifest.age_seconds
    found = {"status": "stale" if age > stale_seconds else "hit", "age_seconds": int(age)}
    responses = []
    for query in queries:
        if query.rules:
            candidates, own = scorer.listed([query.entry], query.columns, query.rules)
            best = query.objective.best_first(own, query.rules.top, listed=True)
            own, ids = own[best], scorer.few_item_ids(candidates.columns[ITEM][best])
        else:
            own, ids = next(scored), query.item_ids
            if query.top_k is not None:
                best = query.objective.best_first(own, query.top_k)
                own, ids = own[best], [ids[at] for at in best]
        responses.append(
            {
                "item_ids": ids,
                "scores": dict(
                    zip(scorer.schema.tasks, scorer.tasks.scores(own).T.tolist(), strict=True)
                ),
                "summary": found if query.entry.known else {"status": "miss", "age_seconds": None},
                "model_version": scorer.manifest.model_version,
                "snapshot_id": scorer.snapshot_id,
            }
        )
    return responses


def _where(scorer: Scorer, where: Mapping[str, Any]) -> Where:
    features = {feature.name: feature for feature in scorer.schema.features_of("item")}
    _only("where.", where, set(features))
    return tuple(_condition(scorer, features[name], where[name]) for name in sorted(where))


def _condition(
    scorer: Scorer, feature: Feature, wanted: Any
) -> tuple[str, tuple[float, ...], float, float]:
    field, numeric = f"where.{feature.name}", feature.kind == "numeric"
    if not numeric and not isinstance(scorer.catalog.vocabularies[feature.column], Listed):
        raise BadField(field, "it is in data.hash_rows, so its values cannot be told apart.")

    def encoded(values: list[Any]) -> Array:
        if len(values) > _MOST_FILTER_VALUES or any(isinstance(v, dict | None) for v in values):
            raise BadField(field, f"give a value, or a list of at most {_MOST_FILTER_VALUES:,}.")
        if not numeric:
            values = values + [_TWINS[str(v)] for v in values if str(v) in _TWINS]
        found = _feature(scorer, "where", feature, [{feature.name: each} for each in values])
        if numeric and np.isnan(found).any():
            raise BadField(field, "give numbers.")
        return found

    if numeric and isinstance(wanted, dict):
        _only(f"{field}.", wanted, {"min", "max"})
        bounds = dict(zip(wanted, encoded(list(wanted.values())).tolist(), strict=True))
        return feature.column, (), bounds.get("min", -np.inf), bounds.get("max", np.inf)
    values = np.unique(encoded(wanted if isinstance(wanted, list) else [wanted]))
    # A value that no item has is encoded as 0, which also stands for a missing one.
    return feature.column, tuple(values[numeric | (values > 0)].tolist()), np.inf, -np.inf


def _items(scorer: Scorer, field: str, items: Sequence[Any]) -> tuple[list[Any], Columns]:
    """The ids as they were given, and their columns, with omitted features looked up."""
    objects = _has_objects(items)
    ids = (
        [each.get(ITEM) if isinstance(each, dict) else each for each in items] if objects else items
    )
    columns = {ITEM: _item_rows(scorer, field + "[{}].item_id", ids)}
    known = scorer.catalog.describe(columns[ITEM])
    if objects:
        given = [item if isinstance(item, dict) else {} for item in items]
        stated = {}
        for feature in scorer.schema.features_of("item"):
            stated[feature.column] = np.array(
                [each.get(feature.name) is not None for each in given]
            )
            columns[feature.column] = _feature(scorer, field + "[{}]", feature, given)
        known = scorer.catalog.complete(columns, stated)
        if scorer.compiled and any(each.any() for each in stated.values()):
            known[TOKEN] = scorer.inference.item_tokens(known)
    return list(ids), known


def _has_objects(items: Sequence[Any]) -> bool:
    return any(issubclass(kind, dict) for kind in set(map(type, items)))


def _item_rows(scorer: Scorer, field: str, ids: Sequence[Any]) -> Array:
    vocabulary = scorer.catalog.vocabularies[ITEM]
    rows, unread = np.zeros(len(ids), np.int32), list(range(len(ids)))
    if isinstance(vocabulary, Listed) and set(map(type, ids)) <= {str, int}:
        # An id that is spelled just as a listed one needs no reading.
        rows = vocabulary.encode_texts(map(str, ids), len(ids))
        if not (unread := np.flatnonzero(rows == 0).tolist()):
            return rows
    read = _ids(field, [ids[index] for index in unread], unread)
    rows[unread] = list(map(vocabulary.encode_one, read))
    return rows


def _with_recent(
    scorer: Scorer, entry: Entry, recent: Sequence[dict[str, Any]], time: int | None
) -> Entry:
    """Merge the request's events into the snapshot's, by time, and keep the last few."""
    layout, schema = scorer.layout, scorer.schema
    _, columns = _items(scorer, "recent", recent)
    named = {
        ITEM,
        "timestamp",
        *(feature.name for feature in schema.features_of("item", "context")),
    }
    for feature in schema.features_of("context"):
        columns[feature.column] = _feature(scorer, "recent[{}]", feature, recent)
    others = [{key: event[key] for key in event.keys() - named} for event in recent]
    with _in("recent[{}]"):
        labels = np.array(reading.parse_labels(others, layout))
    for at, (name, values) in enumerate(schema.constant_labels(1, len(recent)).items()):
        # A history that a row brought lists only what the user took.
        columns[name] = values if schema.own_history else labels[:, at].astype(values.dtype)
    stamps = _times(scorer, "recent[{}].timestamp", [event.get("timestamp") for event in recent])
    # Events with no time come last, in the order given, just before the candidates.
    untimed = stamps.count(None)
    latest = max([entry.last_time, *(stamp for stamp in stamps if stamp is not None)])
    end = max(scorer.now(entry), latest + 1 + untimed) if time is None else time
    slots = iter(range(end - untimed, end))
    columns[TIME] = np.array([next(slots) if stamp is None else stamp for stamp in stamps])

    # An impression and its action may share a time.
    names = [ITEM, TIME, *(schema.label_columns if schema.actions else ())]
    held, given = (
        zip(*(e[n].tolist() for n in names), strict=True) for e in (entry.recent, columns)
    )
    known = set(held)
    usable = np.array([each not in known and each[1] < end for each in given])
    count, state = scorer.kept_events, entry.state
    if state and entry.events > len(entry.recent[TIME]):
        # Before the events that it keeps, a state cannot tell which it has counted.
        usable &= columns[TIME] > entry.recent[TIME].min(initial=entry.last_time)
    if not (usable.any() and (count or state)):
        return entry
    usable = np.flatnonzero(usable)
    new = take(columns, usable[np.argsort(columns[TIME][usable], kind="stable")])
    new[GAP] = np.full(len(usable), -1, np.float32)
    entry = replace(entry, state=scorer.state_after(entry, new))
    if scorer.keeps_tokens:
        new |= stored_tokens(scorer.tokens_of(new))
    merged = concatenate([entry.recent, new])
    merged = take(merged, np.argsort(merged[TIME], kind="stable"))
    merged[GAP][1:] = elapsed(merged[TIME][1:], merged[TIME][:-1], schema)
    return replace(
        entry,
        events=entry.events + len(usable),
        last_time=int(merged[TIME][-1]),
        recent=take(merged, slice(max(len(merged[TIME]) - count, 0), None)),
    )


def _feature(
    scorer: Scorer, field: str, feature: Feature, holders: Sequence[Mapping[str, Any]]
) -> Array:
    name = feature.name.replace("{", "{{").replace("}", "}}")
    with _in(f"{field}.{name}"):
        given = [holder.get(feature.name) for holder in holders]
        return scorer.catalog.encode_values(
            feature, reading.parse_features(given, feature, scorer.layout)
        )


def _times(scorer: Scorer, field: str, values: Sequence[Any]) -> list[int | None]:
    stated = [index for index, value in enumerate(values) if value is not None]
    with _in(field, stated):
        times = reading.parse_times([values[index] for index in stated], scorer.layout)
    by_index = dict(zip(stated, times, strict=True))
    for index, time in by_index.items():
        if abs(time) > _LARGEST_TIME:
            raise BadField(field.format(index), f"it is beyond the limit of {_LARGEST_TIME:,}.")
    return [by_index.get(index) for index in range(len(values))]


def _ids(field: str, values: Sequence[Any], indices: Sequence[int] = ()) -> list[str]:
    with _in(field, indices):
        for index, value in enumerate(values):
            if type(value) not in (str, int, float):
                raise BadValue.at(index, "an id is required, as a string or a number.")
        return canonical_ids(values)


@contextmanager
def _in(field: str, indices: Sequence[int] = ()) -> Iterator[None]:
    """A bad value names `field`, with its index, or its entry in `indices`, in place of `{}`."""
    try:
        yield
    except BadValue as error:
        index = indices[error.index] if indices else error.index
        raise BadField(field.format(index), str(error)) from None


def _only(prefix: str, given: Mapping[str, Any], allowed: set[str]) -> None:
    for key in given:
        if key not in allowed:
            takes = ", ".join(sorted(allowed)) or "nothing here"
            raise BadField(prefix + key, f"unknown field. This ranker takes {takes}.")
