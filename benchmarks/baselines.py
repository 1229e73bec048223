"""The default model beside our DIN, SASRec and HSTU: quality, a request's cost, and training's.

The baselines have VISTA's embeddings, decayed sums, heads and trainer.
"""

import re
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import torch

from benchmarks.cached import cached_reader
from benchmarks.local import fit_locally, local_trainer
from benchmarks.plot import plot
from benchmarks.timing import best
from benchmarks.workspaces import prepare_table
from vista.data.columns import take
from vista.data.synthetic import generate
from vista.models.runtime import threads
from vista.platform.analysis.compare import baseline_overrides
from vista.platform.demo import sample_log
from vista.platform.evaluate.files import evaluate_rows
from vista.platform.scoring.fields import request_of
from vista.platform.scoring.messages import Request
from vista.platform.scoring.requests import answer, encode
from vista.platform.scoring.scorer import Scorer, open_scorer
from vista.platform.train.budget import Budget
from vista.progress import QUIET
from vista.store.versioning.workspace import Workspace

_HISTORIES = (16, 128, 1000)
_BASELINES = {"DIN": "din", "SASRec": "sasrec", "HSTU": "hstu"}
_TIE = 0.002
"""An AUC this near to another counts as equal."""


def quality_against_cost() -> dict[str, Any]:
    """MovieLens: AUC on each user's last fifth, and a request for the user with most events."""
    train, test = last_fifths(sample_log(QUIET).drop_columns("title"))
    user, items = int(np.bincount(train["user_id"]).argmax()), train["item_id"].unique()[:100]
    body = {"user_id": user, "items": items.to_pylist()}
    models: dict[tuple[str, int], list[str]] = {("VISTA", 0): []}
    for name, architecture in _BASELINES.items():
        models |= {(name, n): baseline_overrides(architecture, n) for n in _HISTORIES}

    auc, runs = {}, {}
    with _prepared(train) as workspace, threads(1):
        pq.write_table(test, rows := (workspace.root / "test.parquet").path)
        for (name, events), overrides in models.items():
            fit_locally(workspace, config := workspace.config(None, overrides))
            key = f"{name} {events}" if events else name
            auc[key] = evaluate_rows([rows], workspace, config)["label"].auc
            opened = partial(open_scorer, workspace, workspace.require("snapshots"), "float32")
            if name == "VISTA":
                runs["VISTA compiled"] = _request(opened(), body)
            with patch("vista.platform.scoring.scorer.why_not_compiled", lambda _: "as the rest"):
                scorer = opened()
            runs[key] = _request(scorer, body, cached=name in ("SASRec", "HSTU"))
        ms = {name: each * 1e3 for name, each in best(runs, 20, calls=5).items()}
    result = {"auc": auc, "ms": ms}
    plot(result, list(_BASELINES), _HISTORIES)
    return result


def _request(scorer: Scorer, body: dict[str, Any], *, cached: bool = False) -> Callable[[], object]:
    """From the parsed body to the reply. With a cache, it touches no event but the last."""

    def request(entry: Any = None) -> object:
        return answer(scorer, [encode(scorer, request_of(Request, body), entry)], 3600)

    entry, ranker = scorer.summaries.get(str(body["user_id"])), scorer.inference.model.network
    if not cached:
        return partial(request, entry)
    with patch.object(ranker.reader, "forward", wraps=ranker.reader.forward) as forward:
        request(entry)
    memory, candidates = forward.call_args.args
    with torch.inference_mode():
        read = cached_reader(ranker.reader, memory)
        expected = ranker.reader(memory, candidates)
        torch.testing.assert_close(read(candidates.values), expected, atol=1e-3, rtol=1e-3)
    ranker.reader.forward = lambda _, candidates: read(candidates.values)
    return partial(request, replace(entry, recent=take(entry.recent, slice(-1, None))))


def last_fifths(log: pa.Table) -> tuple[pa.Table, pa.Table]:
    log = log.sort_by([("user_id", "ascending"), ("timestamp", "ascending")])
    user, times = log["user_id"].to_numpy(), log["timestamp"].to_numpy()
    first, stop = user.searchsorted(user), user.searchsorted(user, "right")
    later = times > times[first + (stop - first - 1) * 4 // 5]
    return log.filter(~later), log.filter(later)


def training_to_equal_quality() -> dict[str, Any]:
    """Generated users of 2,000 events on average, and baselines that read the last 1,000."""
    models = {"VISTA": [], "VISTA, same loss": ["model.retriever_layers=0"]}
    models |= {name: baseline_overrides(_BASELINES[name], 1000) for name in ("DIN", "SASRec")}
    with _prepared(pa.concat_tables(generate(120_000, 60, 2000))) as workspace, threads(1):
        curves = {name: _curve(workspace, overrides) for name, overrides in models.items()}
    seconds = {}
    for baseline in ("DIN", "SASRec"):
        goal = max(auc for _, auc in curves[baseline]) - _TIE
        seconds[f"to equal {baseline}"] = {
            name: next((spent for spent, auc in curve if auc >= goal), None)
            for name, curve in curves.items()
        }
    return {"seconds": seconds, "curves": curves}


def _curve(workspace: Workspace, overrides: Sequence[str]) -> list[tuple[float, float]]:
    """CPU seconds so far, and the held-out AUC, of the network, after each epoch."""
    curve: list[tuple[float, float]] = []

    def advance(done: float, note: str) -> None:
        found = re.search(r"AUC ([\d.]+)", note)
        if found and (not curve or curve[-1][1] != float(found[1])):
            curve.append((time.process_time() - start, float(found[1])))

    start = time.process_time()
    with (
        local_trainer(workspace, workspace.config(None, overrides)) as trainer,
        workspace.draft("models") as model,
    ):
        trainer.budget = Budget(advance)
        trainer.train(model)
    return curve


@contextmanager
def _prepared(log: pa.Table) -> Iterator[Workspace]:
    with tempfile.TemporaryDirectory(prefix="vista-benchmark-") as folder:
        prepare_table(workspace := Workspace.at(folder), log)
        yield workspace
