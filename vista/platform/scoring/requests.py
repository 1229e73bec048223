"""Requests in the caller's own ids and values: checking them, encoding them, and answering."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, StrictInt, ValidationError

from vista.data.columns import Array, Columns, concatenate, offsets_of, take
from vista.data.histories import Packed, elapsed
from vista.data.logs import BadValue, canonical_ids, parse_features, parse_labels, parse_times
from vista.data.schema import ITEM, TIME, Feature
from vista.errors import VistaError
from vista.models.inputs import GAP
from vista.platform.scoring.scorer import Scorer
from vista.store.snapshots.lookup import Entry

MOST_ITEMS = 10_000
MOST_RECENT = 1_000

_ID = {"type": ["string", "number"]}
# Values are checked as they are encoded, against the workspace's own columns. A union here would
# check them twice, and report one bad value once per member.
Id = Annotated[Any, Field(json_schema_extra=_ID)]
Item = Annotated[
    Any, Field(json_schema_extra={"anyOf": [_ID, {"type": "object", "required": ["item_id"]}]})
]


class Request(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        use_attribute_docstrings=True,
        json_schema_extra={"examples": [{"user_id": "u42", "items": ["a", "b"], "top_k": 10}]},
    )

    user_id: Id
    items: list[Item] = Field(max_length=MOST_ITEMS)
    """Ids, or objects with `item_id` and any item features."""
    context: dict[str, Any] | None = None
    """Context features, and user features to use in place of the stored ones."""
    recent: list[dict[str, Any]] | None = Field(default=None, max_length=MOST_RECENT)
    """Events since the snapshot: `item_id`, and optionally `timestamp`, labels and features."""
    timestamp: Annotated[Any, Field(json_schema_extra={"type": ["string", "number", "null"]})] = (
        None
    )
    """When the items would be shown, as the log writes time. Unset, the log's own clock runs on."""
    top_k: StrictInt | None = Field(default=None, ge=1)
    """Return only this many, best first by the first task."""


class SummaryInfo(BaseModel):
    status: Literal["hit", "stale", "miss"]
    age_seconds: int | None
    degraded: bool = False
    """Present only when the key-value store could not be read, so these are cold-start scores."""


class Response(BaseModel):
    item_ids: list[str | int | float]
    scores: dict[str, list[float]]
    summary: SummaryInfo
    model_version: str
    snapshot_id: str


class Problem(BaseModel):
    field: str | None
    message: str


class Refusal(BaseModel):
    error: Problem


_LARGEST_TIME = 1 << 61  # Differences of times must fit in 64 bits.


class BadField(VistaError):
    def __init__(self, field: str, problem: str) -> None:
        self.field, self.problem = field[:100], problem  # An unknown key may be of any length.
        super().__init__(f"{self.field}: {problem}")

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return type(self), (self.field, self.problem)


@dataclass(frozen=True)
class Query:
    """A request, checked and encoded for one scorer."""

    entry: Entry
    candidates: Columns
    item_ids: list[Any]
    top_k: int | None


def request_of(body: object) -> Request:
    if not isinstance(body, dict):
        raise BadField("body", "Send a JSON object.")
    # Pydantic would describe every unknown key, which for a large body takes seconds.
    _only("", body, set(Request.model_fields))
    try:
        return Request.model_validate(body)
    except ValidationError as error:
        problem = error.errors()[0]
        path = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in problem["loc"])
        raise BadField(path.lstrip("."), problem["msg"]) from None


def user_of(request: Request) -> str:
    return _ids("user_id", [request.user_id])[0]


def encode(scorer: Scorer, request: Request, entry: Entry | None = None) -> Query:
    """`entry` is the user's row, if it comes from elsewhere than the scorer's snapshot."""
    entry = entry or scorer.summaries.get(user_of(request))
    time = None
    if request.timestamp is not None:
        (time,) = _times(scorer, "timestamp", [request.timestamp])
    if request.recent:
        entry = _with_recent(scorer, entry, request.recent, time)

    features = {feature.name for feature in scorer.schema.features_of("item")}
    for index, item in enumerate(request.items):
        if isinstance(item, dict):
            _only(f"items[{index}].", item, features | {ITEM})
    ids, candidates = _items(scorer, "items", request.items)
    candidates[TIME] = np.full(len(ids), scorer.now(entry) if time is None else time)

    context = request.context or {}
    wanted = scorer.schema.features_of("context", "user")
    _only("context.", context, {feature.name for feature in wanted})
    profile = dict(entry.profile)
    for feature in wanted:
        if feature.owner == "context":
            candidates[feature.column] = _feature(scorer, "context", feature, [context]).repeat(
                len(ids), 0
            )
        elif feature.name in context:
            profile[feature.column] = _feature(scorer, "context", feature, [context])
    return Query(replace(entry, profile=profile), candidates, ids, request.top_k)


def answer(scorer: Scorer, queries: Sequence[Query], stale_seconds: float) -> list[dict[str, Any]]:
    """One response per query, from one pass of the ranker."""
    offsets = offsets_of([len(query.item_ids) for query in queries])
    candidates = Packed(concatenate([query.candidates for query in queries]), offsets)
    scores = scorer.tasks.scores(scorer.outputs([query.entry for query in queries], candidates))
    age = scorer.manifest.age_seconds
    found = {"status": "stale" if age > stale_seconds else "hit", "age_seconds": int(age)}
    responses = []
    for query, own in zip(queries, np.split(scores, offsets[1:-1]), strict=True):
        ids = query.item_ids
        if query.top_k is not None:
            best = np.argsort(-own[:, 0], kind="stable")[: query.top_k]
            ids, own = [ids[index] for index in best], own[best]
        responses.append(
            {
                "item_ids": ids,
                "scores": dict(zip(scorer.schema.tasks, own.T.tolist(), strict=True)),
                "summary": found if query.entry.known else {"status": "miss", "age_seconds": None},
                "model_version": scorer.manifest.model_version,
                "snapshot_id": scorer.snapshot_id,
            }
        )
    return responses


def _items(scorer: Scorer, field: str, items: Sequence[Any]) -> tuple[list[Any], Columns]:
    """The ids as they were given, and their columns, with omitted features looked up."""
    ids = [item.get(ITEM) if isinstance(item, dict) else item for item in items]
    row_of = scorer.catalog.vocabularies[ITEM].encode_one
    columns = {ITEM: np.array(list(map(row_of, _ids(field + "[{}].item_id", ids))), np.int32)}
    known = scorer.catalog.describe(columns[ITEM])
    if any(isinstance(item, dict) for item in items):
        given = [item if isinstance(item, dict) else {} for item in items]
        stated = {}
        for feature in scorer.schema.features_of("item"):
            stated[feature.column] = np.array(
                [each.get(feature.name) is not None for each in given]
            )
            columns[feature.column] = _feature(scorer, field + "[{}]", feature, given)
        known = scorer.catalog.complete(columns, stated)
    return ids, known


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
        labels = np.array(parse_labels(others, layout))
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

    held = set(zip(entry.recent[ITEM].tolist(), entry.recent[TIME].tolist(), strict=True))
    pairs = zip(columns[ITEM].tolist(), columns[TIME].tolist(), strict=True)
    usable = np.flatnonzero([pair not in held and pair[1] < end for pair in pairs])
    count = scorer.signals.kept_events
    if count == 0 or len(usable) == 0:
        return entry
    new = take(columns, usable) | {GAP: np.full(len(usable), -1, np.float32)}
    merged = concatenate([entry.recent, new])
    merged = take(merged, np.argsort(merged[TIME], kind="stable"))
    merged[GAP][1:] = elapsed(merged[TIME][1:], merged[TIME][:-1], schema)
    return replace(
        entry,
        events=entry.events + len(usable),
        last_time=int(merged[TIME][-1]),
        recent=take(merged, slice(-count, None)),
    )


def _feature(
    scorer: Scorer, field: str, feature: Feature, holders: Sequence[Mapping[str, Any]]
) -> Array:
    name = feature.name.replace("{", "{{").replace("}", "}}")
    with _in(f"{field}.{name}"):
        given = [holder.get(feature.name) for holder in holders]
        return scorer.catalog.encode_values(feature, parse_features(given, feature, scorer.layout))


def _times(scorer: Scorer, field: str, values: Sequence[Any]) -> list[int | None]:
    stated = [index for index, value in enumerate(values) if value is not None]
    with _in(field, stated):
        times = parse_times([values[index] for index in stated], scorer.layout)
    by_index = dict(zip(stated, times, strict=True))
    for index, time in by_index.items():
        if abs(time) > _LARGEST_TIME:
            raise BadField(field.format(index), f"it is beyond the limit of {_LARGEST_TIME:,}.")
    return [by_index.get(index) for index in range(len(values))]


def _ids(field: str, values: Sequence[Any]) -> list[str]:
    for index, value in enumerate(values):
        if type(value) not in (str, int, float):
            raise BadField(field.format(index), "an id is required, as a string or a number.")
    with _in(field):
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
