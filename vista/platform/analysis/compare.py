"""`vista compare`: train several architectures alike, and set their quality beside their cost."""

import time
import timeit
from collections.abc import Sequence
from contextlib import ExitStack
from typing import get_args

import numpy as np
from pydantic import BaseModel

from vista.config.load import Config, load_config
from vista.config.model import Architecture
from vista.data.histories import Packed
from vista.data.metrics import TaskMetrics
from vista.data.schema import TIME
from vista.errors import VistaError
from vista.files import Location
from vista.platform.cluster.connect import one_cluster
from vista.platform.prepare.step import prepare
from vista.platform.train.step import open_run
from vista.progress import QUIET, Progress
from vista.store.models.manifests import ModelManifest
from vista.store.prepared.dataset import Bucket, Dataset, copy_catalog, segment_file
from vista.store.prepared.segments import write_segment
from vista.store.removal.exclusion import reading_histories
from vista.store.versioning.formats import new_version
from vista.store.versioning.workspace import Workspace

MODELS: tuple[str, ...] = get_args(Architecture)
CANDIDATES = 100
_REPEATS = 30


class ServingCost(BaseModel):
    history: int
    """The events of the user that the rest is measured for."""
    milliseconds: float
    """The least CPU time, on one thread, to rank `CANDIDATES` items."""
    events_read: int
    """Raw events that pass through the network for each request."""
    events_counted: int
    """The events that the user's decayed counts cover."""
    bytes_per_user: int
    """The summary, kept events and features, uncompressed."""


class Result(BaseModel):
    metrics: dict[str, TaskMetrics]
    """On the held-out events."""
    cost: ServingCost

    def plain(self) -> dict[str, object]:
        metrics = {task: each.flat() for task, each in self.metrics.items()}
        return {"metrics": metrics, "cost": self.cost.model_dump()}


def baseline_overrides(name: str, history: int) -> list[str]:
    """The settings that choose a model. A baseline reads the last `history` events."""
    if name not in MODELS:
        raise VistaError(f"There is no model {name!r}. Choose from {', '.join(MODELS)}.")
    overrides = [f"model.architecture={name}"]
    if name != "vista":
        overrides.append(f"model.recent={history}")
    if name == "mha":
        overrides.append("model.ranker_attention=softmax")
    if name in ("sasrec", "hstu"):
        overrides.append("model.ranker_layers=2")
    return overrides


def config_for(name: str, history: int, config: Config) -> Config:
    # Metrics come from before the refit, and these models are not kept.
    overrides = [*baseline_overrides(name, history), "train.refit=false"]
    if "ranker_layers" in config.model.model_fields_set:
        overrides.append(f"model.ranker_layers={config.model.ranker_layers}")
    return load_config(config.chosen(), None, overrides)


def compare(
    logs: Sequence[str],
    workspace: Workspace,
    config: Config,
    models: Sequence[str] = MODELS,
    history: int = 50,
    progress: Progress = QUIET,
) -> dict[str, Result]:
    """Prepare `logs`, if there are any. Nothing else in the workspace changes."""
    if config.model.source:
        raise VistaError("The models to compare read histories, so unset model.source.")
    configs = {name: config_for(name, history, config) for name in models}
    with one_cluster(), ExitStack() as stack:
        if logs:
            # Of this command's settings, the workspace may remember only how its logs are read.
            reading = workspace.config().model_copy(update={"data": config.data})
            prepare(logs, workspace, reading, progress)
        stack.enter_context(reading_histories(workspace, config.summarize.lease_seconds, progress))
        dataset = Dataset.open(workspace.require("data"))
        aside = workspace.root / f"compare-{new_version()}"
        try:
            probe, results = one_long_history(dataset, aside / "probe"), {}
            for number, (name, own) in enumerate(configs.items(), 1):
                progress.say(f"Model {number} of {len(configs)}: {name}.")
                trial = Workspace(aside / name)
                metrics = _train(dataset, trial, own, progress).metrics
                results[name] = Result(metrics=metrics, cost=serving_cost(trial, probe, own))
                trial.root.remove()
        finally:
            aside.remove()
    return results


def _train(dataset: Dataset, trial: Workspace, config: Config, progress: Progress) -> ModelManifest:
    run = open_run(trial, dataset, config)
    with trial.draft("models") as model:
        from vista.platform.train.launch import launch

        launch(dataset, run, model, progress)
    return ModelManifest.read(model)


def one_long_history(dataset: Dataset, folder: Location) -> Dataset:
    """Write prepared data that holds only the longest history of the largest bucket."""
    sizes = [bucket.size for bucket in dataset.manifest.buckets]
    histories = dataset.segments(int(np.argmax(sizes)), whole=True).read()
    longest = histories.select(histories.events.lengths.argmax(0, keepdims=True))
    write_segment(segment_file(folder, 0), longest, np.zeros(1), dataset.schema)
    copy_catalog(dataset, folder)
    events = int(longest.events.lengths[0])
    buckets = [Bucket(users=1, events=events, size=events, segments=[folder.name])]
    return Dataset(folder, dataset.manifest.model_copy(update={"buckets": buckets}))


def serving_cost(workspace: Workspace, probe: Dataset, config: Config) -> ServingCost:
    """Publish a snapshot of the one user in `probe`, and rank the most popular items for them."""
    from vista.models.runtime import threads
    from vista.platform.batch_summarize.step import write_snapshot
    from vista.platform.inference import Inference
    from vista.platform.scoring.scorer import open_scorer

    folder, settings = workspace.require("models"), config.summarize
    with workspace.draft("snapshots") as snapshot:
        inference = Inference.load(
            folder, "cpu", settings.precision, settings, catalog=probe.catalog
        )
        write_snapshot(probe, folder, None, snapshot, lambda work: [work(inference)(0)])
    scorer = open_scorer(workspace, snapshot, config.serve.precision)
    user = probe.read([0])
    entry = scorer.summaries.get(user.users[0].as_py())

    popular = np.argsort(-probe.catalog.popularity)[: probe.manifest.items]
    columns = probe.catalog.describe(np.resize(popular, CANDIDATES).astype(np.int32))
    columns[TIME] = np.full(CANDIDATES, scorer.now(entry))
    for feature in probe.schema.features_of("context"):
        columns[feature.column] = user.targets.columns[feature.column][-1:].repeat(CANDIDATES, 0)

    candidates = Packed(columns, np.array([0, CANDIDATES]))

    # Through PyTorch for every model, since only VISTA's ranker can be compiled.
    with threads(1):
        timer = timeit.Timer(lambda: scorer.outputs([entry], candidates), timer=time.thread_time)
        seconds = min(timer.repeat(_REPEATS, 1))

    model = scorer.inference.model.config
    summary = [entry.values, entry.scale] if model.summarizes else []
    tables = entry.recent, entry.profile, *entry.state.values()
    stored = [*summary, *(each for table in tables for each in table.values())]
    return ServingCost(
        history=entry.events,
        milliseconds=seconds * 1e3,
        events_read=min(entry.events, model.recent),
        events_counted=entry.events * bool(model.counted),
        bytes_per_user=sum(array.nbytes for array in stored),
    )
