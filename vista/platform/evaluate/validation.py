"""Score the held-out events as production would have: each from the snapshot of its time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from vista.data.columns import Array, sums, take
from vista.data.estimates import NDCG, ne_of
from vista.data.hashing import uniform
from vista.data.histories import Histories
from vista.data.list_quality import MODEL, POPULAR, Aim, Choices, ListQuality
from vista.data.metrics import Evaluation, Fit, TaskMetrics, relative_losses, with_lists
from vista.data.schema import ITEM, TIME
from vista.data.tasks import Tasks
from vista.data.tensors import tensor
from vista.features.candidates import CANDIDATES
from vista.files import Location
from vista.models.vista import Vista
from vista.platform.evaluate.asking import CUT, ROW, SEEN, USER, Stretch
from vista.platform.evaluate.baselines import Baselines, baseline_lists
from vista.platform.evaluate.lists import TOP, ndcg_and_recall
from vista.platform.evaluate.recording import (
    FEATURES,
    LABELS,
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
    fitted: Sequence[Fit] = ()
    """Each task's scale and shift, if they were fitted on these rows."""
    lists: ListQuality | None = None
    figures: dict[str, float] = field(default_factory=dict)
    """Any others of the lists, by their names in `TaskMetrics`."""
    ndcg: tuple[Array, Array] | None = None
    """Each list's user and NDCG."""

    def evaluation(self, tasks: Tasks) -> Evaluation:
        total = Evaluation(tasks)
        total.add(self.users, self.labels, self.outputs, self.periods)
        return total

    def metrics(self, tasks: Tasks) -> dict[str, TaskMetrics]:
        return with_lists(self.evaluation(tasks).metrics(self.fitted), self.figures, self.lists)

    def checked(self, tasks: Tasks) -> "Validation":
        tasks.check_scores(self.outputs, self.labels, "model")
        return self

    def forward_outputs(self, tasks: Tasks) -> Array:
        """Each under a scale and shift that were not fitted on its own row."""
        outputs, columns = self.outputs.copy(), self.evaluation(tasks).columns
        for task, fitted in enumerate(self.fitted):
            scale, shift = columns[task].forward_fits(fitted)[self.periods].T
            outputs[:, task] = scale * self.outputs[:, task] + shift
        return outputs

    def terms(self, tasks: Tasks) -> dict[str, tuple[Array, Array]]:
        """For NE of each task, and for NDCG: the values whose mean it is, after their users."""
        losses = map(relative_losses, tasks.kinds, self.labels.T, self.forward_outputs(tasks).T)
        named = zip(tasks.names, losses, strict=True)
        terms = {ne_of(task): (self.users, each) for task, each in named if each is not None}
        return terms | ({NDCG: self.ndcg} if self.ndcg else {})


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
        self.newest = Stretch(self.replay, self.histories, held_out, ends, False, held_out=True)
        first, targets = tuning, self.histories.targets
        if len(edges := self.replay.edges):
            first = targets.offsets[:-1] + sums(targets.columns[TIME] < edges[0], targets.offsets)
        own = np.minimum(first, tuning), tuning
        self.fitted = Stretch(self.replay, self.histories, *own, varied=True, fitted=True)
        self.baselines = None
        if plan.lists and (plan.tuning or plan.lists.baselines):
            self.baselines = Baselines(self.ranking.statistics, plan.lists.repeats)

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
        return Lists(stretch, asked, self.ranking, None if stretch.varied else self.baselines)

    def judged_lists(self, count: int) -> tuple[Lists, Lists]:
        """Held-out ones, and earlier ones on which the baselines' settings are chosen."""
        first, stop, targets = self.tuning.first, self.tuning.stop, self.histories.targets
        if self.plan.holdout.since is not None:
            # About as many events as were held out, and none from before its snapshot.
            time = targets.columns[TIME]
            since = np.quantile(time, max(1 - 2 * self.plan.holdout.share, 0), method="lower")
            early = time < max(since, self.replay.tuned_since)
            first = np.minimum(targets.offsets[:-1] + sums(early, targets.offsets), stop)
        earlier = Stretch(self.replay, self.histories, first, stop, varied=False)
        return self.lists(self.newest, count), self.lists(earlier, count * bool(self.plan.tuning))

    def validation(self, model: Vista, rows: Rows, *judged: Lists) -> Validation:
        """By these heads, of requests that have been recorded: rows, and any `judged_lists`."""
        found = self._of_rows(model, rows)
        if not (judged and judged[0]):
            return found
        (lists, earlier), horizon = judged, self.plan.train.horizon
        items = lists.arrays[ITEM][:, :CANDIDATES]
        outputs = outputs_of(model, lists)[:, :CANDIDATES]
        outputs[items == 0] = -np.inf
        best = self.ranking.statistics.objective.best_first(outputs, TOP, listed=True)
        pairs, before = lists.relevant(horizon)
        chosen = self._chosen(earlier, "horizon").get("horizon", {})
        systems = {MODEL: np.take_along_axis(items, best, 1)}
        systems |= baseline_lists(lists.of_baselines, chosen)
        wanted, names = lists.wanted(pairs), {MODEL: "next_ndcg", POPULAR: "popular_next_ndcg"}
        tally, later = wanted.judge(systems, chosen), self._chosen(lists, "horizon", "next")
        return replace(
            found,
            lists=tally.quality(len(self.dataset.catalog.logged), later),
            figures={
                names[system]: float(ndcg_and_recall(systems[system], pairs[before == 0])[0].mean())
                for system in names.keys() & systems.keys()
            },
            ndcg=(wanted.users, ndcg_and_recall(systems[MODEL], pairs)[0]),
        )

    def _chosen(self, lists: Lists, *aims: Aim) -> Choices:
        assert self.plan.lists
        if self.plan.lists.baselines or not self.baselines:
            return self.plan.lists.baselines
        pairs, before = lists.relevant(self.plan.train.horizon)
        wanted = {"horizon": pairs, "next": pairs[before == 0]}
        return {aim: self.baselines.choose(lists.of_baselines, wanted[aim]) for aim in aims}

    def _of_rows(self, model: Vista, rows: Rows) -> Validation:
        schema = self.dataset.schema
        if not len(rows):
            none, empty = np.zeros(0, np.int64), np.zeros((0, len(schema.tasks)))
            return Validation(none, empty, empty, none, none, none)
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
        return Validation(users, rows.arrays[LABELS], outputs, periods, rows.events, age, fitted)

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


def validate(
    dataset: Dataset, folder: Location, inference: Inference, like: Plan | None = None
) -> Validation:
    """Of the model in `folder`, whose weights `inference` has.

    To compare it with another, `like` gives the held-out events, the horizon and any upstream.
    """
    plan: Plan = ModelManifest.read(folder)
    if like:
        train = plan.train.model_copy(update={"horizon": like.train.horizon})
        lists = plan.lists and plan.lists.model_copy(update={"baselines": {}})
        changes = {"holdout": like.holdout, "tuning": None, "train": train, "lists": lists}
        plan = plan.model_copy(update=changes | {"upstream": like.upstream})
    return validated(dataset, plan, inference, lambda done: None)


def validated(
    dataset: Dataset, plan: Plan, inference: Inference, advance: Callable[[float], object]
) -> Validation:
    held_out = HeldOut(dataset, plan, inference)
    rows, lists = held_out.rows(held_out.newest), held_out.judged_lists(LISTS)
    record([rows, *lists], advance)
    return held_out.validation(inference.model, rows, *lists)
