"""Train a head, on recorded requests whose events the rest of the model has not learned from."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from vista.data.columns import Array
from vista.data.tensors import tensor
from vista.features.candidates import CANDIDATES
from vista.models.vista import Vista
from vista.platform.evaluate.recording import FEATURES, LABELS, PRESENT, RANDOM, REQUESTS, Recording

USUAL_STEPS = 3600
_FEWEST_STEPS, _MOST_EPOCHS, _WARM_UP = 400, 12, 20
_POINTWISE, _LEAST_MISSED = 3.0, 0.2
"""The pointwise loss's weight, per squared share of positives that the candidates miss.

That share has a floor. The loss gives such items a usable score, at a small cost to the top of a
list.
"""
_ABSENT = -1e4
_SAMPLE = 1 << 16


class _Schedule(NamedTuple):
    """A head's batch size, peak learning rate and regularization."""

    requests: int
    rate: float
    prior: float
    """The weight decay is this over the number of requests, so it is less in a large log."""


_OF_LISTS, _OF_ROWS = _Schedule(32, 1e-2, 5e3), _Schedule(512, 4e-3, 1.2e5)
_MOST_DECAY = 5


def standardize(model: Vista, recordings: Sequence[Recording]) -> None:
    """Fit the standardization of a head's inputs to these recordings."""
    head, device = model.head(recordings[0].listed), model.calibration.device
    every = sum(each.arrays[FEATURES][..., 0].size for each in recordings) // _SAMPLE + 1
    requests = np.concatenate([each.arrays[REQUESTS] for each in recordings])
    features = np.concatenate([each.arrays[FEATURES][::every] for each in recordings])
    assert head
    head.of_requests.calibrate(tensor(requests, device))
    head.of_candidates.calibrate(tensor(features, device).flatten(0, 1).float())


def train_head(
    model: Vista, recordings: Sequence[Recording], share: float, pace: Callable[[float], float]
) -> None:
    """Train for this `share` of a head's steps, at a learning rate that falls to 0.

    `pace` is `Budget.pace`: it takes the share of the steps done, and returns more if time is
    short.
    """
    head, config = model.head(recordings[0].listed), recordings[0].plan.train
    size, rate, prior = _OF_LISTS if PRESENT in recordings[0].arrays else _OF_ROWS
    source = np.repeat(np.arange(len(recordings)), list(map(len, recordings)))
    row = np.concatenate([np.arange(len(each)) for each in recordings])
    # On a few hundred requests, the usual minimum of steps would overfit.
    fewest = min(max(len(row) / 2, 5 * _WARM_UP), _FEWEST_STEPS)
    steps = share * np.clip(_MOST_EPOCHS * len(row) / size, fewest, USUAL_STEPS)
    steps, step = min(steps, config.max_steps or steps), 0
    assert head
    if head is model.task_head:
        model.trust.fill_(1)
    parameters, decay = list(head.train().requires_grad_().parameters()), prior / len(row)
    optimizer = torch.optim.AdamW(parameters, weight_decay=min(decay, _MOST_DECAY), fused=True)
    labels = np.concatenate([each.arrays[LABELS] for each in recordings])
    missed = float(labels[:, CANDIDATES:].sum() / max(labels.sum(), 1e-9))
    pointwise = _POINTWISE * max(missed, _LEAST_MISSED) ** 2
    order = np.random.default_rng(config.seed).permutation(len(row))
    while (done := pace(step / steps)) < 1:
        chosen, step = order.take(np.arange(size) + step * size, mode="wrap"), step + 1
        optimizer.param_groups[0]["lr"] = rate * min(step / _WARM_UP, 1) * (1 - done)
        optimizer.zero_grad()
        rows = [row[chosen[source[chosen] == at]] for at in range(len(recordings))]
        (_loss(model, recordings, rows, pointwise) / size).backward()
        torch.nn.utils.clip_grad_norm_(parameters, 1.0)
        optimizer.step()
    head.eval().requires_grad_(False)


def _loss(
    model: Vista, recordings: Sequence[Recording], rows: list[Array], weight: float
) -> Tensor:
    """The listwise loss plus `weight` times the pointwise one. For rows, the tasks' loss."""

    def batch(name: str) -> Tensor:
        parts = [each.arrays[name][own] for each, own in zip(recordings, rows, strict=True)]
        return tensor(np.concatenate(parts), model.calibration.device).float()

    first, labels = recordings[0], batch(LABELS)
    outputs = model.uncalibrated(batch(REQUESTS), batch(FEATURES), first.listed)
    if PRESENT not in first.arrays:
        return first.schema.typed_tasks.loss(
            outputs[:, 0], labels, torch.ones_like(labels[:, 0])
        ).sum()
    logits, present = outputs[..., 0], batch(PRESENT)
    chances = (logits + _ABSENT * (1 - present))[:, :CANDIDATES].log_softmax(1)
    # This makes a logit the log odds against a random item, for any item at all.
    random = labels.sum(1) @ F.softplus(logits[:, -RANDOM:]).mean(1)
    pointwise = (labels * F.softplus(-logits)).sum() + random
    return weight * pointwise - (labels[:, :CANDIDATES] * chances).sum()
