"""The `data` section: how to read a log."""

import os
import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, FiniteFloat, field_validator, model_validator

from vista.config.base import Section
from vista.timetable import seconds_of

Column = str | int
_Text = Annotated[str, Field(coerce_numbers_to_str=True)]

TIME_UNITS = ("s", "ms", "us", "ns", "excel")
DATE_ORDERS = ("day-first", "month-first")
ROW_ORDER = "row-order"


class DataConfig(Section):
    user: Column | None = None
    """The user's column: a name, or a position from 0. Inferred when unset."""
    item: Column | None = None
    """The item's column."""
    time: Column | None = None
    """The time's column."""
    time_format: str | None = None
    """s, ms, us, ns, excel, position, day-first, month-first, or a pattern such as `%d/%m/%y`.

    With `row-order`, the log has no time, and each user's rows stand oldest first.
    """
    tasks: list[Column] | None = None
    """Label columns, or values of the behaviour column: one task each. `[]`: positives only."""
    objective: dict[_Text, FiniteFloat] | None = None
    """Weights of the tasks' scores, whose sum orders a list: `{buy: 5, click: 1, dislike: -3}`."""
    rating_threshold: float | None = None
    """The lowest rating that is a positive. Unset means 4, for ratings up to 5."""
    behaviour: Column | None = None
    """The column that says what the user did, such as `pv`, `cart` or `buy`."""
    funnel: list[_Text] | None = Field(default=None, min_length=2)
    """The steps of a funnel, from the impression on, such as `[view, cart, buy]`."""
    funnel_window: _Text | None = None
    """How long after an impression an action is still credited to it.

    Unset means 14d, and 0 turns crediting off.
    """
    above_zero: list[Column] | None = None
    """Leave out the rows in which one of these columns is 0 or less: returns, or "not rated"."""
    merge_within: _Text | None = None
    """Leave out an event that repeats another within this period. `0` means at the same time."""
    keep_outliers: list[Literal["times", "values", "users"]] = []  # noqa: RUF012
    """Keep stray dates (`times`), huge labels (`values`) or likely bots (`users`) as they are."""
    item_separator: str | None = Field(default=None, min_length=1)
    """What joins the items that a row lists, or `none` if each value is one id."""
    item_features: list[Column] | None = None
    """Columns that describe the item. Unset means `category`, if there is one."""
    context_features: list[Column] = Field(default_factory=list)
    """Columns that describe the request."""
    user_features: list[Column] = Field(default_factory=list)
    """Columns of the user table."""
    kinds: dict[Column, Literal["categorical", "multi", "numeric"]] = Field(default_factory=dict)
    """The kinds of features that should not be inferred, such as `{age: numeric}`.

    It also makes a task numeric: `{rating: numeric}`.
    """
    max_values: int | None = Field(default=None, ge=1)
    """How many values of a multi-valued cell the model reads. Unset, it follows the first rows."""
    item_table: str | None = None
    """A file or folder with one row per item, joined by id."""
    item_filters: list[Column] = Field(default_factory=list)
    """Columns of the item table that requests can filter on, and the model does not read."""
    list_table_only: bool = False
    """Lists hold only the items that are in the item table now."""
    item_text: list[str] = Field(default_factory=list)
    """Columns of the item table whose text a sentence model embeds. It needs the `text` extra."""
    text_model: str = "sentence-transformers/all-MiniLM-L6-v2"
    """That model's name on Hugging Face, or its folder."""
    item_vector: str | None = None
    """A column of the item table that holds your own vectors, in place of `item_text`."""
    user_table: str | None = None
    """A file or folder with one row per user, joined by id."""
    history: dict[Column, Column] | None = None
    """For rows with their own history, each column's history column: `{item_id: item_history}`."""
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
        names = (*TIME_UNITS, "position", ROW_ORDER, *DATE_ORDERS)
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

    @field_validator("funnel_window", "merge_within")
    @classmethod
    def _check_window(cls, value: str | None) -> str | None:
        if value not in (None, "0") and seconds_of(value or "") is None:
            raise ValueError("write a period such as 30m or 7d, or 0")
        return value

    @property
    def of_cleaning(self) -> dict[str, Any]:
        """The settings that the next `prepare` applies to stored events too, where they are set."""
        own = {"merge_within", "keep_outliers", "list_table_only"}
        return self.model_dump(mode="json", include=own, exclude_defaults=True)

    @property
    def funnel_seconds(self) -> float:
        return seconds_of(self.funnel_window or "14d") or 0

    @model_validator(mode="after")
    def _one_source_of_vectors(self) -> Self:
        if self.item_text and self.item_vector:
            raise ValueError("set item_text or item_vector, and not both")
        if (self.item_text or self.item_vector) and not self.item_table:
            raise ValueError("item_text and item_vector are columns of item_table, which is unset")
        for name in ("list_table_only", "item_filters"):
            if getattr(self, name) and not self.item_table:
                raise ValueError(f"{name} needs item_table, which is unset")
        return self

    @property
    def needs_item_table(self) -> bool:
        """Whether it has a use besides features."""
        return bool(self.vector_source or self.item_filters)

    @property
    def vector_source(self) -> tuple[str, ...]:
        """What the items' vectors are made from; empty if they have none."""
        if self.item_text:
            return ("text", self.text_model, *self.item_text)
        return ("column", self.item_vector) if self.item_vector else ()

    @field_validator("text_model")
    @classmethod
    def _absolute_folder(cls, value: str) -> str:
        """A later command may run from another folder."""
        return os.path.abspath(value) if os.path.isdir(value) else value

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, value: str | None) -> str | None:
        if value is not None:
            try:
                b"text".decode(value, "replace")
            except (LookupError, UnicodeError):
                raise ValueError("not a known encoding; try cp1252, cp1251 or gbk") from None
        return value
