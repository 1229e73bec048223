"""Single JSON values, read as the same values in a log would be.

Everyday values take a short cut in plain Python. Any other goes through the column parsers as a
column of one, so that the two cannot disagree.
"""

import json
import re
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pyarrow as pa

from vista.data.logs import cells, limits, names, numbers, times
from vista.data.logs.layout import Label, Layout
from vista.data.schema import Feature
from vista.errors import VistaError

_PLAIN = re.compile(r"[\w-]([\w &/:@()'-]*[\w)])?", re.ASCII)
_WORDY = re.compile(r"[^\W\deE]")
_TRUTHS = ("True", "TRUE", "False", "FALSE")
_EXACT = 2**53


def _shown(value: object) -> str:
    return json.dumps(value, default=str)[:80]


def _parse_one(value: object, parse: Callable[[pa.Array], cells.Parsed]) -> Any:
    if not isinstance(value, str | int | float):
        raise VistaError(f"cannot read {_shown(value)}: expected a string or a number.")
    try:
        column = pa.array([str(value) if type(value) is int else value])
    except UnicodeEncodeError:
        raise VistaError(f"cannot read {_shown(value)}: it is not valid Unicode.") from None
    values, faults = parse(column)
    if faults:
        raise VistaError(f"cannot read {_shown(value)}: {faults[0][1]}.")
    return values[0].as_py()


def _plain_id(value: object) -> str | None:
    if type(value) is str:
        return value if len(value) <= limits.MAX_ID_BYTES and _PLAIN.fullmatch(value) else None
    if type(value) is int and value.bit_length() <= 128:
        return str(value)
    if type(value) is float and value.is_integer() and abs(value) < _EXACT:
        return str(int(value))
    return None


def canonical_id(value: str | int | float) -> str:
    """The id as the readers spell it: 42, "42" and 42.0 are all "42"."""
    if (plain := _plain_id(value)) is not None:
        return plain
    if isinstance(value, str) and value.isprintable() and _WORDY.search(value):
        text = value.strip(cells.SPACES)
        if len(text.encode()) <= limits.MAX_ID_BYTES and text != cells.SQL_NULL:
            return text
    return str(_required(_parse_one(value, cells.plain_ids), value, "an id"))


def _required(result: Any, value: object, what: str) -> Any:
    if result is None:
        raise VistaError(f"cannot read {_shown(value)}: {what} cannot be empty.")
    return result


def parse_time(value: str | int | float, layout: Layout) -> int:
    """Microseconds since 1970, or a position if the log's times are."""
    if type(value) is int and layout.time_format == "position" and abs(value) < 2**63:
        return value
    if isinstance(value, int | float) and layout.time_format in ("auto", *times.PER_SECOND):
        for unit, ticks in times.PER_SECOND.items():
            fits = times.EARLIEST * ticks <= value < times.LATEST * ticks
            if fits and layout.time_format in ("auto", unit):
                whole = isinstance(value, int)
                return int(value * 10**6 // ticks) if whole else round(value * (1e6 / ticks))
    if isinstance(value, bool):
        raise VistaError(f"cannot read {_shown(value)} as a time.")
    parse = partial(times.times, time_format=layout.time_format)
    return int(_required(_parse_one(value, parse), value, "a time"))


@lru_cache(maxsize=4096, typed=True)
def _odd_category(value: str | int | float) -> str | None:
    return _parse_one(value, cells.categories)


def _category(value: object) -> str | None:
    if value is None:
        return None
    if (plain := _plain_id(value)) is not None and plain not in _TRUTHS:
        return plain
    cached = isinstance(value, int | float) or (
        isinstance(value, str) and len(value) <= limits.MAX_ID_BYTES
    )
    return _odd_category(value) if cached else _parse_one(value, cells.categories)


def _number(value: object) -> float | None:
    if isinstance(value, int | float) and abs(value) <= numbers.FLOAT32_MAX:
        return float(value)
    number = _parse_one(value, partial(numbers.numbers, decimal="."))
    return None if number is None else float(number)


def parse_feature(
    value: object, feature: Feature, layout: Layout
) -> str | list[str] | float | None:
    """A string, a list of strings or a float32, by the feature's kind; None if it is missing."""
    if value is None:
        return None
    try:
        if feature.kind == "categorical":
            return _category(value)
        if feature.kind == "numeric":
            number = _number(value)
            return None if number is None else float(np.float32(number))
        if isinstance(value, str):
            separator = layout.separators[feature.name]
            if "[" in value:
                return _parse_one(value, partial(cells.multi, separator=separator))
            value = value.split(separator)
        parts = value if isinstance(value, list) else [value]
        if sum(part not in ("", None) for part in parts) > limits.MAX_VALUES:
            raise VistaError(f"more than the limit of {limits.MAX_VALUES} values.")
        return [text for part in parts if (text := _category(part)) is not None] or None
    except VistaError as error:
        raise VistaError(f"{feature.name}: {error}") from None


def parse_labels(event: Mapping[str, object], layout: Layout) -> list[int]:
    """0 or 1 for each task, from an event's keys other than its item, time and features.

    A key is a task, or the log's own rating or behaviour column.
    """
    tasks = layout.events.tasks
    result = dict.fromkeys(tasks, int(layout.events.positives_only))
    for key, value in event.items():
        labels = _labels_named(key, layout)
        if not labels:
            known = dict.fromkeys([*tasks, *(label.column for label in layout.labels)])
            raise VistaError(f'unknown key "{key[:80]}": the labels are {", ".join(known)}.')
        if value is None:
            continue
        try:
            result.update({label.task: _label(value, label) for label in labels})
        except VistaError as error:
            raise VistaError(f"{key}: {error}") from None
    return list(result.values())


def _labels_named(key: str, layout: Layout) -> list[Label]:
    # A task named after its column of ratings takes ratings, as the log does.
    labels = [label for label in layout.labels if label.column == key]
    if not labels and key in layout.events.tasks:
        return [Label(task=key, column=key)]
    return labels or [x for x in layout.labels if names.key(x.column) == names.key(key)]


def _label(value: object, label: Label) -> int:
    if label.behaviour is not None:
        plain = _plain_id(value)
        if plain is not None and (not label.seen or plain.lower() in label.seen):
            return int(plain.lower() == label.behaviour)
    elif isinstance(value, int | float):
        if label.threshold is None and value in (0, 1):
            return int(value)
        if label.threshold is not None and 0 <= value <= (label.highest or numbers.FLOAT32_MAX):
            return int(np.float32(value) >= np.float32(label.threshold))
    parse = partial(numbers.labels, label=label, decimal=".")
    return int(_required(_parse_one(value, parse), value, "a label"))
