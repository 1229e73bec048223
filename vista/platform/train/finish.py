"""The end of a run, on its first worker: train the heads, calibrate, and validate."""

import copy
import math
import time
from collections.abc import Sequence

import numpy as np
import torch

from vista.data.columns import Array
from vista.data.metrics import Accumulator, TaskMetrics
from vista.models.vista import Vista
from vista.platform.evaluate.recording import Recording, Rows, record
from vista.platform.evaluate.validation import LISTS, HeldOut
from vista.platform.inference import Inference
from vista.platform.train.budget import Budget
from vista.platform.train.heads import USUAL_STEPS, standardize, train_head
from vista.store.models.manifests import RunManifest
from vista.store.prepared.dataset import Dataset

_TUNING_LISTS, _FITTED_LISTS, _PROBED_LISTS, _PROBED_ROWS = 27_000, 18_000, 256, 0.02
_BEFORE_REFIT = 0.35
"""The share of the heads' steps before validation. The rest also use the held-out events."""
_RECORDED, _FITTED = 0.6, 0.75
"""Shares of the remaining time by which the recording, and then the heads' training, must end."""
_CLEAR_GAIN, _LEAST_TRUST = 0.04, 0.4
"""The relative fall in held-out loss that gives a head all the weight, and its least weight."""
_WITH_SUMS = 2.5
"""How much longer a replayed request is assumed to take than a probe against empty sums."""


def finish(
    dataset: Dataset,
    run: RunManifest,
    inference: Inference,
    published: Vista | None,
    budget: Budget,
) -> dict[str, TaskMetrics]:
    """Train the heads, calibrate, and return the held-out metrics.

    `inference` has the model from before the refit, which is the one that is validated. The
    refitted model, `published`, gets its heads after they have also trained on the held-out events.
    """
    model: Vista = inference.model
    budget.pace(0, "replaying events")
    held_out, tasks = HeldOut(dataset, run, inference), dataset.schema.typed_tasks
    timely = _affordable(held_out, budget) if run.train.minutes else 1
    # If `train.max_steps` limits the heads' steps, record fewer requests.
    steps = (run.train.max_steps or math.inf) / (_BEFORE_REFIT * USUAL_STEPS)
    share = min(timely, max(steps, _PROBED_ROWS))
    rows = held_out.rows(held_out.newest, timely)
    lists, earlier_lists = held_out.judged_lists(int(LISTS * timely))
    jobs: list[list[Recording]] = []  # For each head. The last recording is held out.
    if run.tuning and model.list_head:
        counts = (held_out.tuning, _TUNING_LISTS), (held_out.fitted, _FITTED_LISTS)
        jobs.append([*(held_out.lists(each, int(count * share)) for each, count in counts), lists])
    if run.tuning and model.task_head:
        jobs.append([held_out.rows(held_out.tuning, share), rows])

    recording, fitting, refitting = budget.split(_RECORDED, _FITTED)
    for_heads = (each for job in jobs for each in job[:-1])
    record([rows, lists, earlier_lists, *for_heads], recording.titled("replaying events"))
    jobs = [job for job in jobs if any(job[:-1])]
    for job, part in zip(jobs, fitting.evenly(len(jobs)), strict=True):
        earlier, pace = [each for each in job[:-1] if each], part.titled("training the heads")
        # Not on the held-out events: a burst there would widen the clipping ranges to values that
        # the head has hardly trained on.
        standardize(model, earlier)
        train_head(model, earlier, _BEFORE_REFIT if published else 1, pace)
    trust = _trust(model, held_out, rows) if model.trust.any() else np.zeros(1)
    _calibrate(model, held_out, rows, trust)
    metrics = held_out.validation(model, rows, lists, earlier_lists).checked(tasks).metrics(tasks)
    if published:
        validated = copy.deepcopy(model.state_dict())
        for job, part in zip(jobs, refitting.evenly(len(jobs)), strict=True):
            pace = part.titled("refitting the heads")
            train_head(model, [each for each in job if each], 1 - _BEFORE_REFIT, pace)
        bases = _calibrate(model, held_out, rows, trust)
        # The refitted network is at least as confident as the validated one, so cap the scale at 1.
        # The shift keeps the newest base rate in place. Without heads, the refitted network has
        # learned that rate itself.
        scale, shift = model.calibration
        middle = (bases - shift) / scale if jobs else bases
        shift.copy_(bases - scale.clamp_(max=1) * middle)
        names = "list_head.", "task_head.", "calibration", "trust"
        own = {name: each for name, each in model.state_dict().items() if name.startswith(names)}
        published.load_state_dict(own, strict=False)
        model.load_state_dict(validated)
    return metrics


def _trust(model: Vista, held_out: HeldOut, rows: Rows) -> Array:
    """For each task, the head's weight in the blend with the network: see `Vista.trust`.

    A small gain over the network alone seldom carries over to later events, so it gets less weight.
    """
    without, whole = (
        np.array([column.fit().loss for column in _columns(model, held_out, rows, np.array(trust))])
        for trust in (0.0, 1.0)
    )
    return np.clip((without - whole) / (_CLEAR_GAIN * without + 1e-12), _LEAST_TRUST, 1)


def _calibrate(model: Vista, held_out: HeldOut, rows: Rows, trust: Array) -> torch.Tensor:
    """Fit each task's scale and shift on these rows. Returns the outputs of their base rates."""
    columns = _columns(model, held_out, rows, trust)
    model.calibration.copy_(torch.tensor([column.fit()[:2] for column in columns]).T)
    return model.calibration.new_tensor([column.base() for column in columns])


def _columns(model: Vista, held_out: HeldOut, rows: Rows, trust: Array) -> Sequence[Accumulator]:
    """Reset the calibration, set this `trust`, and accumulate each task's outputs on `rows`."""
    model.calibration.copy_(torch.tensor([[1.0], [0.0]]))
    model.trust.copy_(torch.from_numpy(trust))
    return held_out.validation(model, rows).evaluation(held_out.dataset.schema.typed_tasks).columns


def _affordable(held_out: HeldOut, budget: Budget) -> float:
    """The share of the usual requests that there is time to record, estimated by timing a few."""
    lists = held_out.lists(held_out.tuning, _PROBED_LISTS)
    rows = held_out.rows(held_out.newest, _PROBED_ROWS)
    stretches = 2 - held_out.dataset.schema.positives_only
    usual = 2 * LISTS + _TUNING_LISTS + _FITTED_LISTS / 2, stretches * len(rows) / _PROBED_ROWS
    sums = held_out.ranking.statistics.no_sums(len(held_out.dataset.catalog.popularity), 0)
    seconds = 1e-9
    for probe, count in zip((lists, rows), usual, strict=True):
        if len(probe):
            users = probe.read_users()
            probe.ask(users, np.arange(1), sums, sums.tables())  # Compiled loops load on first use.
            began = time.monotonic()
            probe.ask(users, np.arange(len(probe)), sums, sums.tables())
            seconds += _WITH_SUMS * (time.monotonic() - began) * count / len(probe)
    return float(np.clip(_RECORDED * budget.seconds_left / seconds, _PROBED_ROWS, 1))
