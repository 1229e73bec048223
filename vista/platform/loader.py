"""Picks the code that runs a stored model. Nothing else reaches into `vista.legacy`."""

from typing import TypeVar

from vista.legacy import legacy_part
from vista.store.models.manifests import Plan

Part = TypeVar("Part")


def suited(plan: Plan, part: Part) -> Part:
    """This class or function or, for a model of release 0.1.0 or 0.2.0, its namesake."""
    return legacy_part(part.__name__) if plan.legacy else part  # type: ignore[attr-defined]
