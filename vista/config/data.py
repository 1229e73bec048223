"""The `data` section: how to read a log."""

import re
from typing import Literal

from pydantic import Field, field_validator

from vista.config.base import Section

Column = str | int

TIME_UNITS = ("s", "ms", "us", "ns", "excel")
DATE_ORDERS = ("day-first", "month-first")


class DataConfig(Section):
    user: Column | None = None
    """The user's column: a name, or a position from 0. Inferred when unset."""
    item: Column | None = None
    """The item's column."""
    time: Column | None = None
    """The time's column."""
    time_format: str | None = None
    """s, ms, us, ns, excel, position, day-first, month-first, or a pattern such as `%d/%m/%y`."""
    tasks: list[Column] | None = None
    """Label columns, or values of the behaviour column: one task each. `[]`: positives only."""
    rating_threshold: float | None = None
    """The lowest rating that is a positive. Unset means 4, for ratings up to 5."""
    behaviour: Column | None = None
    """The column that says what the user did, such as `pv`, `cart` or `buy`."""
    item_features: list[Column] | None = None
    """Columns that describe the item. Unset means `category`, if there is one."""
    context_features: list[Column] = Field(default_factory=list)
    """Columns that describe the request."""
    user_features: list[Column] = Field(default_factory=list)
    """Columns of the user table."""
    kinds: dict[Column, Literal["categorical", "multi", "numeric"]] = Field(default_factory=dict)
    """Features whose kind is not to be inferred: `{age: numeric}`."""
    item_table: str | None = None
    """A file or folder with one row per item, joined by id."""
    user_table: str | None = None
    """A file or folder with one row per user, joined by id."""
    history: dict[Column, Column] | None = None
    """For rows that bring their own history, each column's past: `{item_id: item_history}`."""
    columns: list[str] | None = None
    """Names for the columns of a log that has no header."""
    delimiter: str | None = Field(default=None, min_length=1, pattern=r'^[^"\r\n]+$')
    """What separates the fields of a text file. Inferred when unset."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark of numbers that could be read either way, such as `1,234`."""
    encoding: str | None = None
    """The code page of text that is not Unicode, such as `cp1252` or `gbk`."""
    max_malformed: float = Field(default=0.01, ge=0, le=1)
    """The share of malformed rows above which the run stops."""
    hash_rows: dict[str, int] = Field(default_factory=dict)
    """Hash these ids into so many rows, with no vocabulary: `{item_id: 1000000}`."""

    @field_validator("time_format")
    @classmethod
    def _check_time_format(cls, value: str | None) -> str | None:
        names = (*TIME_UNITS, "position", *DATE_ORDERS)
        if value is None or value in names:
            return value
        codes = re.findall("%(.?)", value)
        parts = [code.translate(str.maketrans("yBbI", "YmmH")) for code in codes]
        unique = set(parts)
        if len(unique) < len(parts) or not set("Ymd") <= unique <= set("YmdHMSfpzaA"):
            raise ValueError(
                f"use one of {', '.join(names)}, or a pattern with a year, a month and a day, "
                "made of %Y %y %m %b %B %d %a %A %H %I %p %M %S %f %z"
            )
        return value

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, value: str | None) -> str | None:
        if value is not None:
            try:
                b"text".decode(value, "replace")
            except (LookupError, UnicodeError):
                raise ValueError("not a known encoding; try cp1252, cp1251 or gbk") from None
        return value
