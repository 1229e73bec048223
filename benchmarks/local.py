"""Training and summarizing in this process: one worker, plain tables, and no Ray."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from vista.config.load import Config
from vista.config.steps import SummarizeConfig
from vista.files import Location, scratch
from vista.models.runtime import Compute
from vista.platform.batch_summarize.step import write_snapshot
from vista.platform.cluster.world import World
from vista.platform.inference import Inference
from vista.platform.train.budget import Budget
from vista.platform.train.step import open_run
from vista.platform.train.tables import Replicated
from vista.platform.train.trainer import Trainer
from vista.store.models.manifests import ModelManifest, RunManifest
from vista.store.prepared.dataset import Dataset
from vista.store.versioning.workspace import Workspace


@contextmanager
def local_trainer(workspace: Workspace, config: Config) -> Iterator[Trainer]:
    """A run on the workspace's data that leaves no record in it."""
    dataset = Dataset.open(workspace.require("data"))
    with tempfile.TemporaryDirectory(dir=scratch()) as aside:
        run = open_run(Workspace.at(aside), dataset, config)
        dim, rows = RunManifest.read(run).model.dim, dataset.catalog.table_rows
        compute = Compute.on("cpu", config.train.precision, dim)
        tables = Replicated(
            rows, dim, config.train.seed, compute.device, World(), config.train.embedding_init
        )
        yield Trainer(dataset, run, tables, compute, Budget(lambda done, note: None))


def fit_locally(workspace: Workspace, config: Config) -> ModelManifest:
    """Train and summarize the workspace's data in this process, and publish both."""
    with local_trainer(workspace, config) as trainer, workspace.draft("models") as model:
        trainer.train(model)
    summarize_here(workspace, settings=config.summarize, dataset=trainer.dataset)
    return ModelManifest.read(model)


def summarize_here(
    workspace: Workspace,
    last: Location | None = None,
    *,
    settings: SummarizeConfig | None = None,
    dataset: Dataset | None = None,
) -> None:
    """Publish a snapshot from the current model, of `dataset` or else the workspace's data."""
    settings, model = settings or SummarizeConfig(), workspace.require("models")
    dataset = dataset or Dataset.open(workspace.require("data"))
    inference = Inference.load(model, "cpu", settings.precision, settings, catalog=dataset.catalog)
    buckets = range(len(dataset.manifest.buckets))
    with workspace.draft("snapshots") as folder:
        write_snapshot(dataset, model, last, folder, lambda work: map(work(inference), buckets))
