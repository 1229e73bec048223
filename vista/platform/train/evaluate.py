"""`vista evaluate`: metrics on the held-out events, of the weights that never saw them."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from vista.config.load import Config
from vista.data.metrics import Tally, TaskMetrics
from vista.files import Location
from vista.platform.cluster import cluster
from vista.progress import QUIET, Progress
from vista.store.dataset import Dataset
from vista.store.model_manifest import ModelManifest
from vista.store.workspace import Workspace

if TYPE_CHECKING:
    from vista.platform.inference import Inference


def evaluate(
    workspace: Workspace, config: Config, progress: Progress = QUIET
) -> dict[str, TaskMetrics]:
    from vista.platform.train.held_out import data_to_evaluate

    model = workspace.require("models")
    dataset = data_to_evaluate(workspace, ModelManifest.read(model), progress)
    work = partial(_evaluator, dataset, model)
    total = Tally.empty(len(dataset.schema.tasks))
    with (
        cluster(progress, workspace),
        progress.bar("Evaluating", len(dataset.manifest.buckets)) as advance,
    ):
        from vista.platform.model_actors import over_buckets

        tallies = over_buckets(work, dataset, model, config.summarize, "validated")
        for done, tally in enumerate(tallies, 1):
            total.merge(tally)
            advance(done, "")
    return total.metrics(dataset.schema.tasks)


def _evaluator(
    dataset: Dataset, folder: Location, inference: "Inference"
) -> Callable[[int], Tally]:
    from vista.platform.train.held_out import HeldOutBuckets
    from vista.platform.train.validation import score_batch, tally_held_out
    from vista.platform.train.world import World

    held_out, score = HeldOutBuckets(dataset, folder), partial(score_batch, inference)

    def tally_bucket(bucket: int) -> Tally:
        tally = Tally.empty(len(dataset.schema.tasks))
        tally_held_out(tally, *held_out(bucket), held_out.manifest.model, score, World())
        return tally

    return tally_bucket
