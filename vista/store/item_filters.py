"""The columns of the item table that only filters read.

They are one Parquet file beside the versions, and belong to no snapshot. So a change reaches the
servers without a refresh, and a rollback does not bring back old stock.
"""

import io
import json
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from vista.data.logs.layout import Layout
from vista.store.versioning.formats import Damaged, Versioned
from vista.store.versioning.workspace import ITEM_FILTERS, Workspace

_NOTES = b"vista"


class FilterNotes(Versioned):
    layout: Layout
    """The log's, with the filters in place of its features."""
    table: str
    """A fingerprint of the item table's files."""
    settings: dict[str, Any]
    """Those that it was read under."""
    others: str
    """A digest of all else that is read from the table, whatever the order of its rows."""


@dataclass(frozen=True)
class ItemFilters:
    notes: FilterNotes
    table: pa.Table
    """`item_id`, and a column for each filter."""

    @classmethod
    def read(cls, workspace: Workspace) -> "ItemFilters | None":
        file = workspace.root / ITEM_FILTERS
        try:
            content = pa.BufferReader(file.read_bytes())
        except FileNotFoundError:
            return None
        try:
            stored = pq.ParquetFile(content, page_checksum_verification=True)
            notes = FilterNotes.load(file, stored.schema_arrow.metadata[_NOTES])
            return cls(FilterNotes.migrated(file, notes), stored.read())
        except (ValueError, OSError, KeyError, TypeError) as error:
            raise Damaged(
                f"{file} is damaged: {error} `vista prepare -w {workspace.root}` writes it again."
            ) from error

    def write(self, workspace: Workspace) -> None:
        table = self.table.replace_schema_metadata({_NOTES: json.dumps(self.notes.content())})
        pq.write_table(table, out := io.BytesIO(), write_page_checksum=True)
        (workspace.root / ITEM_FILTERS).write_bytes(out.getvalue())


def stamp_of_filters(workspace: Workspace) -> str | None:
    """It changes whenever they do."""
    file = workspace.root / ITEM_FILTERS
    return file.fs.ukey(file.path) if file.is_file() else None
