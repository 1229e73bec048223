"""`vista evaluate`: metrics on later events, or on held-out ones before they were learned."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from vista.config.load import Config
from vista.data.metrics import TaskMetrics
from vista.errors import VistaError
from vista.files import Location
from vista.platform.cluster import workers
from vista.platform.loader import suited
from vista.progress import QUIET, Progress
from vista.store.models.manifests import ModelManifest
from vista.store.prepared.dataset import Dataset
from vista.store.removal.exclusion import restarted_on_change
from vista.store.versioning.workspace import Workspace

if TYPE_CHECKING:
    from vista.platform.inference import Inference


@restarted_on_change
def evaluate(
    workspace: Workspace,
    config: Config,
    progress: Progress = QUIET,
    rows: Sequence[str] = (),
    lists: Sequence[str] = (),
) -> dict[str, TaskMetrics]:
    if rows:
        workspace.require("snapshots")
        from vista.platform.evaluate.files import evaluate_rows

        return evaluate_rows(rows, workspace, config, progress, lists)
    if lists:
        raise VistaError("Another system's lists are judged on later events, so name those too.")
    model = workspace.require("models")
    trained = ModelManifest.read(model)
    dataset = data_to_evaluate(workspace, trained, progress)
    work, settings = partial(_evaluator, dataset, model), config.summarize
    with workers.cluster_for(dataset, settings, progress, workspace), progress.bar("Evaluating"):
        (metrics,) = workers.over_buckets(work, dataset, model, settings, "validated", buckets=1)
    events = trained.holdout.describe(dataset.manifest.newest_time, dataset.schema.clock)
    progress.say(f"Judged model {model.name} on {events}, before it learned from them.")
    return metrics


def data_to_evaluate(workspace: Workspace, trained: ModelManifest, progress: Progress) -> Dataset:
    dataset = Dataset.open(workspace.require("data"))
    if trained.holdout.since is None and trained.data_version != dataset.version:
        # Each user's cut moves as events are added, and could come to include ones trained on.
        progress.say("Evaluating on the data that the model was trained with, without later files.")
        return Dataset.open(workspace.root / "data" / trained.data_version)
    return dataset


def _evaluator(
    dataset: Dataset, folder: Location, inference: "Inference"
) -> Callable[[int], dict[str, TaskMetrics]]:
    from vista.platform.evaluate.validation import validate

    run = suited(ModelManifest.read(folder), validate)
    return lambda _: run(dataset, folder, inference).metrics(dataset.schema.typed_tasks)
