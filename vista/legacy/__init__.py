"""What only the models of releases 0.1.0 and 0.2.0 need, to score, refresh and learn online.

`vista.platform.loader` is the only way in. No new model is ever trained with this code.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "Inference": "inference",
    "Scorer": "scorer",
    "Contents": "contents",
    "Trainer": "trainer",
    "OnlineTrainer": "online_trainer",
    "continued": "plans",
    "resumed": "plans",
    "validate": "judge",
    "exported": "export",
}


def legacy_part(name: str) -> Any:
    """Imported on first use, since most of them need torch."""
    return getattr(import_module(f"vista.legacy.{_HOMES[name]}"), name)
