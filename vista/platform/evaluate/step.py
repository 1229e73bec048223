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
    from vista.platform.evaluate.lists import ListEvaluation
    from vista.platform.inference import Inference


def evaluate(
    workspace: Workspace, config: Config, progress: Progress = QUIET
) -> dict[str, TaskMetrics]:
    from vista.platform.evaluate.lists import ListEvaluation
    from vista.platform.evaluate.validation import data_to_evaluate, fitted_on_held_out

    model = workspace.require("models")
    dataset = data_to_evaluate(workspace, ModelManifest.read(model), progress)
    total, lists = (
        Evaluation(dataset.schema.typed_tasks),
        ListEvaluation(dataset.catalog.popularity),
    )
    with (
        cluster(progress, workspace),
        progress.bar("Evaluating", len(dataset.manifest.buckets)) as advance,
    ):
        from vista.platform.cluster.workers import over_buckets

        work = partial(_evaluator, dataset, model)
        parts = over_buckets(work, dataset, model, config.summarize, "validated")
        for done, (rows_part, lists_part) in enumerate(parts, 1):
            total.merge(rows_part)
            lists.merge(lists_part)
            advance(done, "")
    return lists.beside(total.metrics(fitted_on_held_out(model)))


def _evaluator(
    dataset: Dataset, folder: Location, inference: "Inference"
) -> Callable[[int], tuple[Evaluation, "ListEvaluation"]]:
    from vista.platform.cluster.world import World
    from vista.platform.evaluate.lists import ListEvaluation, ListJudge
    from vista.platform.evaluate.validation import held_out_buckets

    read, trained, judge = held_out_buckets(dataset, folder), ModelManifest.read(folder), None

    def evaluate_bucket(bucket: int) -> tuple[Evaluation, ListEvaluation]:
        nonlocal judge
        rows, catalog = read(bucket), dataset.catalog
        total, lists = Evaluation(dataset.schema.typed_tasks), ListEvaluation(catalog.popularity)
        rows.add_to(total, inference.score, World())
        if trained.lists:
            judge = judge or ListJudge(
                inference, catalog, trained.signals, rows.build.tables, trained.lists, trained.train
            )
            judge.add_to(lists, rows, World())
        return total, lists

    return evaluate_bucket
