"""Summarizing with the production recipe: long histories, refreshes, and the job's overhead."""

import multiprocessing
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq
import ray
import torch

from benchmarks.local import summarize_here
from benchmarks.stage1 import MODES
from benchmarks.timing import best, wall
from benchmarks.workspaces import append, preparing_here, publish_untrained, workspace_of
from vista.data.columns import from_arrow
from vista.data.hashing import bucket_of, hash_id
from vista.data.tensors import to_rows
from vista.models.runtime import threads
from vista.platform.batch_summarize.bucket import BucketSummarizer
from vista.platform.batch_summarize.contents import Contents
from vista.platform.batch_summarize.step import summarize
from vista.platform.inference import Inference
from vista.store.prepared.dataset import Dataset
from vista.store.snapshots.lookup import MappedSummaries
from vista.store.snapshots.snapshot import Snapshot, dequantize
from vista.store.versioning.workspace import Workspace

_SPAWN = multiprocessing.get_context("spawn")
_JOB_USERS, _JOB_LENGTH = 2000, 2000
_ROUNDS = ("default", 10_000, 200), ("default", 2000, 2000), ("production", 2000, 200)


def long_histories() -> dict[str, Any]:
    """One user, from the stored history to the written part, in a process of its own.

    Shorter histories are repeated up to a million events, so that every mean is as noisy.
    """
    seconds: dict[str, dict[int, float]] = {mode: {} for mode in MODES}
    gigabytes: dict[str, float] = {}
    for events in (100_000, 1_000_000):
        with workspace_of([events], "production") as workspace:
            for mode in MODES:
                publish_untrained(workspace, f"model.attention={mode}")
                with ProcessPoolExecutor(1, _SPAWN) as pool:
                    job = pool.submit(_alone, workspace, 1_000_000 // events)
                    seconds[mode][events], gigabytes[mode] = job.result()
    growth = {mode: seconds[mode][1_000_000] / seconds[mode][100_000] for mode in MODES}
    return {"seconds": seconds, "growth": growth, "peak_gb": gigabytes}


def incremental_refresh() -> dict[str, Any]:
    """100 new events on 100,000. Both sides read the bucket and write its part and state."""
    with workspace_of([100_000], "production", "model.attention=qla_causal") as workspace:
        manifest = summarize(workspace, workspace.config())
        previous = Snapshot(workspace.require("snapshots"), manifest)
        append(workspace, [100], seconds_later=10**7)
        runs = {"refresh": _first_user(workspace, previous), "whole": _first_user(workspace, None)}
        seconds = best(runs, repeats=4)

        summaries = []
        for full in (False, True):
            manifest = summarize(workspace, workspace.config(), full=full)
            entry = MappedSummaries(Snapshot(workspace.require("snapshots"), manifest)).get("0")
            summaries.append(dequantize(entry.values.reshape(len(entry.scale), -1), entry.scale))
    steps = np.abs(summaries[0] - summaries[1]) / entry.scale[:, None]
    return {
        "seconds": seconds,
        "speedup": seconds["whole"] / seconds["refresh"],
        "difference_in_int8_steps": {"mean": float(steps.mean()), "most": float(steps.max())},
    }


def one_percent_round(shapes: Sequence[tuple[str, int, int]] = _ROUNDS) -> dict[str, Any]:
    """A round in which 1% of the users get 5 new events, against one that summarizes everyone.

    Both append and summarize on one thread of this process, so neither includes Ray's start.
    """
    results = {}
    for recipe, users, events in shapes:
        with (
            preparing_here(),
            workspace_of([events] * users, recipe) as workspace,
            threads(1),
        ):
            results[f"{recipe}, {users:,} users of {events:,} events"] = _round(workspace, users)
    return results


def _round(workspace: Workspace, users: int) -> dict[str, Any]:
    def seconds(work: Callable[[], object]) -> float:
        start = time.process_time()
        work()
        return time.process_time() - start

    def data_files() -> dict[Path, int]:
        files = Path(workspace.root.path).glob("data/*/**/*")
        return {file: file.stat().st_size for file in files if file.is_file()}

    summarize_here(workspace)
    before, first = data_files(), workspace.require("snapshots")
    appending = seconds(lambda: append(workspace, [5] * (users // 100), 100 * 86_400))
    written = sum(size for file, size in data_files().items() if file not in before)
    cpu, summaries = {}, []
    for name, last in {"refresh": first, "full": None}.items():
        cpu[name] = seconds(partial(summarize_here, workspace, last))
        table = pq.read_table(f"{workspace.require('snapshots')}/summaries", columns=["summary"])
        summaries.append(from_arrow(table["summary"]).astype(np.int16))
    histories = sum(size for file, size in before.items() if file.suffix == ".arrow")
    return {
        "share_of_bytes": written / histories,
        "cpu_seconds": cpu | {"append": appending},
        "share_of_cpu": (appending + cpu["refresh"]) / (appending + cpu["full"]),
        "most_int8_steps": int(np.abs(summaries[0] - summaries[1]).max()),
    }


def job_overhead() -> dict[str, Any]:
    """`vista summarize` against one bare process per CPU, on histories already in memory.

    Its steady state is its time less that of the same job on a few users, which is start-up.
    """
    cpus, events = int(ray.cluster_resources()["CPU"]), _JOB_USERS * _JOB_LENGTH
    with workspace_of([10] * 16, "production") as workspace:
        start_up = min(
            wall(partial(summarize, workspace, workspace.config(), full=True)) for _ in range(2)
        )
    with workspace_of([_JOB_LENGTH] * _JOB_USERS, "production") as workspace:
        whole = wall(partial(summarize, workspace, workspace.config()))
        with _SPAWN.Manager() as manager, ProcessPoolExecutor(cpus, _SPAWN) as pool:
            work = partial(_bare, workspace, manager.Barrier(cpus), cpus)
            bare = max(pool.map(work, range(cpus)))
    return {
        "cpus": cpus,
        "events": events,
        "seconds": {"job": whole, "start_up": start_up, "bare": bare},
        "events_per_second": events / (whole - start_up),
        "share": bare / (whole - start_up),
    }


def _first_user(workspace: Workspace, previous: Snapshot | None) -> Any:
    dataset = Dataset.open(workspace.require("data"))
    inference = Inference.load(workspace.require("models"), "cpu", "auto")
    bucket = bucket_of(np.array([hash_id("0")], np.uint64), len(dataset.manifest.buckets))[0]
    contents, out = Contents(workspace.require("models"), dataset), workspace.root / "out"
    return partial(BucketSummarizer(inference, dataset, previous, out, contents), bucket)


def _alone(workspace: Workspace, repeats: int) -> tuple[float, float]:
    run = _first_user(workspace, None)
    seconds = best({"all": lambda: [run() for _ in range(repeats)]}, 1)["all"] / repeats
    with open("/proc/self/status") as status:
        peak = next(line for line in status if line.startswith("VmHWM"))
    return seconds, int(peak.split()[1]) * 1024 / 1e9


@torch.no_grad()
def _bare(workspace: Workspace, barrier: Any, workers: int, rank: int) -> float:
    torch.set_num_threads(1)
    dataset = Dataset.open(workspace.require("data"))
    inference = Inference.load(workspace.require("models"), "cpu", "auto")
    events = dataset.read(range(len(dataset.manifest.buckets))).events
    mine = np.arange(rank, len(events.lengths), workers)
    parts = np.array_split(mine, events.lengths[mine].sum() // inference.limits.batch_events)
    batches = [to_rows(events.select(part), inference.compute.device) for part in parts]
    tables = inference.tables
    assert not callable(tables)
    with inference.compute.autocast():
        inference.model.summarize(batches[0], tables)
        barrier.wait()
        start = time.perf_counter()
        for batch in batches:
            inference.model.summarize(batch, tables)
    return time.perf_counter() - start
