"""Requests in the caller's own ids and values: checking them, encoding them, and answering."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vista.data.columns import Array, Columns, concatenate, take
from vista.data.histories import elapsed
from vista.data.logs import request as reading
from vista.data.objective import Objective
from vista.data.schema import ITEM, TIME, Feature
from vista.errors import VistaError
from vista.models.inputs import GAP, TOKEN
from vista.platform.scoring.fields import BadField, item_rows, naming, only, read_ids
from vista.platform.scoring.lists import OUTPUTS, Cap, ListRules, batch_of_lists
from vista.platform.scoring.messages import RecommendRequest, Request, UserRequest
from vista.platform.scoring.reasons import reasons
from vista.platform.scoring.rules import list_rules
from vista.platform.scoring.scorer import Scorer
from vista.store.snapshots.lookup import Entry
from vista.store.snapshots.snapshot import stored_tokens

_LARGEST_TIME = 1 << 61  # Differences of times must fit in 64 bits.


@dataclass(frozen=True)
class Query:
    """A request, checked and encoded for one scorer."""

    entry: Entry
    columns: Columns
    """The candidates with their time and context. For a list, one row of time and context."""
    item_ids: list[Any]
    """The candidates' ids, as the caller gave them."""
    top_k: int | None
    objective: Objective
    rules: ListRules | None = None
    """Set if the candidates are to be found in the catalogue."""
    warnings: Sequence[str] = ()

    @property
    def candidates(self) -> int:
        return self.rules.candidates if self.rules else len(self.item_ids)


def user_of(request: UserRequest) -> str | None:
    """The request's user id, or None for an anonymous visitor."""
    if request.user_id is None and isinstance(request, RecommendRequest):
        return None
    return read_ids("user_id", [request.user_id])[0]


def encode(
    scorer: Scorer, request: Request | RecommendRequest, entry: Entry | None = None
) -> Query:
    """Check and encode a request. `entry` is the user's row, if it is not the snapshot's."""
    objective = objective_of(scorer, request)
    entry, context = _user_and_context(scorer, request, entry)
    warnings = _unlabelled(scorer, request.recent) if request.recent else []
    if isinstance(request, RecommendRequest):
        rules, doubts = list_rules(scorer, request)
        return Query(entry, context, [], rules.top, objective, rules, warnings + doubts)
    features = {feature.name for feature in scorer.schema.features_of("item")}
    for index, item in enumerate(request.items if _has_objects(request.items) else ()):
        if isinstance(item, dict):
            only(f"items[{index}].", item, features | {ITEM})
    ids, candidates = _items(scorer, "items", request.items)
    candidates |= take(context, np.zeros(len(ids), int))
    return Query(entry, candidates, ids, request.top_k, objective, None, warnings)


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
    only("context.", given, {feature.name for feature in wanted})
    context = {TIME: np.array([scorer.now(entry) if time is None else time])}
    stated = {}
    for feature in wanted:
        if feature.owner == "context":
            context[feature.column] = _feature(scorer, "context", feature, [given])
        elif feature.name in given:
            stated[feature.column] = _feature(scorer, "context", feature, [given])
    return replace(entry, profile=entry.profile | stated) if stated else entry, context


def _unlabelled(scorer: Scorer, recent: Sequence[Mapping[str, Any]]) -> list[str]:
    """A warning if the log has labels, and some of the `recent` events have none."""
    schema = scorer.schema
    if schema.positives_only or schema.own_history:
        return []
    named = _beside_labels(scorer)
    count = sum(all(event[key] is None for key in event.keys() - named) for event in recent)
    if not count:
        return []
    kinds = zip(schema.tasks, schema.typed_tasks.kinds, strict=True)
    taken = ", ".join(f"{task}={kind.unstated:.3g}" for task, kind in kinds)
    return [
        f"recent: {count:,} of the {len(recent):,} events have no label, so they count as items "
        f"that the user did not like ({taken}). Give each event its labels."
    ]


def _beside_labels(scorer: Scorer) -> set[str]:
    """The keys that a recent event may have, other than labels."""
    return {ITEM, "timestamp", *(f.name for f in scorer.schema.features_of("item", "context"))}


def answer(scorer: Scorer, queries: Sequence[Query], stale_seconds: float) -> list[dict[str, Any]]:
    """One response per query. Queries with the same `_kind_of` are batched."""
    batches: dict[Hashable, list[int]] = {}
    for at, query in enumerate(queries):
        alone = scorer.compiled and not scorer.compiles_batches
        batches.setdefault(at if alone else _kind_of(query), []).append(at)
    ranked: dict[int, Columns] = {}
    for batch in batches.values():
        ranked.update(zip(batch, _ranked(scorer, [queries[at] for at in batch]), strict=True))
    age = scorer.manifest.age_seconds
    found = {"status": "stale" if age > stale_seconds else "hit", "age_seconds": int(age)}
    responses = []
    for place, query in enumerate(queries):
        more: dict[str, Any] = {"warnings": list(query.warnings)} if query.warnings else {}
        own, ids = ranked[place][OUTPUTS], query.item_ids
        if query.rules:
            ids = scorer.few_item_ids(ranked[place][ITEM])
            if query.rules.explain:
                why = reasons(scorer, query.entry, query.columns, ranked[place], query.objective)
                more = {"because": why} | more
        elif query.top_k is not None:
            best = query.objective.best_first(own, query.top_k)
            own, ids = own[best], [ids[at] for at in best]
        scores = dict(zip(scorer.schema.tasks, scorer.tasks.scores(own).T.tolist(), strict=True))
        summary = found if query.entry.known else {"status": "miss", "age_seconds": None}
        responses.append(
            {"item_ids": ids, "scores": scores, "summary": summary} | scorer.stamps | more
        )
    return responses


def _kind_of(query: Query) -> Hashable:
    """The key to batch by: a list's objective, or the number of candidates to a power of two."""
    return query.objective.weights.tobytes() if query.rules else query.candidates.bit_length()


def _ranked(scorer: Scorer, queries: Sequence[Query]) -> list[Columns]:
    """For queries of one kind: their lists, or the `OUTPUTS` of their given candidates."""
    entries, columns = [query.entry for query in queries], [query.columns for query in queries]
    if rules := [query.rules for query in queries if query.rules]:
        asked = concatenate(columns), rules, queries[0].objective
        return batch_of_lists(scorer, entries, *asked, online=True)
    return [{OUTPUTS: each} for each in scorer.rank(entries, columns)]


def warm_lists(scorer: Scorer) -> None:
    """Answer a few dummy requests, so that no real one waits for ONNX export or Numba."""
    first = scorer.few_item_ids(np.ones(1, int))[0]
    rows = len(scorer.catalog.popularity)
    one_value = Cap(np.ones(rows, np.int32), np.arange(rows + 1), 1, 1)
    for recent in (None, [{ITEM: first}]):
        query = encode(scorer, RecommendRequest(recent=recent), scorer.unknown)
        assert query.rules
        answer(scorer, [replace(query, rules=replace(query.rules, caps=[one_value]))], 0)
    known, items = replace(query.entry, known=True), np.ones(2, np.int32)
    scorer.outputs_without(known, query.columns, items[:1], items)


def _items(scorer: Scorer, field: str, items: Sequence[Any]) -> tuple[list[Any], Columns]:
    """The ids as they were given, and their columns, with omitted features looked up."""
    objects = _has_objects(items)
    ids = (
        [each.get(ITEM) if isinstance(each, dict) else each for each in items] if objects else items
    )
    columns = {ITEM: item_rows(scorer.catalog, field + "[{}].item_id", ids)}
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


def _with_recent(
    scorer: Scorer, entry: Entry, recent: Sequence[dict[str, Any]], time: int | None
) -> Entry:
    """Merge the request's events into the snapshot's, by time, and keep the last few."""
    layout, schema = scorer.layout, scorer.schema
    _, columns = _items(scorer, "recent", recent)
    named = _beside_labels(scorer)
    for feature in schema.features_of("context"):
        columns[feature.column] = _feature(scorer, "recent[{}]", feature, recent)
    others = [{key: event[key] for key in event.keys() - named} for event in recent]
    with naming("recent[{}]"):
        labels = np.array(reading.parse_labels(others, layout))
    for at, (name, values) in enumerate(schema.constant_labels(1, len(recent)).items()):
        # In a log whose rows bring their own history, every event of it is a positive.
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
        # An event older than the stored recent ones may be in the sums already, so skip it.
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
    with naming(f"{field}.{name}"):
        given = [holder.get(feature.name) for holder in holders]
        return scorer.catalog.encode_values(
            feature, reading.parse_features(given, feature, scorer.layout)
        )


def _times(scorer: Scorer, field: str, values: Sequence[Any]) -> list[int | None]:
    stated = [index for index, value in enumerate(values) if value is not None]
    with naming(field, stated):
        times = reading.parse_times([values[index] for index in stated], scorer.layout)
    by_index = dict(zip(stated, times, strict=True))
    for index, time in by_index.items():
        if abs(time) > _LARGEST_TIME:
            raise BadField(field.format(index), f"it is beyond the limit of {_LARGEST_TIME:,}.")
    return [by_index.get(index) for index in range(len(values))]
