"""Finding the item and user tables, and the id that joins each to the log."""

from collections.abc import Sequence
from typing import Literal

from vista.config.data import DataConfig
from vista.data.logs import formats, names
from vista.data.logs.discover import find_files
from vista.data.logs.formats.source import Source
from vista.errors import VistaError

TableOwner = Literal["item", "user"]


def open_table(owner: TableOwner, config: DataConfig, expected: Sequence[str]) -> list[Source]:
    """The table's files; none if it is not set."""
    location = config.item_table if owner == "item" else config.user_table
    if location is None:
        return []
    # `data.columns` names the log's columns, not a table's.
    config = config.model_copy(update={"columns": None})
    sources = [formats.open_source(f, config, ["id", *expected]) for f in find_files([location])]
    if not any(sources):
        raise VistaError(f"{location} (data.{owner}_table) is empty.")
    return [source for source in sources if source]


def id_column(owner: TableOwner, source: Source, log_column: str) -> str:
    if not source.named:
        return source.stored[0]
    tiers = [*(names.ITEM if owner == "item" else names.USER), ["id"]]
    found = source.find(log_column) or source.usual(tiers, f'the name of one to "{log_column}"')
    return found or source.require(log_column, f"the id that joins data.{owner}_table to the log")
