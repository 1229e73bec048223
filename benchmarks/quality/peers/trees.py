"""LightGBM on point-in-time counts, label rates and recency."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
import pyarrow as pa

from benchmarks.figures import Result
from benchmarks.quality.metrics import score_metrics
from benchmarks.quality.peers.log import (
    CATEGORY,
    CONTEXT,
    ITEM,
    LABELS,
    STEP,
    TIME,
    USER,
    Earlier,
    Log,
    held_out,
)
from benchmarks.quality.runs import Benchmark
from vista.data.columns import Array, Columns, take

Rows = tuple[Array, Array]
"""Features and labels."""
_PRIOR_EVENTS = 5
# Each key is counted over all earlier steps (None), and some over the last few too.
_WINDOWS = {
    (ITEM,): (None, 1, 4),
    (USER,): (None, 1),
    (USER, ITEM): (None, 1, 4),
    (CATEGORY,): (None,),
    (USER, CATEGORY): (None, 1, 4),
    (CONTEXT,): (None,),
    (USER, CONTEXT): (None,),
}


def tune_and_score(benchmark: Benchmark) -> Result:
    log = Log.read(benchmark)
    rows = log.labelled(np.random.default_rng(0))
    x, test, held = features(log, rows), features(log, log.test), held_out(rows)
    scores, chosen = {}, {}
    for task, y in zip(log.tasks, rows[LABELS].T, strict=True):
        scores[f"score_{task}"], chosen[task] = tuned_lightgbm(
            (x[~held], y[~held]), (x[held], y[held]), (x, y), test
        )
    return {"tasks": score_metrics(benchmark.read("test"), pa.table(scores)), "settings": chosen}


def tuned_lightgbm(fit: Rows, validation: Rows, whole: Rows, test: Array) -> tuple[Array, Result]:
    """Predictions for `test` from `whole`, with the settings that did best on `validation`."""
    import lightgbm

    rows = lightgbm.Dataset(*fit, params={"feature_pre_filter": False})
    later = lightgbm.Dataset(*validation, reference=rows)
    fixed = {"learning_rate": 0.05, "objective": "binary", "num_threads": 1, "verbose": -1}
    tried = []
    for leaves, least in product((7, 31), (50, 300)):
        settings = {"num_leaves": leaves, "min_data_in_leaf": least}
        stop = lightgbm.early_stopping(30, verbose=False)
        model = lightgbm.train(settings | fixed, rows, 1000, [later], callbacks=[stop])
        tried.append(
            (model.best_score["valid_0"]["binary_logloss"], model.best_iteration, settings)
        )
    loss, rounds, settings = min(tried, key=lambda each: each[0])
    model = lightgbm.train(settings | fixed, lightgbm.Dataset(*whole), rounds)
    return np.asarray(model.predict(test)), settings | {"rounds": rounds, "log_loss": loss}


def features(log: Log, rows: Columns) -> Array:
    """`[rows, features]`, each from the events of the steps before its row's."""
    return np.column_stack([each.astype(np.float32) for each in _features(log, rows)])


def _features(log: Log, rows: Columns) -> Iterator[Array]:
    events = take(log.events, np.argsort(log.events[TIME], kind="stable"))
    labels = events[LABELS][:, : 0 if log.positives_only else None]
    terms = np.column_stack([np.ones(len(labels)), labels])

    def sharing(names: Sequence[str]) -> Earlier:
        own, asked = np.zeros_like(events[STEP]), np.zeros_like(rows[STEP])
        for name in names:
            own, asked = own << 32 | events[name], asked << 32 | rows[name]
        return Earlier(own, events[STEP], asked, rows[STEP])

    def since(earlier: Earlier, place: Array) -> Array:
        times = events[TIME][earlier.order.take(place, mode="clip")]
        return np.where(earlier.start < earlier.stop, rows[TIME] - times, np.nan)

    everyone = sharing(())
    yield since(everyone, everyone.stop - 1)  # How old the counts are.
    totals = {steps: everyone.sums(terms, steps) + 1e-9 for steps in (None, 1, 4)}
    for names, windows in _WINDOWS.items():
        if not rows.keys() >= set(names):
            continue
        earlier = sharing(names)
        yield since(earlier, earlier.start)
        yield since(earlier, earlier.stop - 1)
        for steps in windows:
            count, hits = np.hsplit(earlier.sums(terms, steps), [1])
            total, all_hits = np.hsplit(totals[steps], [1])
            # An item's count grows with the log, and its share does not.
            yield count if USER in names else count / total
            yield (hits + _PRIOR_EVENTS * all_hits / total) / (count + _PRIOR_EVENTS)
