"""`vista train --online`: continue the published model, and promote the result if no worse."""

import time
from functools import partial

import numpy as np

from vista.config.load import Config
from vista.data.estimates import NDCG, Comparison, ne_of
from vista.data.holdout import Holdout
from vista.data.schema import APPEND, TIME
from vista.platform.loader import legacy_part
from vista.platform.train.defaults import with_defaults
from vista.platform.train.step import SAMPLE, carry_out, run_for
from vista.platform.train.upstream import find_upstream
from vista.progress import QUIET, Progress
from vista.store.models.manifests import ModelManifest, Parent, RunManifest
from vista.store.prepared.dataset import Dataset
from vista.store.removal.exclusion import reading_histories
from vista.store.versioning.workspace import Workspace

_INHERITED = ("horizon", "next_item_weight", "max_history", "cuts", "embedding_l2", "unknown_rate")
"""Where they are unset, these stay as they were chosen for the parent."""
_ABANDONED = 6 * 3600
"""Seconds without a checkpoint after which a full run no longer blocks online runs."""


def train_online(
    workspace: Workspace, config: Config, progress: Progress = QUIET
) -> ModelManifest | None:
    """The promoted model. None if there was too little to learn from, or it came out worse."""
    with reading_histories(workspace, config.summarize.lease_seconds, progress):
        return _continue(workspace, config, progress)


def _continue(workspace: Workspace, config: Config, progress: Progress) -> ModelManifest | None:
    dataset, folder = Dataset.open(workspace.require("data")), workspace.require("models")
    current, settings = ModelManifest.read(folder), config.online
    sample = dataset.read(dataset.sample(SAMPLE)).targets.columns
    times = sample[TIME][sample[APPEND] > current.append]
    new = round(len(times) * dataset.manifest.events / max(len(sample[TIME]), 1))
    if new < settings.min_events:
        progress.say(
            f"Not training: {new:,} events are new to model {folder.name}, "
            f"and online.min_events is {settings.min_events:,}."
        )
        return None
    since = None
    if dataset.schema.clock:
        since = int(np.quantile(times, 1 - settings.holdout, method="higher"))
        # Later than all that the current model's data held, so late events are only learned from.
        # If the clock has been set back since, that data ran ahead of it.
        if current.newest_time <= dataset.manifest.newest_time:
            since = max(since, current.newest_time + 1)
        if not times.min() < since <= times.max():
            progress.say("Not training yet: the new events have no newest part to hold out.")
            return None

    # The weights that are judged are the ones served, and the held-out events wait for the next
    # run. Positions cannot mark those events, so there the model is refitted on them at once.
    changes: dict[str, object] = {"refit": not dataset.schema.clock, "max_steps": None}
    changes["batch_size"] = config.train.batch_size or min(max(new // 64, 32), 1024)
    pending = None if current.train.refit else current.holdout.since
    if (funnel := dataset.manifest.funnel) and funnel.settled is not None:
        # The parent left out the impressions whose actions had yet to come.
        waited = current.newest_time - (dataset.manifest.newest_time - funnel.settled)
        pending = waited if pending is None else min(pending, waited)
    inherited = {key: getattr(current.train, key) for key in _INHERITED}
    upstream = None
    if current.upstream and current.model.source:
        upstream = find_upstream(current.model.source, dataset, current.upstream.model_version)
    plan = RunManifest(
        legacy=current.legacy,
        data_version=dataset.version,
        model=current.model,
        train=with_defaults(config.train, **inherited).model_copy(update=changes),
        holdout=Holdout(
            share=settings.holdout,
            since=since,
            after=current.append,
            pending=pending,
            refresh=current.holdout.refresh,
        ),
        lists=current.lists and current.lists.model_copy(update={"baselines": current.baselines}),
        upstream=upstream,
        objective=current.objective,
        parent=Parent(model_version=folder.name, rate=settings.rate),
    )
    if plan.legacy:
        plan = legacy_part("continued")(plan, folder, dataset)
    if (last := workspace.current("runs")) and _retraining(RunManifest.read(last)):
        progress.say("Not training online: a full `vista train` is under way, or was interrupted.")
        return None
    run = run_for(workspace, plan, progress)
    progress.say(f"Continuing model {folder.name} on {new:,} new events.")
    # Small regressions would add up over the rounds, so they count even if not significant.
    strict = [*map(ne_of, dataset.schema.tasks), *[NDCG] * dataset.schema.positives_only]
    gate = partial(Comparison.objection, margins=dict.fromkeys(strict, settings.margin))
    return carry_out(workspace, dataset, run, config, progress, gate)


def _retraining(run: RunManifest) -> bool:
    return run.parent is None and not run.finished and time.time() < run.state.recorded + _ABANDONED
