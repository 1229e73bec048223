"""`vista status`: what a workspace holds."""

from typing import Any

from vista.store.models.manifests import ModelManifest, RunManifest
from vista.store.prepared.dataset import DatasetManifest
from vista.store.prepared.sources import read_forgotten, read_set_aside
from vista.store.snapshots.snapshot import SnapshotManifest
from vista.store.versioning.workspace import Workspace
from vista.timetable import stamp


def status(workspace: Workspace) -> dict[str, Any]:
    """Plain JSON values, None for what does not exist yet."""
    data = DatasetManifest.read(workspace.require("data"))
    model, snapshot = workspace.current("models"), workspace.current("snapshots")
    metrics = ModelManifest.read(model).model_dump()["metrics"] if model else None
    served = SnapshotManifest.read(snapshot) if snapshot else None
    pointer, run = workspace.pointer("snapshots"), workspace.current("runs")
    failure = None
    if last := pointer.failure:
        retry = stamp(last.retry_at) if last.retry_at else "the next round"
        failure = last.model_dump() | {"at": stamp(last.at), "retry_at": retry}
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
        "retained_snapshots": list(pointer.history),
        "backfills": len(workspace.finished("backfills")),
        "held": pointer.held,
        "unfinished_rollback": pointer.returning_to,
        "lease_holder": holder.name if (holder := pointer.holder) else None,
        "last_round": stamp(pointer.round) if pointer.round else None,
        "failure": failure,
        "set_aside": read_set_aside(workspace),
        "sent_to_kafka": pointer.announced.version if pointer.announced else None,
        "not_promoted": RunManifest.read(run).rejected if run else None,
        "forgotten_users": len(read_forgotten(workspace)),
        "metrics": metrics,
    }
