"""The tasks' metrics and calibration, added up over batches and workers in fixed memory."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BaseModel, Field

from vista.data.columns import Array, run_starts
from vista.data.list_quality import LIST_HEADERS, ListQuality, Table
from vista.data.tasks import Tasks
from vista.data.tasks.kinds import LARGEST_OUTPUT, Binary, TaskKind

PERIODS = 4
"""Held-out rows are divided into so many, to measure calibration under fits that left them out."""

# AUC comes from a histogram of logits. Those within 1/8192 of each other may count as tied.
_BINS, _PERIOD_BINS = 1 << 18, 1 << 13
_PRIOR = 20.0
_LEAST_SCALE = 0.25  # However poor the validation, the order of the scores stands.

Extra = Annotated[float | None, Field(exclude_if=lambda value: value is None)]


class TaskMetrics(BaseModel):
    """A figure is None where it is undefined. Those with a title are printed."""

    rows: int
    auc: float | None = Field(default=None, title="AUC")
    gauc: float | None = Field(default=None, title="GAUC")
    """AUC within each user who has both classes, weighted by their rows."""
    ne: float | None = Field(default=None, title="NE")
    """The log loss, or a numeric task's squared error, over that of always predicting the mean."""
    log_loss: float | None = Field(default=None, title="log loss")
    calibration: float | None = Field(default=None, title="calibration")
    """Predicted over observed."""
    rmse: Extra = Field(default=None, title="RMSE")
    mae: Extra = Field(default=None, title="MAE")
    # The first task has these too: of ten items from the whole catalogue.
    ndcg: Extra = None
    recall: Extra = None
    coverage: Extra = None
    next_ndcg: Extra = None
    """Against the very next event or basket, where `ndcg` looks `train.horizon` events ahead."""
    popular_next_ndcg: Extra = None
    popular_ndcg: Extra = None
    popular_recall: Extra = None
    popular_coverage: Extra = None
    lists: ListQuality | None = Field(default=None, exclude_if=lambda value: value is None)
    """Beside the baselines. A model of release 0.2.0 has only the figures above."""

    def flat(self) -> dict[str, Any]:
        """As callers get them: a number or None under each name."""
        return self.model_dump(exclude={"lists"}) | (self.lists.flat() if self.lists else {})


def with_lists(
    metrics: Mapping[str, TaskMetrics],
    figures: Mapping[str, float],
    lists: ListQuality | None = None,
) -> dict[str, TaskMetrics]:
    """The tasks' metrics, with those of lists added to the first's."""
    task, figures = next(iter(metrics)), {**figures, **(lists.flat() if lists else {})}
    own = {name: value for name, value in figures.items() if name in TaskMetrics.model_fields}
    return {**metrics, task: metrics[task].model_copy(update=own | {"lists": lists})}


def relative_losses(kind: TaskKind, labels: Array, outputs: Array) -> Array | None:
    """Each row's loss, on the scale where their mean is NE. None if the labels are all the same."""
    labels, outputs = labels.astype(float), outputs.astype(float)
    if len(labels) == 0 or np.ptp(labels) == 0:
        return None
    if not isinstance(kind, Binary):
        return np.asarray(np.square(kind.link(outputs) - labels) / labels.var())
    rates = np.array([labels.mean(), 1 - labels.mean()])
    return np.asarray((np.logaddexp(0, outputs) - labels * outputs) / -(rates @ np.log(rates)))


def _titles_of(metrics: Iterable[TaskMetrics]) -> dict[str, str]:
    """The figures to print for these tasks, by name."""
    given = {name for each in metrics for name, value in dict(each).items() if value is not None}
    fields = TaskMetrics.model_fields.items()
    return {n: f.title for n, f in fields if f.title and (n in given or not f.exclude_if)}


def tables_of(metrics: Mapping[str, TaskMetrics]) -> tuple[list[Table], list[str]]:
    """What a terminal and the report show of these: tables, and the sentences under them."""
    titles, first = _titles_of(metrics.values()), next(iter(metrics.values()))
    rows = [
        [task, f"{each.rows:,}", *(figure(getattr(each, name)) for name in titles)]
        for task, each in metrics.items()
    ]
    scored = first.log_loss is not None or first.rmse is not None or first.ndcg is None
    tables = [(["task", "rows", *titles.values()], rows)] if scored else []
    if first.lists:
        return [*tables, first.lists.table(), first.lists.breakdown()], [*first.lists.notes()]
    if first.ndcg is not None:
        own = first.ndcg, first.recall, first.coverage
        theirs = first.popular_ndcg, first.popular_recall, first.popular_coverage
        rows = [["this model", *map(figure, own)], ["recent popularity", *map(figure, theirs)]]
        tables.append((LIST_HEADERS, rows))
    return tables, []


def figure(value: float | None) -> str:
    return "-" if value is None else f"{value:.4f}"


class Fit(NamedTuple):
    """A scale and a shift of raw outputs, and the mean loss after them."""

    scale: float
    shift: float
    loss: float = 0


class Accumulator:
    """One task's. A numeric task's AUC is that of telling labels above the mean from the rest."""

    def __init__(self, kind: TaskKind) -> None:
        self.kind = kind
        self.histogram = np.zeros((3, _BINS))
        """By output: the rows, the sum of their relative labels, and the positives."""
        self.by_period = np.zeros((PERIODS, 2, _PERIOD_BINS))
        """The first two of those."""
        self.sums = np.zeros(8)
        """Labels, their squares, scores, absolute and squared errors, loss, and GAUC's fraction."""

    def add(self, users: Array, labels: Array, outputs: Array, periods: Array) -> None:
        """All of a user's rows must come in one call."""
        kind, positive = self.kind, self.kind.positive(labels).astype(np.int64)
        labels, outputs, ones = labels.astype(float), outputs.astype(float), np.ones(len(labels))
        places = (outputs + LARGEST_OUTPUT) * (_BINS / (2 * LARGEST_OUTPUT))
        bins, relative = np.clip(places, 0, _BINS - 1).astype(np.int64), kind.relative(labels)
        for counts, each in zip(self.histogram, (ones, relative, positive), strict=True):
            np.add.at(counts, bins, each.astype(float))
        for at, each in enumerate((ones, relative)):
            np.add.at(self.by_period[:, at], (periods, bins // (_BINS // _PERIOD_BINS)), each)
        scores, loss = kind.link(outputs), kind.derivatives(outputs, ones, relative)[0]
        terms = labels, labels**2, scores, np.abs(scores - labels), (scores - labels) ** 2, loss
        self.sums += (*np.sum(terms, 1), *_grouped_auc(users, positive, outputs))

    def merge(self, other: "Accumulator") -> None:
        self.histogram += other.histogram
        self.by_period += other.by_period
        self.sums += other.sums

    def base(self) -> float:
        """The output that predicts the mean label."""
        return self.kind.output((self.sums[0] + 2 * self.kind.mean) / (self.histogram[0].sum() + 2))

    def fit(self) -> Fit:
        """The scale and shift that give the least loss."""
        return _fit(self.kind, self.histogram[:2], _centres(_BINS))

    def forward_fits(self, fitted: Fit) -> Array:
        """For each period, a scale and shift that undo `fitted` and apply the earlier periods' fit.

        A fit on the rows that it is judged on is calibrated by construction, and so, nearly, is one
        on all the other periods. Production too has only the past to go by.
        """
        raw = (_centres(_PERIOD_BINS) - fitted.shift) / fitted.scale
        fits = [_fit(self.kind, self.by_period[:period].sum(0), raw) for period in range(PERIODS)]
        scale = np.array([fit.scale for fit in fits]) / fitted.scale
        return np.stack([scale, [fit.shift for fit in fits] - scale * fitted.shift], 1)

    def metrics(self, fitted: Fit | None = None) -> TaskMetrics:
        """`fitted` is a fit on these same rows that the outputs have been through."""
        observed, squares, predicted, absolute, squared, loss, *grouped = self.sums
        if fitted:
            scale, shift = self.forward_fits(fitted).T[..., None]
            scores = self.kind.link(scale * _centres(_PERIOD_BINS) + shift)
            predicted = (self.by_period[:, 0] * scores).sum()
        positives, negatives = self.histogram[2], self.histogram[0] - self.histogram[2]
        hits, misses = positives.sum(), negatives.sum()
        wins, rows = (positives * (np.cumsum(negatives) - negatives / 2)).sum(), hits + misses
        own = TaskMetrics(rows=int(rows), auc=_ratio(wins, hits * misses), gauc=_ratio(*grouped))
        own.calibration = _ratio(predicted, observed)
        if isinstance(self.kind, Binary):
            entropy = -sum(count * np.log(count / rows) for count in (hits, misses) if count)
            own.ne, own.log_loss = _ratio(loss, entropy), _ratio(loss, rows)
        else:
            rows = max(rows, 1)
            own.ne = _ratio(squared, max(squares - observed**2 / rows, 0))
            own.rmse, own.mae = float(np.sqrt(squared / rows)), float(absolute / rows)
        return own


class Evaluation:
    """An accumulator for each column of the outputs."""

    def __init__(self, tasks: Tasks, sets: int = 1) -> None:
        self.tasks = tasks
        self.columns = [Accumulator(kind) for kind in tasks.kinds * sets]

    def add(self, users: Array, labels: Array, outputs: Array, periods: Array | int = 0) -> None:
        if not np.isfinite(outputs).all():
            raise FloatingPointError("A score is not finite.")
        periods = np.broadcast_to(periods, len(users))
        for at, column in enumerate(self.columns):
            column.add(users, labels[:, at % labels.shape[1]], outputs[:, at], periods)

    def merge(self, other: "Evaluation") -> None:
        for column, theirs in zip(self.columns, other.columns, strict=True):
            column.merge(theirs)

    def metrics(self, fitted: Sequence[Fit] = ()) -> dict[str, TaskMetrics]:
        fits: Sequence[Fit | None] = fitted or [None] * len(self.columns)
        columns = zip(self.tasks.names, self.columns, fits, strict=True)
        return {task: column.metrics(fit) for task, column, fit in columns}


def _centres(bins: int) -> Array:
    return (np.arange(bins) + 0.5) * (2 * LARGEST_OUTPUT / bins) - LARGEST_OUTPUT


def _fit(kind: TaskKind, histogram: Array, outputs: Array) -> Fit:
    """Platt scaling, for any loss. A prior keeps it near no change where there are few rows."""
    bins = np.flatnonzero(histogram[0])
    (rows, total), x = histogram[:, bins], np.stack([outputs[bins], np.ones(len(bins))])
    start = fit = np.array([1.0, 0.0])
    for _ in range(30):
        _, slopes, curves = kind.derivatives(fit @ x, rows, total)
        slope, curve = x @ slopes + _PRIOR * (fit - start), (x * curves) @ x.T + _PRIOR * np.eye(2)
        # Damped, since a full Newton step can overshoot when the scores are far off.
        fit = fit - np.clip(np.linalg.solve(curve, slope) / 2, -0.25, 0.25)
    fit[0] = max(fit[0], _LEAST_SCALE)
    loss = kind.derivatives(fit @ x, rows, total)[0].sum()
    return Fit(float(fit[0]), float(fit[1]), float(loss) / max(rows.sum(), 1))


def _ratio(top: float, bottom: float) -> float | None:
    return float(top / bottom) if bottom else None


def _grouped_auc(users: Array, label: Array, score: Array) -> tuple[float, float]:
    if len(users) == 0:
        return 0, 0
    order = np.lexsort((score, users))
    users, label, score = users[order], label[order], score[order]
    firsts, ties = np.flatnonzero(run_starts(users)), np.flatnonzero(run_starts(users, score))
    rows, tied = np.diff(firsts, append=len(users)), np.diff(ties, append=len(users))
    rank = np.repeat(ties + (tied + 1) / 2, tied) - np.repeat(firsts, rows)
    hits, ranks = np.add.reduceat(label, firsts), np.add.reduceat(rank * label, firsts)
    both = (hits > 0) & (hits < rows)
    rows, hits, ranks = rows[both], hits[both], ranks[both]
    auc = (ranks - hits * (hits + 1) / 2) / (hits * (rows - hits))
    return (auc * rows).sum(), rows.sum()
