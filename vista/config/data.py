"""The `data` section: how to read a log."""

from pydantic import Field

from vista.config.base import Section

Column = str | int


class DataConfig(Section):
    user: Column | None = None
    """The user's column: a name, or a position from 0. Inferred when unset."""
    item: Column | None = None
    """The item's column."""
    time: Column | None = None
    """The time's column."""
    tasks: list[Column] | None = None
    """Label columns, one task each."""
    item_features: list[Column] | None = None
    """Columns that describe the item. Unset means `category`, if there is one."""
    context_features: list[Column] = Field(default_factory=list)
    """Columns that describe the request."""
    hash_rows: dict[str, int] = Field(default_factory=dict)
    """Hash these ids into so many rows, with no vocabulary: `{item_id: 1000000}`."""
