"""What a run takes over from a legacy model, or from an interrupted legacy run."""

from vista.config.load import Config
from vista.config.steps import FREE_TO_CHANGE
from vista.files import Location
from vista.legacy.signals.base import Span
from vista.legacy.stored import ModelManifest
from vista.store.models.manifests import RunManifest
from vista.store.prepared.dataset import Dataset


def continued(plan: RunManifest, parent: Location, dataset: Dataset) -> RunManifest:
    span = moved(ModelManifest.read(parent).span, plan.holdout.since, dataset)
    return plan.model_copy(update={"span": span and span.model_dump()})


def moved(span: Span | None, since: int | None, dataset: Dataset) -> Span | None:
    """To the data's end. It stays as long, since the length fixes the trends' half-lives."""
    if span is None or since is None:
        return None
    end = max(dataset.manifest.newest_time, since)
    return span.model_copy(update={"start": end - (span.end - span.start), "end": end})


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
