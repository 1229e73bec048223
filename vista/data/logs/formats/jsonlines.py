"""JSON lines. Values come out as text, so that a key may change type and no digit is lost."""

import json
import re
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from vista.config.data import DataConfig
from vista.data.logs import limits
from vista.data.logs.cells import mask
from vista.data.logs.discover import LogFile
from vista.data.logs.formats.nested import Steps, dotted, field_of, holding
from vista.data.logs.formats.source import Part, RawRows, Source
from vista.data.logs.formats.text import Head, Lines, joined, read_lines
from vista.data.logs.rejects import rejected
from vista.errors import VistaError

_STRING = re.compile(r'"(?:[^"\\]|\\.)*+"?')
_SCALAR = r"-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][-+]?\d+)?|true|false"
_FEW_LINES = 64


class _Number(str):
    """A JSON number, as it was written."""


def _load(line: str) -> dict[str, Any]:
    """Raises ValueError with the reason to reject the line."""
    if _too_deep(line):
        raise ValueError(f"nested deeper than the limit of {limits.MAX_NESTING}")
    try:
        record = json.loads(line, parse_int=_Number, parse_float=str, parse_constant=_constant)
    except json.JSONDecodeError as error:
        hint = "; nor is it UTF-8, so set data.encoding" if "\ufffd" in line else ""
        raise ValueError(f"not JSON: {error.msg} at character {error.pos + 1}{hint}") from None
    if not isinstance(record, dict):
        raise ValueError("not a JSON object")
    return record


def _constant(name: str) -> str | None:
    """Python writes a missing number as NaN."""
    return None if name == "NaN" else name


def _too_deep(line: str) -> bool:
    if line.count("[") + line.count("{") <= limits.MAX_NESTING:
        return False
    codes = np.frombuffer(_STRING.sub("", line).encode(), np.uint8)
    steps = np.isin(codes, list(b"[{")).astype(np.int32) - np.isin(codes, list(b"]}"))
    return bool(steps.cumsum().max(initial=0) > limits.MAX_NESTING)


def open_source(file: LogFile, head: Head, config: DataConfig) -> Source:
    keys: dict[str, None] = {}
    lists: dict[str, pa.DataType] = {}
    nested: dict[str, Steps] = {}
    nesting: Counter[str] = Counter()
    faults = []
    for number, line in head:
        try:
            record = _load(line)
        except ValueError as error:
            faults.append(f"{file.url}, line {number}: {error}.")
            continue
        keys.update(dict.fromkeys(key for key in record if key.isprintable()))
        nesting.update({key: 1 if _nests(each) else -1 for key, each in record.items() if each})
        for steps, value in (each for key in record for each in _fields((key,), record[key])):
            name = dotted(steps)
            if len(steps) > 1 and name.isprintable() and len(nested) < limits.MAX_COLUMNS:
                nested.setdefault(name, steps)
            if None in steps:
                lists[name] = pa.list_(pa.string())
            elif isinstance(value, list) and (value or name not in lists):
                integers = value and isinstance(value[0], _Number)
                lists[name] = pa.list_(pa.int64() if integers else pa.string())
    if len(faults) == len(head):
        raise VistaError(faults[0])
    if len(keys) > limits.MAX_COLUMNS:
        raise VistaError(f"{file.url}: more than the limit of {limits.MAX_COLUMNS:,} keys.")
    nested = {name: steps for name, steps in nested.items() if name not in keys}
    # Not data.decimal: once it is text, JSON's own 1.234 looks like the string "1.234".
    return Source(
        file,
        "json",
        tuple(keys),
        encoding=config.encoding,
        lists=lists,
        nested=nested,
        objects=frozenset(+nesting),
    )


def _fields(steps: Steps, value: Any) -> Iterator[tuple[Steps, Any]]:
    """The value and all inside it, through one list of objects at most."""
    if (
        len(steps) == 1
        or not isinstance(value, dict | list)
        or not (None in steps or _nests(value))
    ):
        yield steps, value
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _fields((*steps, key), inner)
    elif _nests(value) and None not in steps:
        for inner in filter(_nests, value[:_FEW_LINES]):
            yield from _fields((*steps, None), inner)


def _nests(value: Any) -> bool:
    return isinstance(value[0] if isinstance(value, list) and value else value, dict)


def _inside(value: Any, steps: Steps) -> Any:
    if not steps or value is None:
        return value
    if steps[0] is None:
        return [
            _inside(each, steps[1:]) for each in (value if isinstance(value, list) else [value])
        ]
    return _inside(value.get(steps[0]) if isinstance(value, dict) else None, steps[1:])


def read(source: Source, part: Part, columns: Sequence[str]) -> Generator[RawRows, None, None]:
    size = limits.SAMPLE_CELLS // max(len(columns), 1) if part.sample else limits.CHUNK_ROWS
    with closing(read_lines(source.file.url, part, source.encoding)) as blocks:
        for lines in (shard for block in blocks for shard in block.filled().shards(size)):
            faults: dict[int, str] = {}
            # A sample takes every key, of whatever type, only to look at it.
            table = _parse(lines, source, columns, faults, lenient=part.sample)
            sound = ~np.isin(lines.numbers, list(faults))
            bad, good = lines.where(~sound), lines.where(sound)
            reasons = pa.array(faults.values(), pa.string())
            broken = [rejected(source.file.url, bad.numbers, reasons, bad.text)]
            values = {name: table[name].combine_chunks() for name in columns}
            yield RawRows(values, good.numbers, good.text.take, broken, good.undecodable)


def _parse(
    lines: Lines, source: Source, columns: Sequence[str], faults: dict[int, str], *, lenient: bool
) -> pa.Table:
    """Arrow gives up at the first odd line, so close in on it and leave only that to Python."""
    schema = pa.schema(
        (name, pa.list_(pa.string()) if name in source.lists else pa.string()) for name in columns
    )
    count = len(lines.text)
    if count > _FEW_LINES and not lenient:
        if (table := _parse_with_arrow(lines.text, source, columns)) is not None:
            return table.cast(schema)
        shards = lines.shards(max(_FEW_LINES, count // 32))
        return pa.concat_tables(_parse(p, source, columns, faults, lenient=False) for p in shards)
    records = []
    for number, line in zip(lines.numbers.tolist(), lines.text.to_pylist(), strict=True):
        try:
            record = _load(line)
            values = ((key, _inside(record, source.nested.get(key, (key,)))) for key in columns)
            records.append({key: _cell(value, key, source, lenient) for key, value in values})
        except ValueError as error:
            faults[number] = str(error)
    return pa.Table.from_pylist(records, schema)


def _parse_with_arrow(text: pa.Array, source: Source, columns: Sequence[str]) -> pa.Table | None:
    if not mask(pc.match_substring_regex(text, r"^\s*\{.*\}\s*$")).all():
        return None
    brackets = pc.add(pc.count_substring(text, "["), pc.count_substring(text, "{"))
    if any(map(_too_deep, text.filter(pc.greater(brackets, limits.MAX_NESTING)).to_pylist())):
        return None
    # Put quotes around the wanted numbers. This cannot match in a string, whose quotes are escaped.
    paths = {name: source.nested.get(name, (name,)) for name in columns}
    leaves = (str(steps[-1]) for steps in paths.values())
    keys = "|".join("".join(f"\\x{{{ord(letter):x}}}" for letter in name) for name in leaves)
    pattern = rf'([{{,]\s*"(?:{keys})"\s*:\s*)({_SCALAR})'
    file = joined(pc.replace_substring_regex(text, pattern, r'\1"\2"'))
    kinds = {
        steps: pa.string() if None in steps else source.lists.get(name, pa.string())
        for name, steps in paths.items()
    }
    schema = pa.schema(holding(kinds))
    try:
        table = pyarrow.json.read_json(
            file,
            pyarrow.json.ReadOptions(use_threads=False, block_size=file.size()),
            pyarrow.json.ParseOptions(schema, unexpected_field_behavior="ignore"),
        )
        table.validate(full=True)
    except pa.ArrowInvalid:
        return None
    if table.num_rows != len(text):
        return None
    return pa.table({name: field_of(table, steps) for name, steps in paths.items()})


def _cell(value: Any, key: str, source: Source, lenient: bool) -> Any:
    try:
        if key not in source.lists or value is None:
            return _text(value, key)
        return [_text(each, key) for each in (value if isinstance(value, list) else [value])]
    except ValueError:
        if lenient:
            return None
        raise


def _text(value: Any, key: str) -> str | None:
    if isinstance(value, dict | list):
        raise ValueError(f"{key} holds a nested value, where a string or a number was expected")
    if isinstance(value, bool):
        return str(value).lower()
    try:
        return None if value is None else value.encode().decode()
    except UnicodeEncodeError:
        raise ValueError(f"{key} holds half of a surrogate pair") from None
