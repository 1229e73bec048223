"""`vista evaluate`: metrics on the held-out events, of the weights that never saw them."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from vista.config.load import Config
from vista.data.tasks import Evaluation, TaskMetrics
from vista.files import Location
from vista.platform.cluster.connect import cluster
from vista.progress import QUIET, Progress
from vista.store.models.manifests import ModelManifest
from vista.store.prepared.dataset import Dataset
from vista.store.versioning.workspace import Workspace

if TYPE_CHECKING:
    from vista.platform.inference import Inference


def evaluate(
    workspace: Workspace, config: Config, progress: Progress = QUIET
) -> dict[str, TaskMetrics]:
    from vista.platform.evaluate.validation import data_to_evaluate, fitted_on_held_out

    model = workspace.require("models")
    dataset = data_to_evaluate(workspace, ModelManifest.read(model), progress)
    work = partial(_evaluator, dataset, model)
    total = Evaluation(dataset.schema.typed_tasks)
    with (
        cluster(progress, workspace),
        progress.bar("Evaluating", len(dataset.manifest.buckets)) as advance,
    ):
        from vista.platform.cluster.workers import over_buckets

        parts = over_buckets(work, dataset, model, config.summarize, "validated")
        for done, part in enumerate(parts, 1):
            total.merge(part)
            advance(done, "")
    return total.metrics(fitted_on_held_out(model))


def _evaluator(
    dataset: Dataset, folder: Location, inference: "Inference"
) -> Callable[[int], Evaluation]:
    from vista.platform.cluster.world import World
    from vista.platform.evaluate.validation import held_out_buckets

    read = held_out_buckets(dataset, folder)

    def evaluate_bucket(bucket: int) -> Evaluation:
        total = Evaluation(dataset.schema.typed_tasks)
        read(bucket).add_to(total, inference.score, World())
        return total

    return evaluate_bucket
