"""Train the heads, on recorded requests whose events the rest of the model has not learned from."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from vista.data.columns import Array
from vista.data.hashing import uniform
from vista.data.tasks import Tasks
from vista.data.tensors import tensor
from vista.features.candidates import CANDIDATES
from vista.models.ranker.head import Head
from vista.models.vista import Vista
from vista.platform.evaluate.asking import ROW
from vista.platform.evaluate.recording import FEATURES, LABELS, PRESENT, RANDOM, REQUESTS, Recording

_WEIGHT_DECAY, _WARM_UP, _REFIT_RATE = 0.3, 20, 0.4
_USUAL_STEPS, _MOST_EPOCHS, _LENGTHS = 600, 50, np.array([1 / 9, 1 / 3, 1])
"""Ever longer schedules are tried, as shares of the longest, until one does worse."""
_CHECKED, _MOST_CHECKED = 0.1, 1 << 18
"""The share of requests that judge the schedules, and the most candidates that they have."""
_POINTWISE, _ABSENT = 0.7, -1e4
_SAMPLE = 1 << 16


class _Schedule(NamedTuple):
    requests: int
    epochs: int
    rate: float


_OF_LISTS, _OF_ROWS = _Schedule(64, 2, 6e-3), _Schedule(512, 9, 4e-3)

Pace = Callable[[float], float]
"""Takes the share of the steps that is done, and gives that of the schedule: time may be short."""


@dataclass
class HeadTrainer:
    """Its loss is listwise where the recordings are of lists, and else the tasks' own."""

    model: Vista
    head: Head
    tasks: Tasks
    seed: int
    most_steps: float
    steps: float = 0
    """Those that led to the best weights."""

    def fit(self, recording: Recording, pace: Pace) -> None:
        """Keep the weights of the schedule that does best on some of the requests."""
        if not len(recording):
            return
        self._calibrate(recording)
        # Neighbouring requests are judged on the same events, so they stay on one side.
        order = np.argsort(uniform(recording.asked[ROW] // 256, self.seed), kind="stable")
        most = _MOST_CHECKED // recording.arrays[FEATURES].shape[1]
        checked, rest = np.split(order, [min(int(_CHECKED * len(order)), most)])
        schedule, first = _schedule(recording), copy.deepcopy(self.head.state_dict())
        epoch = len(rest) / schedule.requests
        usual = np.clip(_USUAL_STEPS, schedule.epochs * epoch, _MOST_EPOCHS * epoch)
        longest = min(usual, self.most_steps)
        lowest, best, shares = np.inf, first, _LENGTHS / _LENGTHS.sum()
        for steps, share, end in zip(longest * _LENGTHS, shares, shares.cumsum(), strict=True):
            self.head.load_state_dict(first)
            self._train([(recording, rest)], steps, 1, partial(_part, pace, end - share, share))
            with torch.no_grad():
                loss = sum(float(self._loss(recording, p)) for p in np.array_split(checked, 16))
            if loss >= lowest:
                break
            lowest, best, self.steps = loss, copy.deepcopy(self.head.state_dict()), steps
        self.head.load_state_dict(best)

    def refit(self, earlier: Recording, newest: Recording, pace: Pace) -> None:
        """Up to three passes over the newest requests, each batch with one of the earlier."""
        if len(newest) and self.steps:
            parts = [(each, np.arange(len(each))) for each in (earlier, newest)]
            steps = min(3 * len(newest) / _schedule(newest).requests, self.steps / 2)
            self._train(parts, steps, _REFIT_RATE, pace)

    def _train(
        self, parts: Sequence[tuple[Recording, Array]], steps: float, rate: float, pace: Pace
    ) -> None:
        """At `rate` times the usual learning rate, which falls to 0."""
        self.head.trust.fill_(1)
        parameters = list(self.head.requires_grad_().parameters())
        rng, schedule = np.random.default_rng(self.seed), _schedule(parts[0][0])
        optimizer = torch.optim.AdamW(parameters, weight_decay=_WEIGHT_DECAY, fused=True)
        size, rate, step = schedule.requests, rate * schedule.rate, 0
        parts = [(recording, rng.permutation(rows)) for recording, rows in parts]
        while (done := pace(step / steps)) < 1:
            places, step = np.arange(step * size, (step + 1) * size), step + 1
            optimizer.param_groups[0]["lr"] = rate * min(step / _WARM_UP, 1) * (1 - done)
            optimizer.zero_grad()
            losses = [self._loss(each, rows.take(places, mode="wrap")) for each, rows in parts]
            (torch.stack(losses).mean() / size).backward()
            torch.nn.utils.clip_grad_norm_(parameters, 1.0)
            optimizer.step()
        self.head.requires_grad_(False)

    def _loss(self, recording: Recording, chosen: Array) -> Tensor:
        device = self.model.calibration.device
        names = recording.arrays.keys() & {REQUESTS, FEATURES, LABELS, PRESENT}
        given = {name: tensor(recording.arrays[name][chosen], device).float() for name in names}
        start = self.model.start_of(given[FEATURES], tasks=self.head is self.model.task_head)
        outputs, labels = start + self.head(given[REQUESTS], given[FEATURES]), given[LABELS]
        if PRESENT not in given:
            return self.tasks.loss(outputs[:, 0], labels, labels.new_ones(len(labels))).sum()
        logits, present = outputs[..., 0], given[PRESENT]
        chances = (logits + _ABSENT * (1 - present))[:, :CANDIDATES].log_softmax(1)
        # This makes a logit the log odds against a random item, for any item at all.
        random = (present * F.softplus(logits))[:, -RANDOM:].sum() / RANDOM
        pointwise = (labels * F.softplus(-logits)).sum() + random
        return _POINTWISE * pointwise - (labels[:, :CANDIDATES] * chances).sum()

    def _calibrate(self, recording: Recording) -> None:
        arrays, device = recording.arrays, self.model.calibration.device
        rows = slice(None, None, arrays[FEATURES][..., 0].size // _SAMPLE + 1)
        self.head.of_requests.calibrate(tensor(arrays[REQUESTS], device))
        self.head.of_candidates.calibrate(
            tensor(arrays[FEATURES][rows], device).flatten(0, 1).float()
        )


def _schedule(recording: Recording) -> _Schedule:
    return _OF_LISTS if PRESENT in recording.arrays else _OF_ROWS


def _part(pace: Pace, start: float, share: float, done: float) -> float:
    """The pace of one part of the work."""
    return max((pace(start + share * done) - start) / share, done)
