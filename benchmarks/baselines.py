"""The default model beside our DIN, SASRec and HSTU: quality, and a request's cost.

The baselines have VISTA's embeddings, decayed sums, heads and trainer.
"""

import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import product
from multiprocessing import get_context
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

from benchmarks.cached import cached_reader
from benchmarks.figures import Result
from benchmarks.local import fit_locally
from benchmarks.quality.runs import Benchmark
from benchmarks.timing import best
from vista.data.columns import take
from vista.models.runtime import threads
from vista.platform.analysis.compare import baseline_overrides
from vista.platform.evaluate.files import evaluate_rows
from vista.platform.prepare.step import prepare
from vista.platform.scoring.fields import request_of
from vista.platform.scoring.messages import Request
from vista.platform.scoring.requests import answer, encode
from vista.platform.scoring.scorer import Scorer, open_scorer
from vista.store.versioning.workspace import Workspace

HISTORIES = (16, 128, 1000)
BASELINES = {"DIN": "din", "SASRec": "sasrec", "HSTU": "hstu"}


def quality_against_cost(benchmark: Benchmark) -> Result:
    """Each model's AUC, and then its time for a request of the user with the most events."""
    log = benchmark.read("train")
    user, items = int(np.bincount(log["user_id"]).argmax()), log["item_id"].unique()[:100]
    body, models = {"user_id": user, "items": items.to_pylist()}, {}
    for events, (name, architecture) in product(HISTORIES[::-1], BASELINES.items()):
        models[f"{name} {events}"] = baseline_overrides(architecture, events)
    # Only a model with a summary can have the factorization model, so also measure VISTA without.
    models |= {
        "VISTA": [],
        "VISTA without factors": ["model.factors=false", "train.cooccurrence=2"],
    }

    with tempfile.TemporaryDirectory(prefix="vista-benchmark-") as folder:
        workspaces = {name: Workspace.at(f"{folder}/{name}") for name in models}
        with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
            aucs = pool.map(partial(_trained_auc, benchmark), workspaces.values(), models.values())
            auc = dict(zip(models, aucs, strict=True))
        runs = {"VISTA compiled": _request(_scorer(workspaces["VISTA"]), body)}
        with patch("vista.platform.scoring.scorer.why_not_compiled", lambda _: "as the rest"):
            for name, workspace in workspaces.items():
                cached = name.startswith(("SASRec", "HSTU"))
                runs[name] = _request(_scorer(workspace), body, cached=cached)
        ms = {name: each * 1e3 for name, each in best(runs, 20, calls=5).items()}
    return {"auc": auc, "ms": ms}


def _trained_auc(benchmark: Benchmark, workspace: Workspace, settings: Sequence[str]) -> float:
    with threads(1):
        prepare(
            [str(benchmark.file("train"))], workspace, config := workspace.config(None, settings)
        )
        fit_locally(workspace, config)
        auc = evaluate_rows([str(benchmark.file("test"))], workspace, config)["label"].auc
    assert auc
    return auc


def _scorer(workspace: Workspace) -> Scorer:
    return open_scorer(workspace, workspace.require("snapshots"), "float32")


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
