"""`vista train`: start or resume a run, and publish its model."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np

from vista.config.load import Config
from vista.config.steps import TrainConfig
from vista.data.columns import ranges
from vista.data.histories import Histories
from vista.data.holdout import Holdout, Tuning
from vista.data.objective import Objective
from vista.data.schema import TIME, Schema
from vista.errors import VistaError
from vista.files import STORAGE_ERRORS, Location
from vista.platform.cluster.connect import cluster
from vista.platform.loader import legacy_part
from vista.platform.train.defaults import repeat_share, settled
from vista.progress import QUIET, Progress
from vista.store.models.manifests import (
    ListPlan,
    ModelManifest,
    RunManifest,
    Upstream,
    check_run,
    take_run,
)
from vista.store.prepared.dataset import Dataset
from vista.store.removal.exclusion import reading_histories
from vista.store.removal.retention import clean_up_training
from vista.store.snapshots.archive import Archive
from vista.store.versioning.formats import new_version
from vista.store.versioning.lease import Claim
from vista.store.versioning.pointer import Pointer
from vista.store.versioning.workspace import Workspace
from vista.timetable import Timetable, ticking

SAMPLE = 1 << 21
_LEAST_TUNING, _MOST_TUNING = 0.125, 0.6
_REPEATS = 0.05
"""Where more of the events repeat an item, lists may hold ones that their user has seen."""

Judge = Callable[[RunManifest, ModelManifest], None]
"""Raises to keep a finished model from being published."""


def train(workspace: Workspace, config: Config, progress: Progress = QUIET) -> ModelManifest:
    deadline = time.time() + 60 * (config.train.minutes or math.inf)
    with reading_histories(workspace, config.summarize.lease_seconds, progress):
        dataset = Dataset.open(workspace.require("data"))
        folder = open_run(workspace, dataset, config, progress)
        return carry_out(workspace, dataset, folder, config, progress, deadline=deadline)


def carry_out(
    workspace: Workspace,
    dataset: Dataset,
    folder: Location,
    config: Config,
    progress: Progress,
    judge: Judge | None = None,
    deadline: float = math.inf,
) -> ModelManifest:
    run = RunManifest.read(folder)

    def advance(pointer: Pointer, model: Location) -> Pointer:
        if run.parent and pointer.version not in (run.parent.model_version, model.name):
            raise VistaError(f"Model {run.parent.model_version} is no longer the one to continue.")
        return pointer.advanced(model.name)

    def publish(model: Location) -> None:
        check_run(folder, model.name)
        workspace.change("models", partial(advance, model=model))

    with workspace.draft("models", publish) as destination, claiming_sources(run, progress):
        take_run(folder, destination.name)
        clean_up_training(workspace)  # Now too, since the space may be needed.
        with cluster(progress, workspace):
            from vista.platform.train.launch import launch

            try:
                launch(dataset, folder, destination, progress, deadline)
                manifest = ModelManifest.read(destination)
            except (VistaError, *STORAGE_ERRORS):
                check_run(folder, destination.name)  # Its successor clears its files away.
                raise
        if judge:
            check_run(folder, destination.name)  # A verdict ends the run.
            judge(RunManifest.read(folder), manifest)
    RunManifest.read(folder).model_copy(update={"model_version": destination.name}).write(folder)
    (folder / "checkpoints").remove()
    clean_up_training(workspace)
    workspace.remember(config)
    progress.say(f"Published model {destination.name} after {manifest.steps:,} steps.")
    first = next(iter(manifest.metrics.values()))
    if first.ndcg is not None and first.popular_ndcg and first.ndcg <= first.popular_ndcg:
        progress.warn(
            f"Its lists do not beat recent popularity: NDCG@10 is {first.ndcg:.4f} against "
            f"{first.popular_ndcg:.4f} on the held-out events."
        )
    return manifest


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
    # With the user's sums, the heads alone predict repeats, and so get more events for more.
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
    )


def _first_negative(
    schema: Schema, sample: Histories, before: int, progress: Progress
) -> int | None:
    """News logs often begin with weeks of reads alone, which would teach that all is clicked."""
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
        # First, and read again: its command may be alive, and about to replace the checkpoint.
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


def find_upstream(source: str, dataset: Dataset, model_version: str | None = None) -> Upstream:
    workspace = Workspace.at(source)
    archive = Archive.of(workspace, model_version)
    manifest = archive.snapshots[-1].manifest
    if not ModelManifest.read(workspace.root / "models" / manifest.model_version).model.summarizes:
        raise VistaError(f"model.source: the model in {source} makes no summaries of its own.")
    if dataset.schema.own_history:
        raise VistaError("model.source needs rows with a time, and these bring their own history.")
    if dataset.schema.clock != manifest.layout.events.clock:
        raise VistaError(
            "model.source: one log has clock times and the other positions, so there is no "
            "telling which snapshot came before a row."
        )
    return Upstream(
        model_version=manifest.model_version,
        snapshots=[each.folder.url for each in archive.snapshots],
        tokens=manifest.seeds,
        dim=manifest.dim,
    )


def check_coverage(
    upstream: Upstream, sample: Histories, holdout: Holdout, progress: Progress
) -> None:
    cached = Archive.at(upstream.snapshots).for_targets(sample)
    fitted = np.arange(len(cached.entry)) < holdout.first(sample)[sample.target_user]
    if not cached.entry[fitted].any():
        raise VistaError(
            "No training row's user is in a snapshot from before that row. Check the user ids, or "
            "backfill the source with `vista summarize --as-of TIME --every PERIOD`."
        )
    progress.say(
        f"Reading {len(upstream.snapshots):,} snapshot(s) of model {upstream.model_version}. "
        f"{np.mean(cached.entry > 0):.1%} of the rows have a summary; the rest train cold starts."
    )


@contextmanager
def claiming_sources(run: RunManifest, progress: Progress) -> Iterator[None]:
    """Keep the source's retention away from the snapshots that a downstream run reads."""
    with ExitStack() as stack:
        if run.upstream and run.model.source:
            claim = Claim(Workspace.at(run.model.source))
            renew = partial(claim.on, [Location(url).name for url in run.upstream.snapshots])
            try:
                renew()
            except STORAGE_ERRORS as error:
                progress.warn(f"The source may remove snapshots while this trains: {error}")
            else:
                stack.callback(claim.drop)
                stack.enter_context(ticking(60, renew))
        yield
