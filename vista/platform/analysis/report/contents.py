"""What the report shows: scored held-out rows and their slices, curves, lists and a map."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
from tensorboard.backend.event_processing import event_accumulator

from vista.config.load import Config
from vista.config.steps import SummarizeConfig
from vista.data.columns import Array, from_arrow
from vista.data.metrics import Evaluation, TaskMetrics
from vista.data.schema import USER
from vista.data.tasks import Tasks
from vista.files import Location, scratch
from vista.platform.evaluate.validation import SAMPLE, Validation, validate
from vista.platform.inference import Inference
from vista.platform.loader import suited
from vista.platform.scoring.messages import RecommendRequest
from vista.platform.scoring.preview import Preview, Titles, preview
from vista.platform.scoring.requests import answer, encode
from vista.platform.scoring.scorer import open_scorer
from vista.progress import Progress
from vista.store.models.manifests import ModelManifest, RunManifest
from vista.store.prepared.dataset import Dataset
from vista.store.snapshots.snapshot import SnapshotManifest, dequantize, first_rows
from vista.store.versioning.formats import MANIFEST
from vista.store.versioning.workspace import Workspace


@dataclass(frozen=True, kw_only=True)
class HeldOut(Validation):
    buckets: int
    """How many were read, from the first."""
    forward_scores: Array
    """The scores under a scale and shift that were not fitted on the row itself."""


def score_held_out(
    dataset: Dataset, folder: Location, config: SummarizeConfig, progress: Progress
) -> HeldOut | None:
    """None if the sample has no held-out rows."""
    inference = Inference.load(
        folder, "cpu", config.precision, config, "validated", catalog=dataset.catalog
    )
    with progress.bar("Scoring the held-out events"):
        rows = suited(ModelManifest.read(folder), validate)(dataset, folder, inference)
    if not len(rows.users):
        return None
    tasks, buckets = dataset.schema.typed_tasks, len(dataset.sample(SAMPLE))
    scores = tasks.scores(rows.forward_outputs(tasks))
    return HeldOut(**vars(rows), buckets=buckets, forward_scores=scores)


_PARTS = 6
_MINUTE, _HOUR, _DAY = 60, 3600, 86_400
_COUNTS = [0, *(digit * 10**power for power in range(9) for digit in (1, 2, 5))]
_DURATIONS = (
    {0: "0"}
    | {count * _MINUTE: f"{count} min" for count in (1, 10)}
    | {count * _HOUR: f"{count} h" for count in (1, 2, 6, 12)}
    | {count * _DAY: f"{count} d" for count in (1, 2, 4, 7, 14, 30, 60, 90, 180)}
    | {count * 365 * _DAY: f"{count} y" for count in (1, 2, 5)}
)
_DASH = "\N{EN DASH}"


@dataclass(frozen=True)
class Bands:
    names: list[str]
    index: Array
    """Each value's band. None is empty."""


def count_bands(counts: Array) -> Bands:
    """Ranges between round numbers, with about as many values each. Zero stands alone."""
    edges = sorted({0, 1, *_round_quantiles(counts, _COUNTS)})
    names = [
        f"{low:,}" if high == low + 1 else f"{low:,}{_DASH}{high - 1:,}"
        for low, high in pairwise(edges)
    ]
    return _bands(counts, edges, [*names, f"{edges[-1]:,}+"])


def duration_bands(seconds: Array) -> Bands:
    edges = sorted({0, *_round_quantiles(seconds, list(_DURATIONS))})
    ends = [_DURATIONS[edge] for edge in edges]
    names = [f"{low}{_DASH}{high}" for low, high in pairwise(ends)]
    return _bands(seconds, edges, [*names, f"{ends[-1]}+"])


def quality_by(bands: Bands, rows: HeldOut, tasks: Tasks) -> dict[str, dict[str, TaskMetrics]]:
    """Metrics by band and task."""
    quality = {}
    for band, name in enumerate(bands.names):
        total, inside = Evaluation(tasks), bands.index == band
        total.add(rows.users[inside], rows.labels[inside], rows.outputs[inside])
        quality[name] = total.metrics()
        sums = zip(rows.forward_scores[inside].sum(0), rows.labels[inside].sum(0), strict=True)
        for figures, (predicted, observed) in zip(quality[name].values(), sums, strict=True):
            figures.calibration = float(predicted / observed) if observed else None
    return quality


def reliability(labels: Array, scores: Array) -> list[tuple[float, float]]:
    """The mean prediction and the observed rate in each tenth of one task's rows, by score."""
    tenths = np.array_split(np.argsort(scores, kind="stable"), min(10, len(scores)))
    return [(float(scores[t].mean()), float(labels[t].mean())) for t in tenths]


def _round_quantiles(values: Array, ladder: Sequence[int]) -> list[int]:
    quantiles = np.quantile(values, np.arange(_PARTS) / _PARTS)
    return [ladder[rung] for rung in np.searchsorted(ladder, quantiles, "right") - 1]


def _bands(values: Array, edges: Sequence[int], names: Sequence[str]) -> Bands:
    used, index = np.unique(np.searchsorted(edges, values, "right") - 1, return_inverse=True)
    return Bands([names[band] for band in used], index)


_MOST_POINTS = 1000


@dataclass(frozen=True)
class Curves:
    scalars: dict[str, list[tuple[float, float]]]
    """Steps and values, by tag. A long curve is a uniform sample of its points."""
    refit_from: int | None


def read_curves(workspace: Workspace, model_version: str) -> Curves | None:
    """None if the workspace no longer has the run, or its events."""
    for folder in reversed((workspace.root / "runs").children()):
        run = RunManifest.read(folder) if (folder / MANIFEST).is_file() else None
        if run and run.model_version == model_version:
            break
    else:
        return None
    with tempfile.TemporaryDirectory(dir=scratch()) as local:
        for file in (folder / "tensorboard").children():
            (Path(local) / file.name).write_bytes(file.read_bytes())
        events = event_accumulator.EventAccumulator(local, {"scalars": _MOST_POINTS}).Reload()
    scalars = {
        tag: [(event.step, event.value) for event in events.Scalars(tag)]
        for tag in events.Tags()["scalars"]
    }
    refit_from = run.state.validated_at if run.train.refit else None
    return Curves(scalars, refit_from) if scalars else None


USERS = 1000


@dataclass(frozen=True)
class SummaryMap:
    snapshot: SnapshotManifest
    users: list[str]
    events: Array
    points: Array
    """`[users, 2]`."""
    explained: Array
    """Each component's share of the variance. Zeros if the summaries are all the same."""


def map_summaries(folder: Location) -> SummaryMap:
    manifest = SnapshotManifest.read(folder)
    table = first_rows(folder, USERS, [USER, "events", "summary", "scale"])
    events, values, scale = (from_arrow(table[name]) for name in ("events", "summary", "scale"))
    summaries = dequantize(values.reshape(*scale.shape, -1), scale).reshape(len(table), -1)
    return SummaryMap(manifest, table[USER].to_pylist(), events, *principal_components(summaries))


_PREVIEWED = 4


def preview_users(workspace: Workspace, snapshot: Location, config: Config) -> list[Preview] | str:
    """A few users' lists, from short histories to long ones, or else why there are none."""
    scorer = open_scorer(workspace, snapshot, config.serve.precision, config.data.objective)
    if scorer.no_lists:
        return scorer.no_lists
    sample = first_rows(snapshot, USERS, [USER, "events"]).sort_by("events")[USER]
    places = np.unique((np.arange(_PREVIEWED) + 0.5) / _PREVIEWED * len(sample) // 1).astype(int)
    titles, previews = Titles.read(scorer.layout, config.data), []
    for user in sample.take(places).to_pylist():
        query = encode(scorer, RecommendRequest(user_id=user))
        previews.append(preview(scorer, user, query, answer(scorer, [query], 0)[0], titles))
    return previews


def principal_components(rows: Array) -> tuple[Array, Array]:
    """The rows' first two coordinates, and the share of the variance along each."""
    rows = rows - rows[0]  # So that equal rows become exact zeros.
    rows -= rows.mean(0)
    # A summary can have far more numbers than the sample has users.
    variances, vectors = np.linalg.eigh((rows @ rows.T).astype(np.float64))
    if variances[-1] <= 0:
        return np.zeros((len(rows), 2)), np.zeros(2)
    top = variances[[-1, -2]].clip(0)
    return vectors[:, [-1, -2]] * np.sqrt(top), top / variances.sum()
