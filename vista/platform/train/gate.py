"""Compare a new model with the current one, on the newest events that neither has learned from."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from vista.config.load import Config
from vista.data.columns import Array
from vista.data.estimates import NDCG, Change, Comparison
from vista.data.holdout import Common
from vista.errors import VistaError
from vista.files import Location
from vista.platform.loader import suited
from vista.progress import Progress
from vista.store.models.manifests import ModelManifest, Weights
from vista.store.prepared.dataset import Dataset

if TYPE_CHECKING:
    from vista.platform.inference import Inference

Terms = dict[str, tuple[Array, Array]]


def compare(
    dataset: Dataset, new: Location, current: Location, config: Config, progress: Progress
) -> Comparison:
    """A current model that is damaged, or cannot run any more, is the comparison's `problem`."""
    from vista.platform.cluster.workers import over_buckets

    def terms(model: Location, weights: Weights) -> Terms:
        work = partial(_terms, dataset, model, ours)
        (found,) = over_buckets(work, dataset, model, config.summarize, weights, buckets=1)
        return found

    ours, data = ModelManifest.read(new), dataset.manifest
    with progress.bar("Comparing with the current model", 2) as advance:
        try:
            theirs = ModelManifest.read(current)
            since = ours.holdout.since
            # The served weights if they can be judged, and else those from before their refit.
            unseen = ours.holdout.after is not None or (since or 0) > theirs.newest_time
            if not unseen:
                ours = ours.model_copy(update={"holdout": Common.of(ours.holdout, theirs.holdout)})
            before = terms(current, "published" if unseen else "validated")
        except VistaError as error:
            return Comparison(model_version=current.name, problem=str(error).rstrip("."))
        advance(1, "")
        after = terms(new, "validated")
    if ours.lists and theirs.lists and ours.lists.objective != theirs.lists.objective:
        before.pop(NDCG, None)  # They list for different ends.
    changes = {name: Change.of(before[name], own) for name, own in after.items() if name in before}
    changes = {name: change for name, change in changes.items() if change.difference.users}
    return Comparison(
        model_version=current.name,
        events=ours.holdout.describe(data.newest_time, dataset.schema.clock),
        changes=changes,
        problem=None if changes else "no held-out events have a list to judge, or mixed labels",
    )


def _terms(
    dataset: Dataset, model: Location, like: ModelManifest, inference: "Inference"
) -> Callable[[int], Terms]:
    from vista.platform.evaluate.validation import validate

    run = suited(ModelManifest.read(model), validate)
    return lambda _: run(dataset, model, inference, like).terms(dataset.schema.typed_tasks)
