"""Python's and NumPy's values as JSON would carry them."""

from collections.abc import Collection, Mapping
from enum import Enum
from typing import Any

import numpy as np


def as_plain(value: Any) -> Any:
    """Mappings become dicts, other collections lists, and dates their text. The rest stay."""
    if type(value) in (str, int, float) or isinstance(value, bytes):
        return value
    if isinstance(value, Enum):
        return as_plain(value.value)
    if hasattr(value, "isoformat") or isinstance(value, np.datetime64 | str):
        return str(value)
    if getattr(value, "ndim", None) == 0:
        return value.item()
    if isinstance(value, Mapping):
        return {str(key): as_plain(each) for key, each in value.items()}
    return [as_plain(each) for each in value] if isinstance(value, Collection) else value
