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
from vista.store.trends import read_trends
from vista.store.workspace import Workspace

if TYPE_CHECKING:
    from vista.platform.inference import Inference


def evaluate(
    workspace: Workspace, config: Config, progress: Progress = QUIET
) -> dict[str, TaskMetrics]:
    dataset = Dataset.open(workspace.require("data"))
    model = workspace.require("models")
    trained = ModelManifest.read(model)
    if trained.holdout.since is None and trained.data_version != dataset.version:
        # Each user's cut moves as events are added, and could come to include ones trained on.
        progress.say("Evaluating on the data that the model was trained with, without later files.")
        dataset = Dataset.open(workspace.root / "data" / trained.data_version)
    work = partial(_evaluator, dataset, model)
    total = Tally.empty(len(dataset.schema.tasks))
    with cluster(progress), progress.bar("Evaluating", len(dataset.manifest.buckets)) as advance:
        from vista.platform.model_actors import over_buckets

        tallies = over_buckets(work, dataset, model, config.summarize, "validated")
        for done, tally in enumerate(tallies, 1):
            total.merge(tally)
            advance(done, "")
    return total.metrics(dataset.schema.tasks)


def _evaluator(
    dataset: Dataset, folder: Location, inference: "Inference"
) -> Callable[[int], Tally]:
    from vista.data.batches import Assembler
    from vista.platform.train.validation import score_batch, tally_held_out
    from vista.platform.train.world import World

    manifest = ModelManifest.read(folder)
    model, score = manifest.model, partial(score_batch, inference)
    trends = read_trends(folder / "validated") if manifest.span else None

    def tally_bucket(bucket: int) -> Tally:
        histories, tally = dataset.read([bucket]), Tally.empty(len(dataset.schema.tasks))
        assemble = Assembler(histories, dataset.catalog, model.counted, trends)
        tally_held_out(tally, assemble, manifest.holdout.first(histories), model, score, World())
        return tally

    return tally_bucket
