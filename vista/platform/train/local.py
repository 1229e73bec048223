"""Training in this process: one worker, plain tables, and no Ray."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from vista.config.load import Config
from vista.files import scratch
from vista.platform.batch_summarize.job import write_snapshot
from vista.platform.compute import Compute
from vista.platform.inference import Inference
from vista.platform.train.loop import Loop
from vista.platform.train.step import open_run
from vista.platform.train.tables import Replicated
from vista.platform.train.world import World
from vista.store.dataset import Dataset
from vista.store.model_manifest import ModelManifest
from vista.store.workspace import Workspace


@contextmanager
def local_loop(workspace: Workspace, config: Config) -> Iterator[Loop]:
    """A run on the workspace's data that leaves no record in it."""
    dataset = Dataset.open(workspace.require("data"))
    compute = Compute.on("cpu", config.train.precision, config.model.dim)
    tables = Replicated(
        dataset.catalog.table_rows, config.model.dim, config.train.seed, compute.device, World()
    )
    with tempfile.TemporaryDirectory(dir=scratch()) as aside:
        run = open_run(Workspace.at(aside), dataset, config)
        yield Loop(dataset, run, tables, compute, lambda done, note: None)


def fit_locally(workspace: Workspace, config: Config) -> ModelManifest:
    """Train and summarize the workspace's data in this process, and publish both."""
    with local_loop(workspace, config) as loop, workspace.draft("models") as model:
        loop.train(model)
    settings, buckets = config.summarize, range(len(loop.dataset.manifest.buckets))
    inference = Inference.load(model, "cpu", settings.precision, settings)
    with workspace.draft("snapshots") as folder:
        write_snapshot(
            loop.dataset, model, None, folder, lambda work: map(work(inference), buckets)
        )
    return ModelManifest.read(model)
