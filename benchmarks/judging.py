"""`python -m benchmarks.judging NAME [BENCHMARK]`: whether live figures and the gate hold up."""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

import vista
from benchmarks.local import fit_locally
from benchmarks.tastes import ROUND, rounds_of
from benchmarks.timing import cpu_until_done
from benchmarks.workspaces import ITEMS, prepare_table
from vista.data.list_quality import ALL, MODEL, ListFigures, pooled
from vista.data.synthetic import generate
from vista.platform.cluster.connect import cluster
from vista.platform.schedule import run_once
from vista.store.live import Live
from vista.store.models.manifests import ModelManifest
from vista.store.prepared.sources import remember_sources
from vista.store.versioning.workspace import Workspace

Result = dict[str, Any]
_REPLAYED_DAYS = {"globo-news": 1, "online-retail": 21}
_TIMED = """
import time
from vista.cli.main import main
from vista.platform.batch_summarize import step

def timed(*arguments, judge=step.judge_served):
    start = time.process_time()
    judge(*arguments)
    print(time.process_time() - start)

step.judge_served = timed
main()
"""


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


def share_of_a_round(users: int = 200_000, events: int = 100) -> Result:
    """The CPU of judging over that of the rest of `vista summarize --once`, with its cluster.

    Some users have five new events each.
    """
    results = {}
    with _workspace() as workspace:
        log, logs = (
            pa.concat_tables(generate(users * events, users, ITEMS)),
            workspace.root / "logs",
        )
        with cluster():
            prepare_table(workspace, log[:100_000])
            fit_locally(workspace, workspace.config(None, ["train.epochs=1"]))
            prepare_table(workspace, log[100_000:])
            del log
            vista.summarize(workspace.root.url)
        remember_sources(workspace, [logs.url], {})
        for day, share in enumerate((0.01, 0.1, 0.5)):
            active = np.random.default_rng(day).permutation(users)[: int(share * users)]
            new = pa.concat_tables(generate(5 * len(active), 1, ITEMS))
            new = new.set_column(0, "user_id", pa.array(active.repeat(5)))
            new = new.set_column(2, "timestamp", pc.add(new[2], (day + 1) * 90 * 86_400))
            with (logs / f"{day}.parquet").create() as file:
                pq.write_table(new, file)
            words = [sys.executable, "-c", _TIMED, "summarize", "--once", "-w", workspace.root.url]
            with subprocess.Popen(words, stdout=subprocess.PIPE) as command:
                total = cpu_until_done(command)
                judging = float(command.communicate()[0].split()[-1])
            results[f"{share:.0%} active"] = {
                "lists": Live.of(workspace).rounds[day].lists[MODEL].ndcg.users,
                "cpu_seconds": {"judging": judging, "rest": total - judging},
                "share": judging / (total - judging),
            }
    return results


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
