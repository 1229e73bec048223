"""Ids, categories and lists of them, a whole column at a time.

A parser returns its values and its faults. The work on text is done once per distinct value.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vista.data.columns import lengths_of, offsets_of, sums
from vista.data.logs import limits
from vista.errors import VistaError

SPACES = " \t\n\r\v\f\0\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"
SQL_NULL = "\\N"
# 17850.0 is 17850. But 1.000 may be a thousand, so it is not 1.
_WHOLE_WITH_POINT = r"^(0|-?[1-9]\d*)(?:\.00?|\.0000+|,0)$|^(-?[1-9]\d{3,})\.000$"
_ROUNDED = r"^-?\d([.,]\d+)?[eE]\+\d+$"
_GROUPED = r"^[1-9]\d{0,2}([,\x{a0}\x{202f}]\d{3})+$"
_MAYBE_REFORMATTED = r"[.,+\x{a0}\x{202f}]"
PRINTED_LIST = r"""^\[(['"].*|[-0-9., ]*)\]$"""
LIST_TYPES = pa.ListType | pa.LargeListType | pa.FixedSizeListType

Fault = tuple[np.ndarray, str]
"""Which rows cannot be read, and why."""


class Parsed(NamedTuple):
    values: pa.Array
    faults: list[Fault]


def mask(flags: pa.Array) -> np.ndarray:
    return np.asarray(flags.fill_null(False).to_numpy(zero_copy_only=False))


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    return mask(pc.match_substring_regex(text, pattern))


def concat(arrays: Sequence[pa.Array]) -> pa.Array:
    return pa.concat_arrays(arrays) if arrays else pa.array([], pa.string())


def faults_of(*faults: Fault) -> list[Fault]:
    return [(rows, reason) for rows, reason in faults if rows.any()]


def without(values: pa.Array, rows: np.ndarray) -> pa.Array:
    """The values, with null at these rows."""
    return pc.if_else(rows, pa.scalar(None, values.type), values) if rows.any() else values


def is_list(column: pa.Array) -> bool:
    return isinstance(column.type, LIST_TYPES)


def is_number(column: pa.Array) -> bool:
    return bool(pa.types.is_integer(column.type) or pa.types.is_floating(column.type))


def is_fractional(column: pa.Array) -> bool:
    """Whether it is of a type that Arrow spells with a point, whatever the file's decimal mark."""
    return bool(pa.types.is_floating(column.type) or pa.types.is_decimal(column.type))


def encode(column: pa.Array) -> pa.DictionaryArray:
    """Dictionary-encode, with only the values that occur in the dictionary."""
    if pa.types.is_nested(column.type):
        raise VistaError(f"it holds values of type {column.type}, not single values")
    if pa.types.is_null(column.type):
        column = column.cast(pa.string())
    if pa.types.is_dictionary(column.type):
        used = encode(column.indices)
        dictionary = column.dictionary.take(used.dictionary)
        return pa.DictionaryArray.from_arrays(used.indices, dictionary, safe=False)
    if pa.types.is_signed_integer(column.type) and len(column) and not column.null_count:
        values = column.to_numpy()
        if values.min() >= 0 and (top := int(values.max())) < 8 * len(values):
            # Small integers index a table, which is several times as fast as hashing them.
            occurs = np.zeros(top + 1, bool)
            occurs[values] = True
            codes = np.cumsum(occurs, dtype=np.int32) - 1
            distinct = np.flatnonzero(occurs)
            return pa.DictionaryArray.from_arrays(codes.take(values), distinct, safe=False)
    return column.dictionary_encode()


def _spread(faults: list[Fault], indices: pa.Array) -> list[Fault]:
    return [(mask(pa.array(rows).take(indices)), reason) for rows, reason in faults]


def by_distinct(column: pa.Array, parse: Callable[[pa.Array], Parsed]) -> Parsed:
    encoded = encode(column)
    values, faults = parse(encoded.dictionary)
    return Parsed(values.take(encoded.indices), _spread(faults, encoded.indices))


def as_text(column: pa.Array) -> pa.Array:
    """Trimmed strings, with null for an empty one."""
    text = pc.utf8_trim(column.cast(pa.string()), SPACES)
    return without(text, mask(pc.is_in(text, pa.array(["", SQL_NULL]))))


def preview(column: pa.Array) -> pa.Array:
    """The start of each value, for a message. It never fails."""
    if pa.types.is_dictionary(column.type):
        return preview(column.dictionary).take(column.indices).fill_null("")
    if is_list(column):
        first = pc.list_slice(column, 0, 8, return_fixed_size_list=False)
        lists = lists_like(first, preview(first.flatten()))
        return pc.utf8_slice_codeunits(pc.binary_join(lists, "|"), 0, 80)
    try:
        return pc.utf8_slice_codeunits(column.cast(pa.string()), 0, 80).fill_null("")
    except pa.ArrowException:
        return pa.repeat(f"<{column.type}>", len(column))


def _spell_floats(values: pa.Array) -> Parsed:
    exact = 2.0 ** (np.finfo(values.type.to_pandas_dtype()).nmant + 1)
    numbers = values.cast(pa.float64()).to_numpy(zero_copy_only=False)
    rounded = np.abs(numbers) >= exact
    whole = (numbers == np.floor(numbers)) & ~rounded
    integers = pa.array(np.where(whole, numbers, 0).astype(np.int64)).cast(pa.string())
    text = pc.if_else(whole, integers, values.cast(pa.string()))
    reason = "a floating-point number this large has lost digits; store ids as integers or text"
    return Parsed(without(text, rounded | np.isnan(numbers)), faults_of((rounded, reason)))


def drop_zero_fraction(text: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(text, _WHOLE_WITH_POINT, r"\1\2")


def _spell_ids(values: pa.Array) -> Parsed:
    if pa.types.is_integer(values.type):
        return Parsed(values.cast(pa.string()), [])
    if pa.types.is_floating(values.type):
        return _spell_floats(values)
    text = as_text(values)
    long = mask(pc.greater(pc.binary_length(text), limits.MAX_ID_BYTES))
    text, reformatted = without(text, long), np.zeros(len(text), bool)
    if matches(text, _MAYBE_REFORMATTED).any():
        text = drop_zero_fraction(text)
        reformatted = matches(text, f"{_ROUNDED}|{_GROUPED}")
    faults = faults_of(
        (long, f"longer than the limit of {limits.MAX_ID_BYTES} bytes"),
        (reformatted, "formatted as a quantity, as spreadsheets do; export the column as text"),
    )
    return Parsed(without(text, reformatted), faults)


def ids(column: pa.Array) -> Parsed:
    """Dictionary-encoded strings. The dictionary has no nulls, repeats or unused values."""
    encoded = encode(column)
    spelled, faults = _spell_ids(encoded.dictionary)
    is_distinct = pa.types.is_integer(encoded.dictionary.type)
    if is_distinct or (not spelled.null_count and spelled.equals(encoded.dictionary)):
        return Parsed(pa.DictionaryArray.from_arrays(encoded.indices, spelled, safe=False), [])
    values = spelled.dictionary_encode().take(encoded.indices)
    return Parsed(values, _spread(faults, encoded.indices))


def whole_decimals(parse: Callable[[pa.Array], Parsed], column: pa.Array) -> Parsed:
    """`parse`, with decimals spelled as whole numbers where they are. Arrow's zero is `0E-9`."""
    if pa.types.is_decimal(column.type):
        column = pc.replace_substring_regex(column.cast(pa.string()), r"\.0+$|^(0)E-\d+$", r"\1")
    return parse(column)


def plain_ids(column: pa.Array) -> Parsed:
    return by_distinct(column, _spell_ids)


def _spell_categories(values: pa.Array) -> Parsed:
    text, faults = _spell_ids(values)
    text = pc.replace_substring(text, "\xa0", " ")
    truth = matches(text, "^(True|TRUE|False|FALSE)$")
    return Parsed(pc.utf8_normalize(pc.if_else(truth, pc.ascii_lower(text), text), "NFC"), faults)


def categories(column: pa.Array) -> Parsed:
    """Like ids, but accents, spaces, and true and false have one spelling each."""
    return by_distinct(column, _spell_categories)


def lists_like(lists: pa.Array, values: pa.Array) -> pa.ListArray:
    """`values`, cut as `lists` is. A null list becomes an empty one."""
    return pa.ListArray.from_arrays(offsets_of(lengths_of(lists)).astype(np.int32), values)


def sequences(column: pa.Array, separator: str, parse: Callable[[pa.Array], Parsed]) -> Parsed:
    """Lists of strings, from lists or from joined text. A gap stays, as a null."""
    faults: list[Fault] = []
    if not is_list(column):
        text, faults = plain_ids(column) if is_number(column) else Parsed(as_text(column), [])
        reason = f"a printed list; join its values with {separator} instead"
        faults += faults_of((matches(text, PRINTED_LIST), reason))
        column = pc.split_pattern(text, separator)
    values, inner = parse(column.flatten())
    lists = lists_like(column, values)
    return Parsed(lists, faults + [(rows_with(lists, rows), why) for rows, why in inner])


def rows_with(lists: pa.ListArray, flags: np.ndarray) -> np.ndarray:
    """Which lists hold a flagged value."""
    return sums(flags, lists.offsets.to_numpy()) > 0


def multi(column: pa.Array, separator: str) -> Parsed:
    """Lists of categories, with null for an empty one."""
    if not is_list(column):
        return by_distinct(column, lambda distinct: _multi(distinct, separator))
    return _multi(column, separator)


def _multi(column: pa.Array, separator: str) -> Parsed:
    lists, faults = sequences(column, separator, categories)
    present = mask(lists.values.is_valid())
    offsets = np.append(0, np.cumsum(present))[lists.offsets.to_numpy()].astype(np.int32)
    counts = np.diff(offsets)
    empty = pa.array(counts == 0)
    values = pa.ListArray.from_arrays(offsets, lists.values.filter(present), mask=empty)
    many = counts > limits.MAX_VALUES, f"more than the limit of {limits.MAX_VALUES} values"
    return Parsed(values, faults + faults_of(many))
