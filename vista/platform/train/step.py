"""`vista train`: start or resume a run, and publish its model."""

import math
import time
from collections.abc import Callable

import numpy as np

from vista.config.load import Config
from vista.config.steps import TrainConfig
from vista.data.columns import ranges
from vista.data.estimates import Comparison
from vista.data.histories import Histories
from vista.data.holdout import Holdout, Tuning
from vista.data.objective import Objective, named_weights
from vista.data.schema import TIME, Schema
from vista.errors import VistaError
from vista.files import STORAGE_ERRORS, Location
from vista.platform.cluster.connect import one_cluster
from vista.platform.loader import legacy_part
from vista.platform.train.defaults import repeat_share, settled
from vista.platform.train.gate import compare, tell_outcome
from vista.platform.train.upstream import check_coverage, claiming_sources, find_upstream
from vista.progress import QUIET, Progress
from vista.store.models.manifests import (
    ListPlan,
    ModelManifest,
    RunManifest,
    check_run,
    take_run,
)
from vista.store.models.settings import restore_settings, settings_record
from vista.store.prepared.dataset import Dataset
from vista.store.removal.exclusion import reading_histories
from vista.store.removal.retention import clean_up_training, remove_models
from vista.store.versioning.formats import new_version
from vista.store.versioning.pointer import Held, ModelPointer
from vista.store.versioning.workspace import Workspace
from vista.timetable import Timetable

SAMPLE = 1 << 21
_LEAST_TUNING, _MOST_TUNING = 0.125, 0.6
_REPEATS = 0.05
"""Where more of the events repeat an item, lists may hold ones that their user has seen."""
_COMPARING = 0.1
"""The share of `train.minutes` that is left for the comparison with the current model."""

Objection = Callable[[Comparison], str | None]
"""Why a model is not to replace the one that it was compared with, if there is a reason."""


def train(
    workspace: Workspace, config: Config, progress: Progress = QUIET, *, if_better: bool = False
) -> ModelManifest | None:
    """Train, and return the published model, or None if `if_better` held it back."""
    share = 1 - _COMPARING * bool(workspace.current("models"))
    deadline = time.time() + 60 * share * (config.train.minutes or math.inf)
    with reading_histories(workspace, config.summarize.lease_seconds, progress):
        dataset = Dataset.open(workspace.require("data"))
        folder = open_run(workspace, dataset, config, progress)
        gate = Comparison.objection if if_better else None
        return carry_out(workspace, dataset, folder, config, progress, gate, deadline)


def carry_out(
    workspace: Workspace,
    dataset: Dataset,
    folder: Location,
    config: Config,
    progress: Progress,
    gate: Objection | None,
    deadline: float = math.inf,
) -> ModelManifest | None:
    """Train, compare the model with the current one, and publish it unless the `gate` objects."""
    run, began, objection = RunManifest.read(folder), time.time(), None
    unpublished: list[str] = []

    def decide(pointer: ModelPointer) -> ModelPointer:
        if gate and pointer.version not in (current and current.name, destination.name):
            raise VistaError("The current model changed meanwhile. Run this again.")
        dropped = (
            destination.name if run.parent else pointer.held_back and pointer.held_back.version
        )
        unpublished[:] = [dropped] if dropped else []
        if not run.parent:
            held = Held(version=destination.name, reason=objection) if objection else None
            pointer = pointer.but(held_back=held, trained=began, failure=None)
        return pointer if objection else pointer.advanced(destination.name)

    def publish(model: Location) -> None:
        check_run(folder, model.name)
        if objection and not run.parent:  # First, so that no kill leaves them behind.
            restore_settings(workspace, workspace.require("models"), [model], progress)
        workspace.change("models", decide)

    with workspace.draft("models", publish) as destination, claiming_sources(run, progress):
        take_run(folder, destination.name)
        clean_up_training(workspace)  # Now too, since the space may be needed.
        with one_cluster():
            from vista.platform.train.launch import launch

            try:
                launch(dataset, folder, destination, progress, deadline)
                parent = run.parent.folder(folder) if run.parent else None
                current = parent or workspace.current("models")
                comparison = current and compare(dataset, destination, current, config, progress)
                own = {"comparison": comparison} | settings_record(config, parent)
                manifest = ModelManifest.read(destination).model_copy(update=own)
                manifest.write(destination)
            except (VistaError, *STORAGE_ERRORS):
                # A command that took over the run may have removed its files.
                check_run(folder, destination.name)
                raise
        objection = gate(comparison) if gate and comparison else None
    rejected = objection if run.parent else None
    ending = {"rejected": rejected} if rejected else {"model_version": destination.name}
    RunManifest.read(folder).model_copy(update=ending).write(folder)
    (folder / "checkpoints").remove()
    remove_models(workspace, unpublished)
    clean_up_training(workspace)
    if not objection:
        workspace.remember(config)
    tell_outcome(workspace, destination.name, manifest, objection, progress)
    return None if objection else manifest


def open_run(
    workspace: Workspace, dataset: Dataset, config: Config, progress: Progress = QUIET
) -> Location:
    """The folder of the interrupted run that matches, or else of a new one."""
    objective = Objective.configured(dataset.schema, config.data.objective)
    if dataset.schema.tasks != ("label",) or config.data.objective:
        progress.say(objective.describe())
    sample = dataset.read(dataset.sample(SAMPLE))
    plan, last = _plan(dataset, sample, config, progress), workspace.current("runs")
    if last and (run := RunManifest.read(last)).legacy:
        plan = legacy_part("resumed")(run, config, dataset) or plan
    folder = run_for(workspace, plan, progress)
    # So that a bare `vista train` resumes it.
    workspace.remember(config)
    return folder


def _plan(dataset: Dataset, sample: Histories, config: Config, progress: Progress) -> RunManifest:
    schema, upstream, lists = dataset.schema, None, None
    model, train = settled(config.model, config.train, dataset, sample, progress)
    holdout = _holdout(dataset, sample, train, progress)
    if holdout.since is not None and schema.clock:
        timetable = Timetable.parse(config.summarize.every)
        refresh = round(1e6 * (timetable.after(first := timetable.after(0)) - first))
        holdout = holdout.model_copy(update={"refresh": refresh})
    if model.source:
        upstream = find_upstream(model.source, dataset)
        check_coverage(upstream, sample, holdout, progress)
        model = model.downstream(Location.of(model.source).url, upstream.tokens)
    repeats = repeat_share(sample)
    if model.retrieves:
        lists = ListPlan(repeats=repeats > _REPEATS, objective=config.data.objective)
    # With the user's sums, only the heads predict repeats. So the more repeats a log has, the more
    # events are set aside for the heads.
    share = min(_LEAST_TUNING + repeats * bool(model.counted), _MOST_TUNING)
    tuning = Tuning.before(holdout, sample, share) if model.has_heads else None
    since = holdout.since if tuning is None else tuning.since
    return RunManifest(
        data_version=dataset.version,
        model=model,
        train=train,
        holdout=holdout,
        tuning=tuning,
        labelled_since=None if since is None else _first_negative(schema, sample, since, progress),
        lists=lists,
        upstream=upstream,
        objective=named_weights(schema.tasks),
    )


def _first_negative(
    schema: Schema, sample: Histories, before: int, progress: Progress
) -> int | None:
    """The time of the first negative, if the log begins with a long stretch of positives only.

    News logs often begin with weeks of reads alone, which would teach that everything is clicked.
    """
    columns = sample.targets.columns
    negatives = columns[TIME][~schema.strengths(columns).any(1) & (columns[TIME] < before)]
    if any(schema.scales) or len(negatives) == 0:
        return None
    if (share := np.mean(columns[TIME] < negatives.min())) < 0.01:
        return None
    progress.say(f"The first {share:.0%} of the log has no negatives, so it is only history.")
    return int(negatives.min())


def run_for(workspace: Workspace, plan: RunManifest, progress: Progress) -> Location:
    """The interrupted run of this plan, or else a new one."""
    if (last := workspace.current("runs")) and _resume(last, plan, progress):
        return last
    with workspace.draft("runs") as folder:
        plan.write(folder)
    return folder


def _resume(last: Location, plan: RunManifest, progress: Progress) -> bool:
    if RunManifest.read(last).resumes(plan):
        # Take the run over before reading it again: its command may still be alive, and about to
        # replace the checkpoint.
        take_run(last, new_version())
    run = RunManifest.read(last)
    if not run.resumes(plan):
        if not run.finished and run.state.steps:
            progress.say("Starting afresh: the interrupted run had other data or settings.")
        return False
    needed = filter(None, (run.state.checkpoint, run.state.best_checkpoint))
    if not all((last / "checkpoints" / name).children() for name in needed):
        progress.warn("Starting afresh: the interrupted run's checkpoint is gone.")
        return False
    progress.say(f"Resuming the interrupted run from step {run.state.steps:,}.")
    run.state.recorded = plan.state.recorded
    run.model_copy(update={"train": plan.train}).write(last)
    return True


def _holdout(
    dataset: Dataset, sample: Histories, settings: TrainConfig, progress: Progress
) -> Holdout:
    schema = dataset.schema
    holdout = Holdout.choose(sample, settings.holdout, settings.holdout_by, schema.clock)
    held_out = holdout.first(sample)
    if (held_out == sample.targets.offsets[1:]).all():
        progress.warn(
            "No user has a later event to hold out, so there is no validation or early stop."
        )
    later = ranges(held_out, sample.targets.offsets[1:])[0]
    for task, name in zip(schema.tasks, schema.label_columns, strict=True):
        labels = sample.targets.columns[name]
        if not schema.positives_only and np.ptp(labels) == 0:
            progress.warn(
                f"The task {task} is always {labels[0]}, so there is nothing to learn of it."
            )
        elif not schema.positives_only and len(later) and np.ptp(labels[later]) == 0:
            which = "every held-out row is" if labels[later[0]] > 0 else "no held-out row is"
            progress.warn(
                f"For the task {task}, {which} positive. It gets no AUC, and its scores may be far "
                "off. Check the labels of the newest events, or set train.holdout_by=user."
            )
    if (held_out == sample.targets.offsets[:-1]).all():
        raise VistaError(
            "The newest events, which are held out, are the whole log: nearly all share one time. "
            "Check data.time, or set train.holdout_by=user."
        )
    if schema.positives_only and dataset.manifest.items < 2:
        raise VistaError("A log with no labels needs at least two items, to draw negatives from.")
    return holdout
