"""Compare a new model with the current one, on the newest events that neither has learned from."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from vista.config.load import Config
from vista.data.columns import Array
from vista.data.estimates import NDCG, Change, Comparison
from vista.data.holdout import Common
from vista.errors import VistaError
from vista.files import Location
from vista.platform.loader import suited
from vista.platform.train.upstream import find_upstream
from vista.progress import Progress
from vista.store.models.manifests import ModelManifest, Upstream, Weights
from vista.store.prepared.dataset import Dataset
from vista.store.snapshots.snapshot import SnapshotManifest
from vista.store.versioning.workspace import Workspace

if TYPE_CHECKING:
    from vista.platform.inference import Inference

Terms = dict[str, tuple[Array, Array]]


def compare(
    dataset: Dataset, new: Location, current: Location, config: Config, progress: Progress
) -> Comparison:
    """Judge both models on the same held-out events.

    If the current model is damaged or cannot run any more, the result's `problem` says so.
    """
    from vista.platform.cluster.workers import cluster_for, over_buckets

    def terms(model: Location, like: ModelManifest, weights: Weights) -> Terms:
        # A model that was calibrated on these very rows has an edge, unless the other was too.
        work = partial(_terms, dataset, model, like, weights == "validated" and not alike)
        (found,) = over_buckets(work, dataset, model, config.summarize, weights, buckets=1)
        return found

    ours, data = ModelManifest.read(new), dataset.manifest
    with (
        cluster_for(dataset, config.summarize, progress, Workspace(new.parent.parent)),
        progress.bar("Comparing with the current model", 2) as advance,
    ):
        try:
            theirs = ModelManifest.read(current)
            if theirs.lists and not ours.lists:
                raise VistaError("that one makes lists, and this one makes none")
            # Judge the current model's served weights if they have not seen these events, and else
            # its weights from before the refit.
            since = ours.holdout.since
            unseen = ours.holdout.after is not None or (since or 0) > theirs.newest_time
            alike = (ours.holdout, ours.append) == (theirs.holdout, theirs.append)
            if not unseen:
                common = Common.of(ours.holdout, theirs.holdout, theirs.append)
                ours = ours.model_copy(update={"holdout": common})
            like = ours.model_copy(update={"upstream": _todays_upstream(theirs, ours, dataset)})
            before = terms(current, like, "published" if unseen else "validated")
        except VistaError as error:
            return Comparison(model_version=current.name, problem=str(error).rstrip("."))
        advance(1, "")
        after = terms(new, ours, "validated")
    if ours.lists and theirs.lists and ours.lists.objective != theirs.lists.objective:
        before.pop(NDCG, None)  # Their lists have different objectives.
    changes = {name: Change.of(before[name], own) for name, own in after.items() if name in before}
    changes = {name: change for name, change in changes.items() if change.difference.users}
    return Comparison(
        model_version=current.name,
        events=ours.holdout.describe(data.newest_time, dataset.schema.clock),
        changes=changes,
        problem=None if changes else "no held-out events have a list to judge, or mixed labels",
    )


def _todays_upstream(old: ModelManifest, new: ModelManifest, dataset: Dataset) -> Upstream | None:
    """The source's current snapshots for the old model, whose own are out of date or gone."""
    if old.upstream is None or old.model.source is None:
        return None
    if new.upstream and new.upstream.model_version == old.upstream.model_version:
        return new.upstream
    return find_upstream(old.model.source, dataset, old.upstream.model_version)


def _terms(
    dataset: Dataset, model: Location, like: ModelManifest, forward: bool, inference: "Inference"
) -> Callable[[int], Terms]:
    from vista.platform.evaluate.validation import validate

    def terms(_: int) -> Terms:
        try:
            found = suited(ModelManifest.read(model), validate)(dataset, model, inference, like)
            own: Terms = (found if forward else replace(found, fitted=())).terms(tasks)
        except FloatingPointError:
            raise VistaError(f"A score of model {model.name} is not finite.") from None
        return own

    tasks = dataset.schema.typed_tasks
    return terms


def tell_outcome(
    workspace: Workspace, name: str, model: ModelManifest, objection: str | None, progress: Progress
) -> None:
    progress.say(
        f"{'Trained' if objection else 'Published'} model {name} after {model.steps:,} steps."
    )
    for line in model.comparison.lines() if model.comparison else ():
        progress.say(line)
    if objection and model.holdout.after is not None:
        progress.say(f"Kept the current model: {objection}. The events stay new for the next try.")
    elif objection:
        progress.warn(
            f"Held it back: {objection}. `vista promote -w {workspace.root}` publishes it all the "
            "same."
        )
    elif model.comparison and model.comparison.worse:
        command = _way_back(workspace, model.comparison.model_version)
        progress.warn(f"The published model is worse than the last. To go back, run `{command}`.")
    lists = next(iter(model.metrics.values())).lists
    if lists and not objection and lists.beaten:
        progress.warn(next(lists.verdicts()))


def _way_back(workspace: Workspace, model: str) -> str:
    served = workspace.current("snapshots")
    if served and SnapshotManifest.read(served).model_version == model:
        return f"vista rollback --to {served.name} -w {workspace.root}"
    return f"vista promote {model} -w {workspace.root}"
