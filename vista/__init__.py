"""Rank items from users' lifelong histories at a fixed serving cost."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from vista.platform.serve.deployment import serve_app
    from vista.store.reader import SnapshotReader

__all__ = ["SnapshotReader", "serve_app"]

# Imported on first use, so that `vista --help` waits for neither Arrow nor Ray.
_HOMES = {"SnapshotReader": "vista.store.reader", "serve_app": "vista.platform.serve.deployment"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'vista' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)
