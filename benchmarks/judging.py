"""`python -m benchmarks.judging NAME [BENCHMARK]`: whether live figures and the gate hold up."""

import argparse
import json
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

import vista
from benchmarks.local import fit_locally, summarize_here
from benchmarks.tastes import ROUND, rounds_of
from benchmarks.workspaces import ITEMS, prepare_table
from vista.data.list_quality import ALL, MODEL, ListFigures, pooled
from vista.data.synthetic import generate
from vista.platform.batch_summarize import step
from vista.platform.cluster.connect import cluster
from vista.platform.schedule import run_once
from vista.store.live import Live
from vista.store.models.manifests import ModelManifest
from vista.store.versioning.workspace import Workspace
from vista.timetable import ticking

Result = dict[str, Any]
_REPLAYED_DAYS = {"globo-news": 1, "online-retail": 21}


@contextmanager
def _workspace() -> Iterator[Workspace]:
    with tempfile.TemporaryDirectory(prefix="vista-benchmark-") as folder:
        yield Workspace.at(f"{folder}/ws")


def _round(workspace: Workspace, events: pa.Table) -> None:
    vista.prepare(events, workspace.root.url)
    run_once(workspace, workspace.config())


def _told(systems: dict[str, ListFigures]) -> Result:
    return {
        name: f"{own.ndcg.mean:.4f}" + f", lead {own.lead}: {own.lead.sign()}" * (name != MODEL)
        for name, own in systems.items()
    }


def replay(folder: Path) -> Result:
    """Train without the last days of the log and its test, and then take them in round by round."""
    log, test = (pq.read_table(folder / f"{name}.parquet") for name in ("train", "test"))
    test = test.filter(pc.field("label") == 1).select(log.column_names).cast(log.schema)
    log = pa.concat_tables([log, test])
    number = log["timestamp"].to_numpy().astype("datetime64[s]").astype(np.int64) // ROUND
    first = number.max() + 1 - _REPLAYED_DAYS[folder.name] * 86_400 // ROUND
    with _workspace() as workspace:
        vista.run(log.filter(number < first), workspace.root.url)
        trained = ModelManifest.read(workspace.require("models")).metrics["label"].lists
        assert trained
        for each in np.unique(number[number >= first]):
            _round(workspace, log.filter(number == each))
        rounds = Live.of(workspace).rounds
    lists = [each.lists for each in rounds if each.lists]
    return {
        "training": _told(trained.groups[ALL]),
        "live": _told({name: pooled([each[name] for each in lists]) for name in lists[0]}),
        "rounds": len(rounds),
        "lists": sum(each[MODEL].ndcg.users for each in lists),
        "alarms": [(each.period, each.alarms) for each in rounds if each.alarms],
        "each": [{name: round(own.ndcg.mean, 3) for name, own in each.items()} for each in lists],
    }


def tastes(seeds: int = 3, steady: int = 30) -> Result:
    """Steady rounds of a generated log, and then one in which every user's taste has changed."""
    results, sizes = {}, (1000, 2000, 1000)
    for seed in range(seeds):
        with _workspace() as workspace:
            vista.run(rounds_of(0, 40, *sizes, seed=seed), workspace.root.url)
            for at in range(40, 40 + steady + 1):
                _round(workspace, rounds_of(at, at + 1, *sizes, int(at == 40 + steady), seed))
            *before, changed = Live.of(workspace).rounds
        results[f"seed {seed}"] = {
            "steady_rounds": len(before),
            "steady_alarms": sum(bool(each.alarms) for each in before),
            "after_the_change": list(changed.alarms.values()),
        }
    return results


def gate(folder: Path, seeds: int = 10) -> Result:
    """Other random seeds, and a barely trained model, each against the same first model."""
    runs = {"1 step": {"train.max_steps": 1}, "30 steps": {"train.max_steps": 30}}
    runs |= {f"seed {seed}": {"train.seed": seed} for seed in range(1, seeds + 1)}
    results: Result = {}
    with _workspace() as first:
        vista.prepare(folder / "train.parquet", first.root.url)
        vista.train(first.root.url)
        for name, settings in runs.items():
            with _workspace() as copy:
                shutil.copytree(first.root.path, copy.root.path)
                passed = vista.train(copy.root.url, if_better=True, settings=settings) is not None
                comparison = ModelManifest.read(copy.finished("models")[-1]).comparison
                assert comparison
                results[name] = {"published": passed, "figures": comparison.lines()[1:]}
                print(name, results[name], flush=True)
    return results


def share_of_a_round(users: int = 200_000, events: int = 100, rounds: int = 3) -> Result:
    """The CPU of judging, over that of all the rest of a round on a cluster that is running.

    One user in ten has five new events. The first round also loads torch and the compiled loops.
    """
    judge, spent, results = step.judge_served, [0.0], []

    def timed(*arguments: Any) -> None:
        start = time.process_time()
        judge(*arguments)
        spent[0] = time.process_time() - start

    with _workspace() as workspace, patch.object(step, "judge_served", timed):
        log = pa.concat_tables(generate(users * events, users, ITEMS))
        prepare_table(workspace, log[:100_000])
        fit_locally(workspace, workspace.config(None, ["train.epochs=1"]))
        prepare_table(workspace, log[100_000:])
        del log
        summarize_here(workspace)
        for day in range(rounds):
            new = pa.concat_tables(generate(users // 2, 1, ITEMS, day))
            active = np.random.default_rng(day).permutation(users)[: users // 10]
            new = new.set_column(0, "user_id", pa.array(active.repeat(5)))
            new = new.set_column(2, "timestamp", pc.add(new[2], (day + 1) * 90 * 86_400))
            with _cpu() as total:
                _round(workspace, new)
            results.append({"judging": spent[0], "rest": total() - spent[0]})
            results[-1]["share"] = results[-1]["judging"] / results[-1]["rest"]
        judged = Live.of(workspace).rounds[-1]
    return {"rounds": results, "lists": judged.lists[MODEL].ndcg.users, "events": judged.events}


@contextmanager
def _cpu() -> Iterator[Callable[[], float]]:
    """Of this process and its cluster. Actors end with their job, so they are polled."""
    seconds: dict[psutil.Process, list[float]] = {}

    def poll(first: bool = False) -> None:
        for process in [root, *root.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                used = sum(process.cpu_times()[:2])
                seconds.setdefault(process, [used * first, 0])[1] = used

    root = psutil.Process()
    poll(first=True)
    with ticking(0.5, poll):
        yield lambda: sum(last - start for start, last in seconds.values())
    poll()


def main() -> None:
    measures: dict[str, Callable[..., Result]] = {"replay": replay, "gate": gate, "tastes": tastes}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=measures)
    parser.add_argument("folder", nargs="*", type=Path, help="A benchmark's, with train.parquet.")
    given = parser.parse_args()
    with cluster():
        print(json.dumps(measures[given.name](*given.folder), indent=1))


if __name__ == "__main__":
    main()
