"""Rank items from users' lifelong histories at a fixed serving cost.

The names here are the whole Python interface. Every module below is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from vista.api import (
        Ranker,
        evaluate,
        prepare,
        promote,
        recommend,
        run,
        score,
        status,
        summarize,
        train,
    )
    from vista.errors import VistaError
    from vista.models.two_stages import Model
    from vista.ops import QKV, Jagged, qla
    from vista.platform.reader import SnapshotReader
    from vista.platform.serve.deployment import serve_app

__all__ = [
    "QKV",
    "Jagged",
    "Model",
    "Ranker",
    "SnapshotReader",
    "VistaError",
    "evaluate",
    "prepare",
    "promote",
    "qla",
    "recommend",
    "run",
    "score",
    "serve_app",
    "status",
    "summarize",
    "train",
]

# Imported on first use, so that `vista --help` waits for none of Arrow, torch and Ray.
_HOMES = dict.fromkeys(__all__, "api") | dict.fromkeys(("QKV", "Jagged", "qla"), "ops")
_HOMES |= {"Model": "models.two_stages", "SnapshotReader": "platform.reader"}
_HOMES |= {"VistaError": "errors", "serve_app": "platform.serve.deployment"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'vista' has no attribute {name!r}")
    return getattr(importlib.import_module(f"vista.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
