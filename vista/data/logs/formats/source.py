"""What every format has in common."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Literal

import numpy as np
import pyarrow as pa

from vista.config.data import Column
from vista.data.logs import names
from vista.data.logs.discover import LogFile
from vista.data.logs.formats.nested import Steps
from vista.data.logs.layout import MARKS, ItemLists, Orders
from vista.errors import VistaError


@dataclass(frozen=True)
class Source:
    """A file, its columns, and how to parse it."""

    file: LogFile
    format: Literal["parquet", "delimited", "json"]
    stored: tuple[str, ...]
    """The columns in the file itself. Without names, they are "0", "1" and so on."""
    named: bool = True
    encoding: str | None = None
    delimiter: str = ""
    skip: int = 0
    """The lines before the first row."""
    decimal: str | None = "."
    """The decimal mark of numbers that could be read either way; None if there is no telling."""
    declared: Mapping[str, str] = field(default_factory=dict)
    """RecBole's type for each column."""
    lists: Mapping[str, pa.DataType] = field(default_factory=dict)
    """The type of each JSON column that holds lists."""
    nested: Mapping[str, Steps] = field(default_factory=dict)
    """The fields inside its columns, by their dotted names."""
    objects: frozenset[str] = frozenset()
    """The columns that mostly hold those, and so no values of their own."""
    scope: tuple[str, ...] = ()
    """Those that stand beside the item, and so count as columns."""
    item_lists: ItemLists | None = None
    orders: Orders | None = None

    @cached_property
    def columns(self) -> tuple[str, ...]:
        taken = set(map(names.key, self.stored))
        partitions = () if self.file.table else self.file.partitions
        marks = [MARKS] if self.item_lists and self.item_lists.marked else []
        others = (name for name in (*partitions, *marks) if names.key(name) not in taken)
        return (*self.stored, *self.scope, *others)

    def find(self, column: Column) -> str | None:
        """The file's own name for a column, given by position or by a name in any spelling."""
        if isinstance(column, int):
            return self.stored[column] if 0 <= column < len(self.stored) else None
        name = names.split_type(column)[0]
        matches = [c for c in self.columns if c == name] or [c for c in self.nested if c == name]
        for group in (self.columns, self.nested if "." in name else ()):
            matches = matches or [c for c in group if names.key(c) == names.key(name) != ""]
        if len(matches) > 1:
            raise VistaError(
                f'{self.file.url} has {len(matches)} columns named "{name}". Rename one.'
            )
        return matches[0] if matches else None

    def require(self, column: Column, setting: str) -> str:
        if (name := self.find(column)) is None:
            raise VistaError(
                f'{self.file.url} has no column "{column}" ({setting}). {self.listing()}'
            )
        return name

    def usual(self, tiers: names.Tiers, setting: str, *, nested: bool = False) -> str | None:
        """The column with one of these usual names, or failing that, a `nested` field."""
        plain = [name for name in self.columns if name not in self.nested.keys() | self.objects]
        for group, tier in product([plain, self.nested if nested else self.scope], tiers):
            matches = [name for name in group if not set(tier).isdisjoint(self._keys(name))]
            if len(matches) > 1:
                choices = " or ".join(f'"{name}"' for name in matches)
                raise VistaError(f"{self.file.url}: is it {choices}? Set {setting}.")
            if matches:
                return matches[0]
        return None

    def _keys(self, name: str) -> list[str]:
        """A field goes by its own name, and by that with its parent's, as `user.id` does."""
        parts = name.split(".") if name in self.nested else [name]
        return [names.key("".join(parts[-count:])) for count in (1, 2)]

    def listing(self) -> str:
        if not self.named:
            return (
                f"It has {len(self.stored)} columns and no header: name them with data.columns, "
                "or give positions from 0."
            )
        columns = list(dict.fromkeys([*self.columns, *self.nested]))
        shown = ", ".join(name[:60] for name in columns[:40] if name)
        hint = " Some are not UTF-8: set data.encoding." if "\ufffd" in shown else ""
        return f"Its columns are {shown}{', ...' if len(columns) > 40 else ''}.{hint}"


@dataclass(frozen=True)
class Part:
    """A range of row groups, or of bytes. With no `stop` it runs to the end of the file."""

    start: int = 0
    stop: int | None = None
    line: int = 1
    sample: bool = False
    """Read in small batches, because only the first is wanted."""


@dataclass
class RawRows:
    columns: dict[str, pa.Array]
    lines: np.ndarray
    """Each row's line in the file, from 1. In Parquet, its row number."""
    text: Callable[[np.ndarray], pa.Array]
    """The rows at these indices, as they were written."""
    broken: list[pa.Table] = field(default_factory=list)
    """Rejects: lines that are not rows at all."""
    undecodable: bool = False
    """Whether some bytes could not be decoded, and are now U+FFFD."""
