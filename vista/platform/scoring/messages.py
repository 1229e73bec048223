"""The requests and replies of the HTTP routes."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, StrictBool, StrictInt

MOST_ITEMS = 10_000
MOST_RECENT = 1_000
LONGEST_LIST = LARGEST_OFFSET = LARGEST_BASKET = 1_000
MOST_VALUES = 10_000
"""The most values in one condition."""
MOST_RULES = 8
"""The most boosts, and the most caps, in one request."""

_ID = {"type": ["string", "number"]}
# Values are checked as they are encoded, against the workspace's own columns. A union here would
# check them twice, and report one bad value once per member.
Id = Annotated[Any, Field(json_schema_extra=_ID)]
Item = Annotated[
    Any, Field(json_schema_extra={"anyOf": [_ID, {"type": "object", "required": ["item_id"]}]})
]


def _small(given: Any) -> Any:
    """Refuse a large object early: Pydantic would be slow to describe every bad entry."""
    if isinstance(given, dict) and len(given) > MOST_RULES:
        raise ValueError(f"it has more than the limit of {MOST_RULES} keys")
    return given


def _config(example: dict[str, Any]) -> ConfigDict:
    return ConfigDict(
        extra="forbid", use_attribute_docstrings=True, json_schema_extra={"examples": [example]}
    )


class UserRequest(BaseModel, use_attribute_docstrings=True):
    user_id: Id
    context: dict[str, Any] | None = None
    """Context features, and user features to use in place of the stored ones."""
    recent: list[dict[str, Any]] | None = Field(default=None, max_length=MOST_RECENT)
    """Events since the snapshot: `item_id`, and optionally `timestamp`, labels and features."""
    timestamp: Annotated[Any, Field(json_schema_extra={"type": ["string", "number", "null"]})] = (
        None
    )
    """When the items would be shown, as the log writes time. Unset, the log's own clock runs on."""
    objective: dict[str, Annotated[float, Field(strict=True, allow_inf_nan=False)]] | None = None
    """Weights of the tasks' scores, whose sum orders the items. Unset, it is `data.objective`."""


class Request(UserRequest):
    model_config = _config({"user_id": "u42", "items": ["a", "b"], "top_k": 10})

    items: list[Item] = Field(max_length=MOST_ITEMS)
    """Ids, or objects with `item_id` and any item features."""
    top_k: StrictInt | None = Field(default=None, ge=1)
    """Return only this many, best first."""


class ListRequest(BaseModel, use_attribute_docstrings=True):
    top_k: StrictInt = Field(default=10, ge=1, le=LONGEST_LIST)
    offset: StrictInt = Field(default=0, ge=0, le=LARGEST_OFFSET)
    """Begin after so many items of the same list."""
    exclude: list[Id] | None = Field(default=None, max_length=MOST_ITEMS)
    """Items to leave out."""
    where: dict[str, Any] | None = None
    """For item features, filters and `age_days`: a value, a list, or `min`, `max` and `not`."""
    at_most: Annotated[
        dict[str, Annotated[StrictInt, Field(ge=1, le=MOST_ITEMS)]] | None, BeforeValidator(_small)
    ] = None
    """For item features and filters, how many of the list's items may share one value."""


class Boost(BaseModel, extra="forbid", use_attribute_docstrings=True):
    where: dict[str, Any]
    by: float = Field(strict=True, ge=1e-9, le=1e9)
    """What the odds of the items that meet `where` are multiplied by."""


class RecommendRequest(UserRequest, ListRequest):
    model_config = _config({"user_id": "u42", "top_k": 10})

    user_id: Annotated[Any, Field(json_schema_extra={"type": ["string", "number", "null"]})] = None
    """Unset, the list is a visitor's."""
    items: list[Id] | None = Field(default=None, max_length=MOST_ITEMS)
    """List only these."""
    seen: Literal["exclude", "allow", "only"] | None = None
    """Unset, it is `allow` where over 5% of the log's events repeat a user's earlier item."""
    boost: list[Annotated[Boost, BeforeValidator(_small)]] | None = Field(
        default=None, max_length=MOST_RULES
    )
    explain: StrictBool = False
    """Add `because` to the reply."""


class SimilarRequest(ListRequest):
    model_config = _config({"item_id": "a", "top_k": 10})

    item_id: Id


class TogetherRequest(ListRequest):
    model_config = _config({"items": ["a", "b"], "top_k": 10})

    items: list[Id] = Field(min_length=1, max_length=LARGEST_BASKET)
    """A basket, or one item."""


class SummaryInfo(BaseModel):
    status: Literal["hit", "stale", "miss"]
    age_seconds: int | None
    degraded: bool = False
    """Present only when the key-value store could not be read, so these are cold-start scores."""


class _Reply(BaseModel, use_attribute_docstrings=True):
    model_version: str
    snapshot_id: str
    warnings: list[str] = []
    """Present only if something in the request is likely to be a mistake."""


class Response(_Reply):
    item_ids: list[str | int | float]
    scores: dict[str, list[float]]
    summary: SummaryInfo
    because: list[list[str]] = []
    """With `explain`: for each item, up to three of the user's own that raised its score most."""


class SimilarResponse(_Reply):
    item_ids: list[str]
    scores: dict[str, list[float]]
    """`similarity`: the cosine of the two items' vectors."""


class TogetherResponse(_Reply):
    item_ids: list[str]
    scores: dict[str, list[float]]
    """`strength`, which is 0 for a popular item that only fills the list."""


class Problem(BaseModel):
    field: str | None
    message: str


class Refusal(BaseModel):
    error: Problem
