"""Spoil a few rows of a log, and measure what that costs its lists."""

import tempfile
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.local import fit_locally
from vista.data.columns import Array, Columns, concatenate, take
from vista.platform.evaluate.step import evaluate
from vista.platform.prepare.step import prepare
from vista.progress import Progress
from vista.store.versioning.workspace import Workspace

SHARE, DAY, YEAR_2099 = 0.005, 86_400, 4_070_908_800
USER, ITEM, TIME, AMOUNT = "user_id", "item_id", "timestamp", "watch_time"
Fault = Callable[[Columns, Columns, np.random.Generator], Columns]
"""From some rows and the whole log, in seconds, to what stands in their place."""


def _one_user(rows: Columns, log: Columns) -> Columns:
    return rows | {USER: np.full(len(rows[USER]), log[USER].max() + 1)}


def _spread(rows: Columns, low: float, high: float, rng: np.random.Generator) -> Array:
    """Evenly on a log scale."""
    return np.exp(rng.uniform(np.log(low), np.log(high), len(rows[USER])))


def _ahead(rows: Columns, log: Columns, rng: np.random.Generator) -> Columns:
    ahead = _spread(rows, DAY / 24, 1000 * DAY, rng).astype(np.int64)
    return rows | {TIME: log[TIME].max() + ahead}


def _retried(rows: Columns, log: Columns, rng: np.random.Generator) -> Columns:
    return concatenate([rows, rows | {TIME: rows[TIME] + rng.integers(1, 20, len(rows[TIME]))}])


def _bot(rows: Columns, log: Columns, rng: np.random.Generator, every: int = 1) -> Columns:
    """It takes a rare item in the last hours, and in between whatever others take."""
    items, counts = np.unique(log[ITEM], return_counts=True)
    turn = np.arange(len(rows[ITEM]))
    item = np.where(turn % every == 0, items[counts.argmin()], rows[ITEM])
    burst = _one_user(rows, log) | {ITEM: item, TIME: log[TIME].max() - 45 * turn}
    return concatenate([rows, burst])


FAULTS: dict[str, Fault] = {
    "one user in 2099": lambda rows, log, _: (
        _one_user(rows, log) | {TIME: rows[TIME] % DAY + YEAR_2099}
    ),
    "hours to years ahead": _ahead,
    "decades ago": lambda rows, _, rng: (
        rows | {TIME: rng.integers(2 * 10**8, 9 * 10**8, len(rows[TIME]))}
    ),
    "huge values": lambda rows, _, rng: rows | {AMOUNT: _spread(rows, 1e3, 1e30, rng)},
    "logged twice": lambda rows, *_: concatenate([rows, rows]),
    "retries": _retried,
    "a shared id": lambda rows, log, _: _one_user(rows, log),
    "a bot with one item": _bot,
    "a bot among others' items": partial(_bot, every=2),
}


def spoiled(log: pa.Table, faults: Sequence[str], seed: int) -> list[pa.Table]:
    """Two batches, with `SHARE` of the rows spoiled: in both, or by the seed, in the later one."""
    rng, count = np.random.default_rng(seed), int(SHARE * len(log))
    columns = {name: log[name].to_numpy() for name in log.column_names}
    columns = take(columns, np.argsort(columns[TIME], kind="stable"))
    later = np.arange(len(log)) >= 0.9 * len(log)
    chosen = rng.choice(
        np.flatnonzero(later | (seed % 2 == 0)), count * bool(faults), replace=False
    )
    clean, batches = ~np.isin(np.arange(len(log)), chosen), []
    for batch in (~later, later):
        parts = [take(columns, batch & clean)]
        for at, fault in enumerate(faults):
            own = chosen[at :: len(faults)]
            parts.append(FAULTS[fault](take(columns, own[batch[own]]), columns, rng))
        batches.append(pa.table(concatenate(parts)))
    return batches


class _Silent(Progress):
    def warn(self, line: str) -> None:
        pass


def ndcg_after(batches: Sequence[pa.Table], later: pa.Table, settings: Sequence[str]) -> float:
    """Of a model of these batches, on the `later` events."""
    with tempfile.TemporaryDirectory() as folder:
        workspace = Workspace.at(f"{folder}/ws")
        for batch in batches:
            prepare([batch], workspace, workspace.config(None, settings), _Silent())
        fit_locally(workspace, workspace.config())
        pq.write_table(later, file := f"{folder}/later.parquet")
        first, *_ = evaluate(workspace, workspace.config(), _Silent(), [file]).values()
    assert first.ndcg is not None
    return first.ndcg
