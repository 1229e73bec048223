"""Rows that cannot be used, and how many of them a run tolerates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from vista.config.data import DataConfig
from vista.errors import VistaError

SCHEMA = pa.schema(
    [
        ("file", pa.string()),
        ("line", pa.int64()),
        ("reason", pa.string()),
        ("text", pa.string()),
        ("malformed", pa.bool_()),
    ]
)

_SMALL_FILE, _ROW_BYTES = 1 << 22, 1 << 10


@dataclass
class RowCount:
    """What came of reading a file, or a part of one."""

    rows: int = 0
    """The usable ones."""
    rejected: int = 0
    malformed: int = 0
    first_rejected: dict[str, Any] | None = None
    first_malformed: dict[str, Any] | None = None
    malformed_bytes: int = 0

    def add(self, rows: pa.Table, rejects: pa.Table) -> None:
        malformed = rejects.filter(rejects["malformed"])
        self.rows += len(rows)
        self.rejected += len(rejects)
        self.malformed += len(malformed)
        self.malformed_bytes += malformed["text"].nbytes
        if len(rejects) and not self.first_rejected:
            (self.first_rejected,) = rejects[:1].to_pylist()
        if len(malformed) and not self.first_malformed:
            (self.first_malformed,) = malformed[:1].to_pylist()


def rejected(
    url: str, lines: np.ndarray, reason: str | pa.Array, text: pa.Array, *, malformed: bool = True
) -> pa.Table:
    count = len(lines)
    reasons = pa.repeat(reason, count) if isinstance(reason, str) else reason
    columns = [pa.repeat(url, count), lines, reasons, text, pa.repeat(malformed, count)]
    return pa.table(columns, schema=SCHEMA)


def describe(reject: Mapping[str, Any]) -> str:
    return f"{reject['file']}, line {reject['line']}: {reject['reason']}."


def check_so_far(count: RowCount, size: int, config: DataConfig) -> None:
    """Stop in the middle of a file of `size` bytes, if no likely rest of it could make up for this.

    Compressed rubbish could otherwise fill the disk with rejects.
    """
    # However well a real log is compressed, each row takes a byte or more.
    allowed = config.max_malformed * max(size, _SMALL_FILE)
    if count.malformed > allowed or count.malformed_bytes > _ROW_BYTES * allowed:
        check_file([count], config)


def check_file(parts: Sequence[RowCount], config: DataConfig) -> None:
    """Hold one file to the limit by itself, or a broken one could hide among good ones."""
    first = next((part.first_malformed for part in parts if part.malformed), None)
    rows = sum(part.rows + part.rejected for part in parts)
    malformed = sum(part.malformed for part in parts)
    if first and malformed / rows > config.max_malformed:
        raise VistaError(
            f"{describe(first)} {malformed:,} of {rows:,} rows are malformed, more than "
            f"data.max_malformed={config.max_malformed:g} allows. Mend them, or raise that share "
            "to go on without them."
        )
