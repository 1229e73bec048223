"""The paper's claims: its model with every addition off, changed in one way at a time.

As in the paper, each test row is scored from all of its user's earlier events, test rows included.
"""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.figures import Result
from benchmarks.local import fit_locally, summarize_here
from benchmarks.quality.metrics import score_metrics
from benchmarks.quality.peers.log import later_events
from benchmarks.quality.runs import Benchmark
from vista.data import examples
from vista.data.columns import Array, contiguous, index_in, take
from vista.data.histories import Histories
from vista.data.schema import TIME, USER
from vista.platform.analysis.compare import MODELS, baseline_overrides
from vista.platform.prepare.step import prepare
from vista.platform.ranking.users import Users
from vista.platform.scoring.scorer import open_scorer
from vista.platform.scoring.step import RowFiles
from vista.platform.train import feed
from vista.progress import QUIET
from vista.store.prepared.dataset import Dataset
from vista.store.versioning.workspace import Workspace

LOGS = {
    "kuairand-pure": [],
    "movielens-small": [],
    "lastfm-long": ["train.epochs=3", "train.negatives=1"],
}
"""With the settings that keep every model's run on them to a few minutes."""
SEEDS = (0, 1)
BASELINE_EVENTS, SHORT_HISTORIES = 50, {"50 events": 50, "500 events": 500}
VARIANTS: dict[str, list[str]] = {
    "vista": [],
    **{name: baseline_overrides(name, BASELINE_EVENTS) for name in MODELS[1:]},
    "no history": ["model.seeds=0"],
    "softmax": ["model.attention=softmax"],
    "1 seed token": ["model.seeds=1"],
    "64 seed tokens": ["model.seeds=64"],
    "no reconstruction": ["model.reconstruction_weight=0"],
    **{name: [] for name in SHORT_HISTORIES},
}
# The co-occurrence prior and the refit are additions too.
_PLAIN = ["train.cooccurrence=0", "train.refit=false"]
_TWO_HOURS, _HELD_OUT = 7200 * 10**6, 50


def measure(benchmark: Benchmark, variant: str, seed: int) -> Result:
    """The first task's metrics. The unchanged model is also scored from two-hour-old summaries."""
    log, later, rows = split(benchmark)
    with tempfile.TemporaryDirectory(prefix="vista-benchmark-") as folder:
        workspace, file = Workspace.at(f"{folder}/ws"), Path(folder) / "rows.parquet"
        settings = [*benchmark.columns, *LOGS[benchmark.name], *_PLAIN, *VARIANTS[variant]]
        settings.append(f"train.seed={seed}")
        prepare([log], workspace, config := workspace.config("paper", settings))
        with _same_examples(longest := SHORT_HISTORIES.get(variant, 1 << 62)):
            result: Result = {"steps": fit_locally(workspace, config).steps}
        prepare([later], workspace, config)
        summarize_here(workspace)
        pq.write_table(rows, file)
        ages = {"fresh": 0, "stale": _TWO_HOURS} if variant == "vista" else {"fresh": 0}
        for name, age in ages.items():
            scores = scores_at(workspace, file, age, longest)
            result[name] = next(iter(score_metrics(rows, scores).values()))
    return result


@contextmanager
def _same_examples(longest: int) -> Iterator[None]:
    """Cut every model's histories as often as the baselines' are, and read the last `longest`.

    Left alone, the trainer cuts less often for attention that needs a pass for each cut, and more
    often with a short `train.max_history`. Fresher histories would then pass for a better model.
    """
    runs_of = examples._target_runs

    def runs(histories: Histories, held_out: Array, cuts: int, half: int, *rest: Any) -> Any:
        return runs_of(histories, held_out, cuts, half, examples._MEAN_TARGETS, *rest[1:])

    def shortened(*arguments: Any, **options: Any) -> examples.Examples:
        whole = examples.training_examples(*arguments, **options)
        start = np.maximum(whole.start, whole.cut - longest)
        window = np.where(whole.window < 0, -1, np.maximum(whole.window, start))
        return replace(whole, start=start, window=window)

    with (
        patch.object(examples, "_target_runs", runs),
        patch.object(feed, "training_examples", shortened),
    ):
        yield


def split(benchmark: Benchmark) -> tuple[pa.Table, pa.Table, pa.Table]:
    """The log to train on, the events that follow it, and the labelled rows to score.

    The test of lastfm-long has only each artist's first play, which would misstate what a fresh
    summary is worth. So its rows are the log's own last plays, each with a uniform negative.
    """
    log, test = benchmark.read("train"), benchmark.read("test")
    if benchmark.name != "lastfm-long":
        return log, test, test
    log = log.sort_by([("user_id", "ascending"), ("timestamp", "ascending")])
    user, items = log["user_id"].to_numpy(), log["item_id"].unique()
    held = later_events(user) < np.minimum(np.bincount(user)[user] // 10, _HELD_OUT)
    later = log.filter(held)
    drawn = items.take(np.random.default_rng(0).integers(len(items), size=len(later)))
    negatives = later.set_column(later.column_names.index("item_id"), "item_id", drawn)
    labels = pa.array(np.repeat([1, 0], len(later)))
    rows = pa.concat_tables([later, negatives]).append_column("label", labels)
    return log.filter(~held), later, rows


def scores_at(workspace: Workspace, file: Path, age: int, longest: int) -> pa.Table:
    """Each row's scores, from the last `longest` of the events that are over `age` before it."""
    scorer = open_scorer(workspace, workspace.require("snapshots"), "float32")
    source = RowFiles([str(file)], workspace, workspace.config(), "score")
    table = pa.concat_tables(source.tables(QUIET))
    table = table.drop_columns(list(set(scorer.schema.label_columns) & set(table.column_names)))
    rows = scorer.catalog.complete(scorer.catalog.encode(table.drop_columns(USER)))
    dataset = Dataset.open(workspace.require("data"))
    histories = dataset.read(range(len(dataset.manifest.buckets)))
    user = index_in(contiguous(table[USER].cast(pa.large_string())), histories.users)
    assert (user >= 0).all()
    times = np.split(histories.events.columns[TIME], histories.events.offsets[1:-1])
    seen = np.array([times[u].searchsorted(t - age) for u, t in zip(user, rows[TIME], strict=True)])

    order, outputs = np.lexsort((seen, user)), np.empty((len(user), len(scorer.schema.tasks)))
    for part in np.array_split(order, len(order) // 2048 + 1):
        moments = user[part], seen[part], seen[part]
        users = Users.at(histories, moments, scorer.inference, scorer.statistics, longest)
        outputs[part] = scorer._outputs(users, np.arange(len(part)), take(rows, part))[:, :-1]
    chances: Array = 1 / (1 + np.exp(-outputs))
    return pa.table(list(chances.T), [f"score_{task}" for task in scorer.schema.tasks])
