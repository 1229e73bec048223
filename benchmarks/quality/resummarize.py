"""Score one trained model from other snapshots: of shorter or older histories, or in floats."""

import shutil
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

from benchmarks.local import summarize_here
from benchmarks.quality.runs import Benchmark, Result
from vista.config.steps import Precision, SummarizeConfig
from vista.data.histories import Histories, Packed
from vista.platform.batch_summarize import bucket
from vista.store.prepared.dataset import Dataset
from vista.store.versioning.workspace import Workspace

Trim = Callable[[Packed], Packed]


@dataclass(frozen=True)
class _Trimmed(Dataset):
    trim: Trim

    def read(self, buckets: Iterable[int], *, everyone: bool = False) -> Histories:
        whole = super().read(buckets, everyone=everyone)
        return replace(whole, events=self.trim(whole.events)).completed(self.catalog)


def last_events(benchmark: Benchmark, run: str, count: int) -> Result:
    return _rescore(
        benchmark, run, lambda events: events.last(np.arange(len(events.lengths)), count)
    )


def events_behind(benchmark: Benchmark, run: str, count: int) -> Result:
    def trim(events: Packed) -> Packed:
        starts = events.offsets[:-1]
        return events.spans(starts, np.maximum(events.offsets[1:] - count, starts))

    return _rescore(benchmark, run, trim)


def days_behind(benchmark: Benchmark, run: str, days: int) -> Result:
    data = Workspace.at(benchmark.trained(run)).require("data")
    newest = Dataset.open(data).manifest.newest_time - days * 86_400 * 10**6

    return _rescore(benchmark, run, lambda events: events.before(newest + 1), newest_time=newest)


def in_bfloat16(benchmark: Benchmark, run: str) -> Result:
    return _rescore(benchmark, run, precision="bfloat16")


def unquantized(benchmark: Benchmark, run: str) -> Result:
    """The same path, with float32 values stored where the int8 ones go."""
    with (
        patch.object(bucket, "quantize", lambda x: (x, np.ones(x.shape[:-1], np.float32))),
        patch.object(bucket, "VALUES", np.float32),
    ):
        return _rescore(benchmark, run)


def _rescore(
    benchmark: Benchmark,
    run: str,
    trim: Trim = lambda events: events,
    precision: Precision = "float32",
    **manifest: Any,
) -> Result:
    torch.set_num_threads(1)
    place = benchmark.place(f"{run}-{np.random.default_rng().integers(1 << 62)}")
    workspace = Workspace.at(shutil.copytree(benchmark.trained(run), place / "ws"))
    whole = Dataset.open(workspace.require("data"))
    dataset = _Trimmed(whole.folder, whole.manifest.model_copy(update=manifest), trim)
    summarize_here(workspace, settings=SummarizeConfig(precision=precision), dataset=dataset)
    tasks = benchmark.scored(workspace, place, f"serve.precision={precision}")
    shutil.rmtree(place)
    return {"tasks": tasks}
