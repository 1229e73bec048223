"""The requests and replies of the HTTP routes."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, StrictInt

MOST_ITEMS = 10_000
MOST_RECENT = 1_000
LONGEST_LIST = 1_000

_ID = {"type": ["string", "number"]}
# Values are checked as they are encoded, against the workspace's own columns. A union here would
# check them twice, and report one bad value once per member.
Id = Annotated[Any, Field(json_schema_extra=_ID)]
Item = Annotated[
    Any, Field(json_schema_extra={"anyOf": [_ID, {"type": "object", "required": ["item_id"]}]})
]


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
    exclude: list[Id] | None = Field(default=None, max_length=MOST_ITEMS)
    """Items to leave out."""
    where: dict[str, Any] | None = None
    """For item features, a value or a list of them; for a numeric one, also `min` and `max`."""


class RecommendRequest(UserRequest, ListRequest):
    model_config = _config({"user_id": "u42", "top_k": 10})

    seen: Literal["exclude", "allow"] | None = None
    """Unset, it is `allow` where over 5% of the log's events repeat a user's earlier item."""


class SimilarRequest(ListRequest):
    model_config = _config({"item_id": "a", "top_k": 10})

    item_id: Id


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


class SimilarResponse(BaseModel):
    item_ids: list[str]
    scores: dict[str, list[float]]
    """`similarity`: the cosine of the two items' vectors."""
    model_version: str
    snapshot_id: str


class Problem(BaseModel):
    field: str | None
    message: str


class Refusal(BaseModel):
    error: Problem
