"""What an online run takes over from a legacy model."""

from vista.files import Location
from vista.legacy.stored import ModelManifest
from vista.store.models.manifests import RunManifest
from vista.store.prepared.dataset import Dataset


def continued(plan: RunManifest, parent: Location, dataset: Dataset) -> RunManifest:
    span, since, moved = ModelManifest.read(parent).span, plan.holdout.since, None
    if span and since is not None:
        # As long as the parent's, since the length fixes the trends' half-lives.
        end = max(dataset.manifest.newest_time, since)
        moved = span.model_dump() | {"start": end - (span.end - span.start), "end": end}
    return plan.model_copy(update={"span": moved})
