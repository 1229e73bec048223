"""Dates written as text, a whole column at a time.

Arrow's `strptime` turns 30 February into March and has no fractions of a second, so every
spelling but ISO 8601 is taken apart by a regular expression and checked here.
"""

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vista.data.logs.cells import mask, matches, without

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH_NAME = r"(?P<name>[a-z]{3})[a-z]*\.?"
_CODES = {
    "Y": r"(?P<year>\d{4})",
    "y": r"(?P<short_year>\d\d)",
    "m": r"(?P<month>\d\d?)",
    "b": _MONTH_NAME,
    "B": _MONTH_NAME,
    "d": r"(?P<day>\d\d?)",
    "a": "[a-z]+",
    "A": "[a-z]+",
    "H": r"(?P<hour>\d\d?)",
    "I": r"(?P<hour>\d\d?)",
    "p": "(?P<half>[ap]m)",
    "M": r"(?P<minute>\d\d)",
    "S": r"(?P<second>\d\d)",
    "f": r"(?P<fraction>\d{1,6})\d*",
    "z": r"(?:z|utc|gmt|(?:utc|gmt)?(?P<sign>[-+])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)",
}
_CLOCK = r"(?:(?:t|,?\s+|[_:])%H:%M(?::%S(?:[.,]%f)?)?(?:[\s\x{202f}]*%p)?\s*%z?)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
_UNAMBIGUOUS = (
    "%Y[-/.]%m[-/.]%d" + _CLOCK,
    _WEEKDAY + r"%d[-/ ]%b[-/, ]+%Y" + _CLOCK,
    _WEEKDAY + r"%b\s+%d(?:st|nd|rd|th)?,?\s+%Y" + _CLOCK,
    r"%Y(?P<month>\d\d)(?P<day>\d\d)t(?P<hour>\d\d)%M%S?(?:[.,]%f)?%z?",
)
_ORDERED = {"day-first": "%d[-/.]%m[-/.]%Y" + _CLOCK, "month-first": "%m[-/.]%d[-/.]%Y" + _CLOCK}
NEEDS_ORDER = r"^\d\d?[-/.]\d\d?[-/.]\d{4}"

Times = tuple[np.ndarray, np.ndarray]
"""Microseconds, and which of them could be read."""


def read_iso(text: pa.Array) -> pa.Array | None:
    """Microseconds, if the whole column is ISO 8601, either all with offsets or all without."""
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            # A failing cast is slow, so see first whether it stands a chance.
            text[:16].cast(pa.timestamp("us", zone))
            return text.cast(pa.timestamp("us", zone)).cast(pa.int64())
    return None


def read_dates(text: pa.Array, time_format: str) -> Times:
    """Read the spelling that `time_format` names, if any, and those that need no naming."""
    spellings = list(_UNAMBIGUOUS)
    if time_format in _ORDERED:
        spellings.insert(0, _ORDERED[time_format])
    elif "%" in time_format:
        spellings.insert(0, _escape(time_format))
    micros, read = np.zeros(len(text), np.int64), np.zeros(len(text), bool)
    left = mask(text.is_valid())
    for spelling in spellings:
        pattern = "(?i)^" + re.sub("%(.)", lambda code: _CODES[code[1]], spelling) + "$"
        rows = np.flatnonzero(left)
        rows = rows[matches(text.take(rows), pattern)]
        if len(rows):
            micros[rows], read[rows] = _assemble(pc.extract_regex(text.take(rows), pattern))
            left[rows] = False
    return micros, read


def _escape(pattern: str) -> str:
    literal = re.sub(r"(?<!%)[^%]", lambda letter: f"\\x{{{ord(letter[0]):x}}}", pattern)
    # With nothing between two numbers, only their widths tell them apart.
    for code in re.findall(r"(?<=%[YymdHIM])%[mdHI]|%[mdHI](?=%[YymdHIM])", literal):
        literal = literal.replace(code, _CODES[code[1]].replace("d?", "d"))
    return literal


def _assemble(parts: pa.StructArray) -> Times:
    fields = {field.name: parts.field(field.name) for field in parts.type}

    def text(name: str) -> pa.Array:
        return pc.ascii_lower(fields[name]) if name in fields else pa.repeat("", len(parts))

    def number(name: str, digits: int = 1) -> np.ndarray:
        return np.asarray(pc.utf8_rpad(text(name), digits, "0").cast(pa.int64()).to_numpy())

    year, month, day, hour = number("year"), number("month"), number("day"), number("hour")
    if "short_year" in fields:
        year = (number("short_year") + 31) % 100 + 1969
    if "name" in fields:
        month = pc.index_in(text("name"), pa.array(_MONTHS)).fill_null(-1).to_numpy() + 1
    morning, evening = mask(pc.equal(text("half"), "am")), mask(pc.equal(text("half"), "pm"))
    valid = ~(morning | evening) | ((hour >= 1) & (hour <= 12))
    hour = np.where(morning | evening, hour % 12 + 12 * evening, hour)
    minute, second = number("minute"), number("second")
    zone = number("zone_hour") * 60 + number("zone_minute")
    valid &= (hour < 24) & (minute < 60) & (second <= 60) & (zone < 24 * 60)

    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    valid &= (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    zone = np.where(mask(pc.equal(text("sign"), "-")), -zone, zone)
    seconds = days.astype(np.int64) * 86_400 + hour * 3600 + (minute - zone) * 60 + second
    return seconds * 1_000_000 + number("fraction", 6), valid


def infer_order(text: pa.Array) -> str | None:
    """Day or month first, if some of these dates can be read only one way and none the other."""
    text = without(text, ~matches(text, NEEDS_ORDER))
    day, month = read_dates(text, "day-first")[1], read_dates(text, "month-first")[1]
    only_day, only_month = (day & ~month).any(), (month & ~day).any()
    if only_day == only_month:
        return None
    return "day-first" if only_day else "month-first"
