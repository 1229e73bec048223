"""`vista status`: what a workspace holds."""

from typing import Any

from vista.store.live import Live
from vista.store.models.manifests import ModelManifest, RunManifest
from vista.store.prepared.dataset import DatasetManifest
from vista.store.prepared.sources import SetAside, read_forgotten
from vista.store.removal.exclusion import restarted_on_change
from vista.store.snapshots.snapshot import SnapshotManifest
from vista.store.versioning.pointer import Failure
from vista.store.versioning.workspace import Workspace
from vista.timetable import moment, stamp


@restarted_on_change
def status(workspace: Workspace) -> dict[str, Any]:
    """Plain JSON values, None for what does not exist yet."""
    data = DatasetManifest.read(workspace.require("data"))
    model, snapshot = workspace.current("models"), workspace.current("snapshots")
    metrics = ModelManifest.read(model).metrics if model else None
    models = workspace.pointer("models")
    served = SnapshotManifest.read(snapshot) if snapshot else None
    pointer, run = workspace.pointer("snapshots"), workspace.current("runs")
    return {
        "events": data.events,
        "users": data.users,
        "items": data.items,
        "rejected": data.rejected,
        "newest_event": moment(data.newest_time, data.layout.events.clock),
        "outsized_users": len(data.cleaning.outsized),
        "removed_files": sorted(set(data.removed.values())),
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
        "failure": _failure(pointer.failure),
        "training_failure": _failure(models.failure),
        "held_model": models.held_back.model_dump() if models.held_back else None,
        "set_aside": SetAside.of(workspace).sources,
        "sent_to_kafka": pointer.announced.version if pointer.announced else None,
        "not_promoted": RunManifest.read(run).rejected if run else None,
        "forgotten_users": len(read_forgotten(workspace)),
        "metrics": metrics and {task: each.flat() for task, each in metrics.items()},
        "live": Live.of(workspace).facts(),
    }


def _failure(last: Failure | None) -> dict[str, Any] | None:
    if last is None:
        return None
    retry = stamp(last.retry_at) if last.retry_at else "the next round"
    return last.model_dump() | {"at": stamp(last.at), "retry_at": retry}
