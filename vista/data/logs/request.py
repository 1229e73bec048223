"""JSON values, read as the same values in a log would be.

Everyday values take a short cut in plain Python. The others go through the column parsers, so that
the two cannot disagree, and go together, since each call of those costs about half a millisecond.
"""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import Decimal
from enum import Enum
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from vista.data.logs import cells, limits, names, numbers, times
from vista.data.logs.layout import Label, Layout
from vista.data.schema import Feature
from vista.errors import VistaError

_PLAIN = re.compile(r"[\w-]([\w &/:@()'-]*[\w)])?", re.ASCII)
_WORDY = re.compile(r"[^\W\deE]")
_SURROGATE = re.compile("[\ud800-\udfff]")
_TRUTHS = ("True", "TRUE", "False", "FALSE")
_EXACT = 2**53

Parse = Callable[[pa.Array], cells.Parsed]


class BadValue(VistaError):
    index = 0
    """Which of the values it is."""

    @classmethod
    def at(cls, index: int, problem: str) -> "BadValue":
        error = cls(problem)
        error.index = index
        return error


def canonical_ids(values: Sequence[object]) -> list[str]:
    """The ids as the readers spell them: 42, "42" and 42.0 are all "42"."""
    return _read(values, _quick_id, cells.plain_ids, required="an id")


def parse_times(values: Sequence[object], layout: Layout) -> list[int]:
    """Microseconds since 1970, or positions if the log's times are."""
    for index, value in enumerate(values):
        if isinstance(value, bool):
            raise BadValue.at(index, f"cannot read {_shown(value)} as a time.")
    parse = partial(times.times, time_format=layout.time_format)
    return _read(values, partial(_quick_time, layout.time_format), parse, required="a time")


def parse_features(values: Sequence[object], feature: Feature, layout: Layout) -> list[Any]:
    """Strings, lists of strings or float32s, by the feature's kind; None for a missing one."""
    with _from(range(len(values)), f"{feature.name}: "):
        if feature.kind == "categorical":
            return _read(values, _quick_category, cells.categories)
        if feature.kind == "multi":
            return _lists(values, layout.separators[feature.name])
        read = _read(values, _quick_number, partial(_with_point, numbers.numbers))
        return [None if number is None else float(np.float32(number)) for number in read]


def parse_labels(events: Sequence[Mapping[str, object]], layout: Layout) -> list[list[float]]:
    """Each task's label, from each event's keys other than its item, time and features.

    A key is a task, or the log's own rating or behaviour column.
    """
    tasks = layout.events.tasks
    given: dict[Label, list[tuple[int, object]]] = defaultdict(list)
    for index, event in enumerate(events):
        seen: set[Label] = set()
        for key, value in event.items():
            if not (labels := _labels_named(key, layout)):
                known = ", ".join(dict.fromkeys([*tasks, *(x.column for x in layout.labels)]))
                raise BadValue.at(index, f'unknown key "{key[:80]}": the labels are {known}.')
            if not seen.isdisjoint(labels):
                raise BadValue.at(index, f'"{key[:80]}" is given twice, in two spellings.')
            seen.update(labels)
            for label in labels if value is not None else ():
                given[label].append((index, value))
    unstated = [
        kind.unstated + layout.events.positives_only for kind in layout.events.typed_tasks.kinds
    ]
    results = [list(unstated) for _ in events]
    # A task that is given by its own name has the last word.
    for label in sorted(given, key=lambda label: label.column == label.task):
        indices, values = zip(*given[label], strict=True)
        parse = partial(_with_point, partial(numbers.labels, label=label))
        with _from(indices, f"{label.column}: "):
            read = _read(values, partial(_quick_label, label), parse, required="a label")
        for index, value in zip(indices, read, strict=True):
            results[index][tasks.index(label.task)] = value
    return results


def _read(
    values: Sequence[Any], quick: Callable[[Any], Any], parse: Parse, required: str = ""
) -> list[Any]:
    """`quick` gives None for a value that it leaves to `parse`. `required` names the kind."""
    results = list(map(quick, values))
    odd: dict[type, dict[int, object]] = defaultdict(dict)
    for index in [index for index, result in enumerate(results) if result is None]:
        value = values[index]
        if isinstance(value, str) and _SURROGATE.search(value):
            raise _unreadable(values, index, "it is not valid Unicode")
        if isinstance(value, str | int | float):
            value = str(value) if type(value) is int else value
            odd[type(value)][index] = value
        elif value is not None or required:
            raise _unreadable(values, index, "expected a string or a number")
    for group in odd.values():
        indices, (read, faults) = list(group), parse(pa.array(list(group.values())))
        for rows, reason in faults:
            raise _unreadable(values, indices[rows.argmax()], reason)
        for index, result in zip(indices, read.to_pylist(), strict=True):
            if result is None and required:
                raise _unreadable(values, index, f"{required} cannot be empty")
            results[index] = result
    return results


def _with_point(parse: Callable[..., cells.Parsed], column: pa.Array) -> cells.Parsed:
    """With a point among them, no value is taken as evidence of another's decimal mark."""
    count = len(column)
    if pa.types.is_string(column.type):
        column = pa.concat_arrays([column, pa.array(["0.5"])])
    read, faults = parse(column, decimal=".")
    return cells.Parsed(read[:count], cells.faults_of(*((r[:count], why) for r, why in faults)))


def _lists(values: Sequence[object], separator: str) -> list[list[str] | None]:
    # A bracket may begin a printed list, which the column parser knows how to refuse.
    bracketed = [each if isinstance(each, str) and "[" in each else None for each in values]
    whole = _read(bracketed, lambda _: None, partial(cells.multi, separator=separator))
    parts: list[object] = []
    counts = []
    for index, value in enumerate(values):
        if isinstance(value, str):
            value = [] if bracketed[index] else value.split(separator)
        own = value if isinstance(value, list) else [value]
        own = [part for part in own if part != "" and part is not None]
        if len(own) > limits.MAX_VALUES:
            raise BadValue.at(index, f"more than the limit of {limits.MAX_VALUES} values.")
        parts += own
        counts.append(len(own))
    with _from(np.repeat(np.arange(len(values)), counts).tolist()):
        read = iter(_read(parts, _quick_category, cells.categories))
    return [
        before or [text for text in islice(read, count) if text is not None] or None
        for before, count in zip(whole, counts, strict=True)
    ]


@contextmanager
def _from(owners: Sequence[int], prefix: str = "") -> Iterator[None]:
    """Report a bad value at the index of what holds it."""
    try:
        yield
    except BadValue as error:
        raise BadValue.at(owners[error.index], f"{prefix}{error}") from None


def _unreadable(values: Sequence[object], index: int, reason: str) -> BadValue:
    return BadValue.at(index, f"cannot read {_shown(values[index])}: {reason}.")


def _shown(value: object) -> str:
    return json.dumps(value, default=str)[:80]


def _labels_named(key: str, layout: Layout) -> list[Label]:
    # A task named after its column of ratings takes ratings, as the log does.
    labels = [label for label in layout.labels if label.column == key]
    if not labels and key in layout.events.tasks:
        own = (label.by_own_name() for label in layout.labels if label.task == key)
        return [next(own, Label(task=key, column=key))]
    return labels or [x for x in layout.labels if names.key(x.column) == names.key(key)]


def _plain(value: object) -> str | None:
    if type(value) is str:
        return value if len(value) <= limits.MAX_ID_BYTES and _PLAIN.fullmatch(value) else None
    if type(value) is int and value.bit_length() <= 128:
        return str(value)
    if type(value) is float and value.is_integer() and abs(value) < _EXACT:
        return str(int(value))
    return None


def _quick_id(value: object) -> str | None:
    if (plain := _plain(value)) is not None:
        return plain
    if isinstance(value, str) and value.isprintable() and _WORDY.search(value):
        text = value.strip(cells.SPACES)
        if len(text.encode()) <= limits.MAX_ID_BYTES and text != cells.SQL_NULL:
            return text
    return None


def _quick_category(value: object) -> str | None:
    if isinstance(value, bool):
        return str(value).lower()
    return None if (plain := _plain(value)) in _TRUTHS else plain


def _quick_number(value: object) -> float | None:
    if isinstance(value, int | float) and abs(value) <= numbers.FLOAT32_MAX:
        return float(value)
    return None


def _quick_time(time_format: str, value: object) -> int | None:
    if type(value) is int and time_format == "position" and abs(value) < 2**63:
        return value
    if isinstance(value, int | float):
        for unit, ticks in times.PER_SECOND.items():
            fits = times.EARLIEST * ticks <= value < times.LATEST * ticks
            if fits and time_format in ("auto", unit):
                whole = isinstance(value, int)
                return int(value * 10**6 // ticks) if whole else round(value * (1e6 / ticks))
    return None


def _quick_label(label: Label, value: object) -> float | None:
    if label.scale:
        number = _quick_number(value)
        return number if number is not None and number >= 0 else None
    if label.behaviour is not None:
        plain = _plain(value)
        if plain is not None and (not label.seen or plain.lower() in label.seen):
            return int(label.holds(plain.lower()))
    elif isinstance(value, int | float):
        if label.threshold is None and value in (0, 1):
            return int(value)
        if label.threshold is not None and 0 <= value <= (label.highest or numbers.FLOAT32_MAX):
            return int(np.float32(value) >= np.float32(label.threshold))
    return None


def as_plain(value: Any, depth: int = 0, field: str = "") -> Any:
    """Mappings become dicts, other collections lists, and dates their text. The rest stay."""
    if value is None or type(value) in (str, int, float) or isinstance(value, bytes):
        return value
    if depth > limits.MAX_NESTING:
        raise VistaError(f"{field}: it is nested more than {limits.MAX_NESTING} levels deep.")
    if isinstance(value, Enum):
        return as_plain(value.value)
    if isinstance(value, Decimal):
        return int(value) if value.is_finite() and value == value.to_integral() else float(value)
    if isinstance(value, pa.Array | pa.ChunkedArray):
        return as_plain(value.to_pylist())
    if hasattr(value, "isoformat") or isinstance(value, np.datetime64 | str):
        return str(value)
    if getattr(value, "ndim", None) == 0:
        return value.item()
    if isinstance(value, Mapping):
        return {str(k): as_plain(each, depth + 1, field or str(k)) for k, each in value.items()}
    if isinstance(value, Collection):
        return [as_plain(each, depth + 1, field) for each in value]
    return value
