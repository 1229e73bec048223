"""A time column of any type, as microseconds since 1970 or as positions.

A time format is a value of `data.time_format`, or "auto": numbers since 1970 in the unit that their
size shows, and dates that can be read only one way.

Arrow's `strptime` turns 30 February into March and has no fractions of a second, so every
spelling but ISO 8601 is taken apart by a regular expression and checked here.
"""

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vista.config.data import TIME_UNITS
from vista.data.columns import index_in
from vista.data.logs.cells import (
    Parsed,
    as_text,
    by_distinct,
    drop_zero_fraction,
    faults_of,
    is_fractional,
    is_number,
    mask,
    matches,
    plain_ids,
    without,
)
from vista.data.logs.numbers import floats, numbers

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
        month = index_in(text("name"), pa.array(_MONTHS)) + 1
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


PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# From 1973 to 2100. That is less than a factor of 1,000, so a number fits one unit at most.
EARLIEST, LATEST = 10**8, 4_102_444_800
_YEAR_10000 = 253_402_300_800
_EXCEL_1970 = 25_569
_INTEGER = r"^-?(\d{1,18}|[1-8]\d{18})$"
_COMPACT = ("%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S")
_NOT_A_POSITION = (
    "this log's times were taken for positions, which are whole numbers. If they are seconds or a "
    "spreadsheet's days, set data.time_format to s or excel"
)
_ROUNDED = "a floating-point number this large has lost digits; store times as integers or float64"


def times(column: pa.Array, time_format: str, decimal: str | None = ".") -> Parsed:
    """int64, with null for a missing time."""
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        return _from_arrow(column, time_format)
    if pa.types.is_float32(column.type):
        rounded = np.abs(floats(column)) >= 2**24
        values, faults = times(without(column, rounded).cast(pa.float64()), time_format)
        return Parsed(values, faults_of((rounded, _ROUNDED)) + faults)
    if is_number(column) and "%" not in time_format:
        if pa.types.is_floating(column.type):
            values = floats(column)
            missing = np.isnan(values)
        else:
            missing = mask(column.is_null())
            values = column.fill_null(0).to_numpy()
        micros, read = _from_numbers(values, time_format)
        faults = faults_of((~read & ~missing, _reason(time_format)))
        return Parsed(without(pa.array(micros), ~read | missing), faults)
    if pa.types.is_string(column.type) and "%" not in time_format and _all_digits(column):
        return times(column.cast(pa.int64()), time_format)
    return by_distinct(column, lambda distinct: _from_text(distinct, time_format, decimal))


def _all_digits(text: pa.Array) -> bool:
    short = pc.less_equal(pc.binary_length(text), 18)
    return bool(pc.all(pc.and_(short, pc.ascii_is_decimal(text))).as_py())


def _reason(time_format: str) -> str:
    if time_format == "position":
        return _NOT_A_POSITION
    if time_format == "auto":
        return "not a date, nor a time since 1970 in s, ms, us or ns. Set data.time_format"
    return (
        f"not a time in this log's format, {time_format}. Write it that way or in ISO 8601, or "
        "use a new workspace with another data.time_format"
    )


def _from_arrow(column: pa.Array, time_format: str) -> Parsed:
    if time_format == "position":
        faults = faults_of((mask(column.is_valid()), _NOT_A_POSITION))
        return Parsed(pa.nulls(len(column), pa.int64()), faults)
    if pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("ms"))
    return times(column.cast(pa.int64()), column.type.unit)


def _scale(values: np.ndarray, unit: str) -> np.ndarray:
    if values.dtype.kind == "f":
        return np.asarray(np.rint(values * (1e6 / PER_SECOND[unit])).astype(np.int64))
    values = values.astype(np.int64, copy=False)
    return values // 1000 if unit == "ns" else values * (10**6 // PER_SECOND[unit])


def _from_numbers(values: np.ndarray, time_format: str) -> Times:
    if time_format == "position":
        read = (values > -(2**63)) & (values < 2**63)
        if values.dtype.kind == "f":
            read &= values == np.floor(values)
        return np.where(read, values, 0).astype(np.int64), read
    if time_format == "excel":
        values, time_format = np.rint((values.astype(float) - _EXCEL_1970) * 86_400), "s"
    if time_format in PER_SECOND:
        bound = min(_YEAR_10000 * PER_SECOND[time_format], 2**63 - 1)
        read = (values > -bound) & (values < bound)
        return _scale(np.where(read, values, 0), time_format), read
    micros, read = np.zeros(len(values), np.int64), np.zeros(len(values), bool)
    for unit, ticks in PER_SECOND.items():
        fits = (values >= EARLIEST * ticks) & (values < LATEST * ticks)
        if fits.all():
            return _scale(values, unit), fits
        micros[fits] = _scale(values[fits], unit)
        read |= fits
    return micros, read


def _from_text(values: pa.Array, time_format: str, decimal: str | None) -> Parsed:
    text = plain_ids(values).values if is_number(values) else as_text(values)
    decimal = "." if is_fractional(values) else decimal
    plain = time_format != "position" and "%" not in time_format
    if plain and (iso := read_iso(text)) is not None:
        return Parsed(iso, [])
    text = drop_zero_fraction(text)
    micros, read = np.zeros(len(text), np.int64), np.zeros(len(text), bool)
    if time_format != "position":
        micros, read = read_dates(text, time_format)
    # Under a pattern of digits alone, a number that does not fit it is a bad date, not seconds.
    if not re.fullmatch("(%.)+", time_format):
        whole = matches(text, _INTEGER) & ~read
        integers = text.filter(whole).cast(pa.int64()).to_numpy()
        micros[whole], read[whole] = _from_numbers(integers, time_format)
        rest = ~whole & ~read
        fractions = floats(numbers(text.filter(rest), decimal).values)
        micros[rest], read[rest] = _from_numbers(fractions, time_format)

    unread = ~read & mask(text.is_valid())
    unordered = unread & matches(text, NEEDS_ORDER) & (time_format in ("auto", *TIME_UNITS))
    faults = faults_of(
        (unordered, "day or month first? Set data.time_format to day-first or month-first"),
        (unread, _reason(time_format)),
    )
    return Parsed(without(pa.array(micros), ~read), faults)


def infer_format(sample: pa.Array) -> str:
    """The format of these times, given as text. Dates that stay ambiguous fail when read."""
    sample = drop_zero_fraction(sample)
    values = floats(numbers(sample, ".").values)
    values = values[~np.isnan(values)]
    if 2 * len(values) <= len(sample):
        return infer_order(sample.unique()) or "auto"
    for pattern in _COMPACT:
        shaped = matches(sample, rf"^(199|20[0-3])\d{{{len(pattern) - 1}}}$")
        if shaped.mean() > 0.9 and read_dates(sample, pattern)[1].mean() > 0.9:
            return pattern
    return "position" if np.median(values) < EARLIEST else "auto"
