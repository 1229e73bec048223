"""`vista status`: what a workspace holds."""

from typing import Any

from vista.store.dataset import DatasetManifest
from vista.store.model_manifest import ModelManifest
from vista.store.snapshot import SnapshotManifest
from vista.store.workspace import Workspace


def status(workspace: Workspace) -> dict[str, Any]:
    """Plain JSON values, None for what does not exist yet."""
    data = DatasetManifest.read(workspace.require("data"))
    model, snapshot = workspace.current("models"), workspace.current("snapshots")
    metrics = ModelManifest.read(model).model_dump()["metrics"] if model else None
    served = SnapshotManifest.read(snapshot) if snapshot else None
    return {
        "events": data.events,
        "users": data.users,
        "items": data.items,
        "rejected": data.rejected,
        "tasks": list(data.layout.events.tasks),
        "model_version": model.name if model else None,
        "snapshot_id": snapshot.name if snapshot else None,
        "snapshot_model_version": served.model_version if served else None,
        "snapshot_age_seconds": int(served.age_seconds) if served else None,
        "metrics": metrics,
    }
