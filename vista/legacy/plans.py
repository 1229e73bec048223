"""What a run takes over from a legacy model, or from an interrupted legacy run."""

from vista.config.load import Config
from vista.files import Location
from vista.legacy.stored import ModelManifest
from vista.store.models.manifests import FREE_TO_CHANGE, RunManifest
from vista.store.prepared.dataset import Dataset


def continued(plan: RunManifest, parent: Location, dataset: Dataset) -> RunManifest:
    span, since, moved = ModelManifest.read(parent).span, plan.holdout.since, None
    if span and since is not None:
        # As long as the parent's, since the length fixes the trends' half-lives.
        end = max(dataset.manifest.newest_time, since)
        moved = span.model_dump() | {"start": end - (span.end - span.start), "end": end}
    return plan.model_copy(update={"span": moved})


def resumed(run: RunManifest, config: Config, dataset: Dataset) -> RunManifest | None:
    """The plan on which an interrupted run goes on as the model that it began as, if it can."""
    if run.parent or not _agrees(run, config, dataset):
        return None
    free = {key: getattr(config.train, key) for key in FREE_TO_CHANGE}
    return run.model_copy(update={"train": run.train.model_copy(update=free)})


def _agrees(run: RunManifest, config: Config, dataset: Dataset) -> bool:
    """Whether it is unfinished, of this data, and has each setting that is given."""
    given = [(config.model, run.model), (config.train, run.train)]
    return (not run.finished and run.data_version == dataset.version) and all(
        getattr(ours, key) == getattr(theirs, key)
        for ours, theirs in given
        for key in ours.model_fields_set - FREE_TO_CHANGE - {"source"}
    )
