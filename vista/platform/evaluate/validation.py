"""Score the held-out events as production would have: each from the snapshot of its time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from vista.data.columns import Array, sums, take
from vista.data.hashing import uniform
from vista.data.histories import Histories
from vista.data.metrics import Evaluation, Fit, TaskMetrics
from vista.data.schema import ITEM, TIME
from vista.data.tasks import Tasks
from vista.data.tensors import tensor
from vista.features.candidates import CANDIDATES
from vista.files import Location
from vista.models.vista import Vista
from vista.platform.evaluate.asking import CUT, ROW, SEEN, USER, Stretch
from vista.platform.evaluate.lists import TOP, list_metrics, with_lists
from vista.platform.evaluate.recording import (
    FEATURES,
    LABELS,
    POPULAR,
    REQUESTS,
    Lists,
    Recording,
    Rows,
    record,
)
from vista.platform.evaluate.replay import Replay
from vista.platform.inference import Inference
from vista.platform.ranking.ranking import Ranking
from vista.store.models.manifests import ModelManifest, Plan
from vista.store.prepared.dataset import Dataset

SAMPLE = 1 << 21
"""Buckets, each a random sample of the users, are read until they hold this many events."""
LISTS = 5000
_SUMMARY_BYTES, _SEARCHED = 1 << 29, 1 << 36
"""Bounds on the summaries that a stretch holds, and on its lists times the items."""
_CANDIDATES = 1 << 15


@dataclass(frozen=True)
class Validation:
    """The held-out rows of a sample of the users, and the metrics of their lists."""

    users: Array
    labels: Array
    outputs: Array
    """`[rows, tasks]`, as `labels` is."""
    periods: Array
    history: Array
    """The events in each row's snapshot."""
    age: Array
    """From that to the row: seconds, or events where time is a position."""
    lists: dict[str, float] = field(default_factory=dict)
    fitted: Sequence[Fit] = ()
    """Each task's scale and shift, if they were fitted on these rows."""

    def evaluation(self, tasks: Tasks) -> Evaluation:
        total = Evaluation(tasks)
        total.add(self.users, self.labels, self.outputs, self.periods)
        return total

    def metrics(self, tasks: Tasks) -> dict[str, TaskMetrics]:
        return with_lists(self.evaluation(tasks).metrics(self.fitted), self.lists)


class HeldOut:
    """The requests of a sample of the users, which `record` then asks."""

    def __init__(self, dataset: Dataset, plan: Plan, inference: Inference) -> None:
        self.dataset, self.plan = dataset, plan
        self.ranking = Ranking(inference, plan.statistics(dataset.schema), dataset.catalog)
        self.histories: Histories = dataset.read(dataset.sample(SAMPLE))
        self.replay = Replay(dataset, plan, self.histories.targets.columns)
        tuning, held_out = self.replay.cuts(self.histories)
        ends = self.histories.targets.offsets[1:]
        self.tuning = Stretch(self.replay, self.histories, tuning, held_out, varied=True)
        self.newest = Stretch(self.replay, self.histories, held_out, ends, varied=False)
        first, targets = tuning, self.histories.targets
        if len(edges := self.replay.edges):
            first = targets.offsets[:-1] + sums(targets.columns[TIME] < edges[0], targets.offsets)
        own = np.minimum(first, tuning), tuning
        self.fitted = Stretch(self.replay, self.histories, *own, varied=True, fitted=True)

    def rows(self, stretch: Stretch, share: float = 1) -> Rows:
        """Those of this `share` of the users, or of as many as memory allows."""
        asked = stretch.rows()
        distinct = 1 + np.count_nonzero(np.diff([asked[USER], asked[CUT], asked[SEEN]]).any(0))
        share = min(share, self._most_summaries / distinct)
        chosen = uniform(self.histories.keys[asked[USER]], 9) < share
        return Rows(stretch, take(asked, chosen), self.ranking)

    def lists(self, stretch: Stretch, count: int) -> Lists:
        count = min(count, self._most_summaries, _SEARCHED // len(self.dataset.catalog.popularity))
        asked = stretch.lists(count * bool(self.plan.lists), self.ranking.statistics.objective)
        return Lists(stretch, asked, self.ranking)

    def validation(self, model: Vista, rows: Rows, lists: Lists | None = None) -> Validation:
        """By these heads, of requests that have been recorded."""
        schema, figures = self.dataset.schema, self._figures(model, lists) if lists else {}
        if not len(rows):
            none, empty = np.zeros(0, np.int64), np.zeros((0, len(schema.tasks)))
            return Validation(none, empty, empty, none, none, none, figures)
        row, holdout = rows.asked[ROW], self.plan.holdout
        users = self.histories.keys[rows.asked[USER]]
        time = self.histories.targets.columns[TIME][row]
        age = (time - rows.last_time) * (rows.events > 0) / (1e6 if schema.clock else 1)
        if not (self.plan.upstream or schema.clock):
            age = self.histories.visible[row] - rows.events
        elif holdout.since is not None and schema.clock and not self.plan.upstream:
            age = np.minimum(time - holdout.since, time % (holdout.refresh or 1 << 62)) / 1e6
        periods = holdout.periods(users, time, self.dataset.manifest.newest_time)
        outputs = outputs_of(model, rows)[:, 0, :-1]
        fitted = (
            [] if holdout.after is not None else [Fit(*f) for f in model.calibration.T.tolist()]
        )
        return Validation(
            users, rows.arrays[LABELS], outputs, periods, rows.events, age, figures, fitted
        )

    def _figures(self, model: Vista, lists: Lists) -> dict[str, float]:
        items = lists.arrays[ITEM][:, :CANDIDATES]
        outputs = outputs_of(model, lists)[:, :CANDIDATES]
        outputs[items == 0] = -np.inf
        best = self.ranking.statistics.objective.best_first(outputs, TOP, listed=True)
        pairs, before = lists.relevant(self.plan.train.horizon)
        wanted = pairs, pairs[before == 0], len(self.dataset.catalog.logged)
        popular = (list_metrics(each, *wanted) for each in lists.arrays[POPULAR].swapaxes(0, 1))
        strongest = max(popular, key=lambda figures: figures["ndcg"])
        figures = list_metrics(np.take_along_axis(items, best, 1), *wanted)
        return figures | {f"popular_{name}": value for name, value in strongest.items()}

    @property
    def _most_summaries(self) -> int:
        inputs = self.ranking.inference.model.inputs
        return int(
            _SUMMARY_BYTES // (inputs.summary_tokens * (inputs.cached or self.plan.model.dim))
        )


@torch.no_grad()
def outputs_of(model: Vista, recording: Recording) -> Array:
    requests, features = recording.arrays[REQUESTS], recording.arrays[FEATURES]
    size, device, parts = max(_CANDIDATES // features.shape[1], 1), model.calibration.device, []
    for start in range(0, len(requests), size):
        one, other = (tensor(e[start : start + size], device).float() for e in (requests, features))
        parts.append(model.heads(one, other, recording.listed).cpu().numpy())
    if not np.isfinite(outputs := np.concatenate(parts)).all():
        raise FloatingPointError("A score is not finite.")
    return outputs


def validate(dataset: Dataset, folder: Location, inference: Inference) -> Validation:
    """Of the model in `folder`, whose validated weights `inference` has."""
    return validated(dataset, ModelManifest.read(folder), inference, lambda done: None)


def validated(
    dataset: Dataset, plan: Plan, inference: Inference, advance: Callable[[float], object]
) -> Validation:
    held_out = HeldOut(dataset, plan, inference)
    rows, lists = held_out.rows(held_out.newest), held_out.lists(held_out.newest, LISTS)
    record([rows, lists], advance)
    return held_out.validation(inference.model, rows, lists)
