"""Writes docs/settings.md from the settings' own docstrings. Run it by `make docs`."""

import json
from itertools import groupby
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from vista.config.load import all_keys

PAGE = Path(__file__).parents[1] / "docs" / "settings.md"
_HEAD = """\
# Settings

<!-- Written by `make docs` from the docstrings in vista/config. Edit those instead. -->

[Configuration](configuration.md) says how to set these. A setting with no default here is unset.
Some defaults depend on your log, and the meaning then says how.
"""


def page() -> str:
    lines = [_HEAD]
    for section, keys in groupby(all_keys().items(), lambda pair: pair[0].partition(".")[0]):
        lines += [f"## {section}\n", "| Key | Default | Meaning |", "|---|---|---|"]
        lines += [*(_row(key, field) for key, field in keys), ""]
    return "\n".join(lines)


def _row(key: str, field: FieldInfo) -> str:
    assert field.description, f"{key} has no docstring"
    default, meaning = field.get_default(call_default_factory=True), field.description.split()
    shown = "" if default is None else f"`{json.dumps(default).strip(chr(34))}`"
    if get_origin(field.annotation) is Literal:
        meaning.append(f"One of {', '.join(f'`{each}`' for each in get_args(field.annotation))}.")
    return f"| `{key}` | {shown} | {' '.join(meaning)} |"


if __name__ == "__main__":
    PAGE.write_text(page())
