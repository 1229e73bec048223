"""`vista compare`: train several architectures alike, and set their quality beside their cost."""

from collections.abc import Sequence
from typing import get_args

from pydantic import BaseModel

from vista.config.load import Config, load_config
from vista.config.model import Architecture
from vista.data.metrics import TaskMetrics
from vista.errors import VistaError
from vista.platform.cluster import cluster, one_cluster
from vista.platform.prepare.step import prepare
from vista.platform.serving_cost import ServingCost, one_long_history, serving_cost
from vista.platform.train.step import open_run
from vista.progress import QUIET, Progress
from vista.store.dataset import Dataset
from vista.store.formats import new_version
from vista.store.model_manifest import ModelManifest
from vista.store.workspace import Workspace

MODELS: tuple[str, ...] = get_args(Architecture)


class Result(BaseModel):
    metrics: dict[str, TaskMetrics]
    """On the held-out events."""
    cost: ServingCost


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
    with one_cluster():
        if logs:
            # Of this command's settings, the workspace may remember only how its logs are read.
            reading = workspace.config().model_copy(update={"data": config.data})
            prepare(logs, workspace, reading, progress)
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
    with trial.draft("models") as model, cluster(progress, trial):
        from vista.platform.train.launch import launch

        launch(dataset, run, model, progress)
    return ModelManifest.read(model)
