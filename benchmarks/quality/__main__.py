"""`python -m benchmarks.quality DATA [TABLE...]`: the tables of docs/quality.md.

DATA has a folder for each benchmark. Finished runs are kept in build/quality and not repeated.
The table `peers` has the other models that the page quotes. Its DIN needs FuxiCTR, and says how to
install it.
"""

import argparse
import json
import multiprocessing
import os
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from functools import partial
from itertools import product
from pathlib import Path

from benchmarks.quality import funnels as funnel_logs
from benchmarks.quality import numeric as numeric_tasks
from benchmarks.quality import resummarize
from benchmarks.quality.distant import distant_settings, write_distant
from benchmarks.quality.peers.table import PEERS, run_peer
from benchmarks.quality.planted import Planted, measured
from benchmarks.quality.reasons import true_reasons
from benchmarks.quality.runs import (
    COLUMNS,
    LISTS,
    NO_RETRIEVER,
    OUT,
    SCORES,
    Benchmark,
    Result,
    keep,
)
from benchmarks.quality.sequential import train_and_list
from benchmarks.quality.together import hidden_items
from vista.errors import VistaError
from vista.platform.analysis.compare import MODELS, baseline_overrides

Jobs = Iterator[tuple[Benchmark, str, Callable[[], Result]]]

LONG = ("online-retail", "movielens-small")
_BARE = ["model.counted=0", "model.trends=false", "model.factors=false", "model.neighbours=0"]
_SUMMARY = [*_BARE, "model.recent=0"]
_WITH_AND_WITHOUT = {"summary": [], "no summary": ["model.seeds=0"]}
ABLATIONS = {
    "whole": [],
    "no summary": ["model.seeds=0"],
    "no counts": ["model.counted=0"],
    "no factors": ["model.factors=false"],
    "no prior": ["train.cooccurrence=0"],
    "summary with pooled tokens": [*_SUMMARY, "model.factors=true"],
    "summary and recent": _BARE,
    "recent only": [*_BARE, "model.seeds=0"],
    "no history": [*_SUMMARY, "model.seeds=0"],
    "summary only": _SUMMARY,
    "qla": [*_SUMMARY, "model.attention=qla"],
    "softmax": [*_SUMMARY, "model.attention=softmax"],
    "1 seed": [*_SUMMARY, "model.seeds=1"],
    "32 seeds": [*_SUMMARY, "model.seeds=32"],
    "16 dimensions": [*_SUMMARY, "model.dim=16"],
    "64 dimensions": [*_SUMMARY, "model.dim=64"],
    "reconstruction": [*_SUMMARY, "model.reconstruction_weight=0.1"],
    "the paper's form": [
        *_SUMMARY,
        *("model.attention=qla", "model.direct=false", "model.reconstruction_weight=1"),
    ],
}


def defaults(data: Path) -> Jobs:
    for each in (Benchmark(data / name) for name in dict.fromkeys(LISTS + SCORES)):
        yield each, "default", partial(each.by_command, "default", [])


def release(data: Path) -> Jobs:
    for each in (Benchmark(data / name) for name in LISTS):
        yield each, "0.2.0", partial(each.by_command, "0.2.0", [], "0.2.0")


def budget(data: Path) -> Jobs:
    for each in (Benchmark(data / name) for name in ("online-retail", "globo-news")):
        options = _options(["train.minutes=2"])
        yield each, "two minutes", partial(each.by_command, "two minutes", options)


def peers(data: Path, chosen: Sequence[str] = tuple(PEERS)) -> Jobs:
    for peer in dict.fromkeys(chosen):
        for each in (Benchmark(data / name) for name in PEERS[peer][1]):
            yield each, f"peer {peer}", partial(run_peer, peer, each)


def summary(data: Path) -> Jobs:
    """Lists with and without the summary, for three seeds. `defaults` has the first run of each."""
    for each in (Benchmark(data / name) for name in ("movielens-small", "movielens-1m-next")):
        for seed, (title, settings) in list(product(range(3), _WITH_AND_WITHOUT.items()))[1:]:
            name, options = f"{title}, seed {seed}", _options([*settings, f"train.seed={seed}"])
            yield each, name, partial(each.by_command, name, options)


def unrelated(data: Path) -> Jobs:
    for each in (Benchmark(data / name) for name in ("online-retail", "amazon-games")):
        yield each, "unrelated features", partial(each.with_unrelated, "unrelated features")


def titles(data: Path) -> Jobs:
    each = Benchmark(data / "amazon-games")
    settings = [f"data.item_table={each.folder / 'items.parquet'}", "data.item_text=[title]"]
    yield each, "titles", partial(each.by_command, "titles", _options(settings))


def planted(data: Path) -> Jobs:
    each = Benchmark(OUT / "generated" / "planted")
    logs = Planted(each.place("logs"))
    for pattern in (logs.rhythm, logs.due, logs.grocery, logs.unrelated):
        yield each, pattern.__name__, partial(measured, pattern)


def production(data: Path) -> Jobs:
    each = Benchmark(data / "movielens-small")
    options = ["-c", "production", *_options(["train.cuts=6", "train.epochs=4"])]
    yield each, "production", partial(each.by_command, "production", options)


def sequential(data: Path) -> Jobs:
    """For each benchmark: epochs, events in a batch, and dropout."""
    for name, settings in {
        "movielens-1m-next": (12, 2048, 0.1),
        "amazon-beauty": (20, 1024, 0.5),
    }.items():
        each = Benchmark(data / name)
        yield each, "whole sasrec", partial(train_and_list, each, "sasrec", *settings)
        yield each, "whole hstu", partial(train_and_list, each, "hstu", *settings)


def funnels(data: Path) -> Jobs:
    each = Benchmark(OUT / "generated" / "funnels")
    for steps, delay in ((2, 60), (2, 3 * 86_400), (3, 3600), (3, 3 * 86_400)):
        name = f"{steps} steps, up to {delay} s apart"
        yield each, name, partial(funnel_logs.compare, each.place(name), steps, delay)


def numeric(data: Path) -> Jobs:
    each = Benchmark(OUT / "generated" / "numeric")
    yield each, "watch time", partial(numeric_tasks.watch_time, each.place("watch time"))
    yield each, "ratings", partial(numeric_tasks.ratings, each.place("ratings"))


def _options(settings: list[str]) -> list[str]:
    return [word for setting in settings for word in ("--set", setting)]


def tuned(data: Path) -> Jobs:
    for each in (Benchmark(data / name) for name in COLUMNS):
        for seed in range(3):
            options = ["-c", each.tuned, *_options([f"train.seed={seed}", NO_RETRIEVER])]
            yield each, f"tuned {seed}", partial(each.by_command, f"tuned {seed}", options)


def baselines(data: Path) -> Jobs:
    for each in (Benchmark(data / name) for name in COLUMNS):
        for name in MODELS[1:]:
            yield (
                each,
                name,
                partial(each.in_process, name, each.tuned, baseline_overrides(name, 50)),
            )


def ablations(data: Path) -> Jobs:
    for each in (Benchmark(data / name) for name in LONG):
        for name, overrides in ABLATIONS.items():
            yield each, name, partial(each.in_process, name, None, overrides)


def history(data: Path) -> Jobs:
    """Needs `ablations`, whose models it scores again."""
    for each in (Benchmark(data / name) for name in LONG):
        for run in ("whole", "summary only"):
            for count in (10, 30, 100, 300, 1000):
                job = partial(resummarize.last_events, each, run, count)
                yield each, f"{run}, last {count}", job


def age(data: Path) -> Jobs:
    """Needs `ablations`."""
    retail, movies = (Benchmark(data / name) for name in LONG)
    for run in ("whole", "summary only"):
        for count in (1, 7, 30, 90):
            yield (
                retail,
                f"{run}, {count} days old",
                partial(resummarize.days_behind, retail, run, count),
            )
            job = partial(resummarize.events_behind, movies, run, count)
            yield movies, f"{run}, {count} events old", job


def precision(data: Path) -> Jobs:
    """Needs `defaults`."""
    for each in (Benchmark(data / name) for name in COLUMNS):
        yield each, "float summaries", partial(resummarize.unquantized, each, "default")
        yield each, "bfloat16", partial(resummarize.in_bfloat16, each, "default")


def together(data: Path) -> Jobs:
    """Needs `defaults`."""
    for each in (Benchmark(data / name) for name in ("coop-long", "tafeng")):
        for name, in_turn in {"together": False, "together, each item": True}.items():
            yield each, name, partial(hidden_items, each, in_turn)


def reasons(data: Path) -> Jobs:
    """Needs `defaults`."""
    for each in (Benchmark(data / name) for name in ("coop-long", "tafeng", "movielens-small")):
        yield each, "reasons", partial(true_reasons, each)


def distant(data: Path) -> Jobs:
    each = Benchmark(OUT / "generated" / "distant")
    write_distant(each.folder, users=80, early=1000, between=10_000)
    settings = [*distant_settings(1000, 10_000), "train.epochs=3", "train.batch_size=8192"]
    yield each, "vista", partial(each.in_process, "vista", None, settings)
    seeds = [*settings, *_SUMMARY, "train.epochs=8", "train.patience=8"]
    yield each, "seeds alone", partial(each.in_process, "seeds alone", None, seeds)
    last_100 = [*settings, *baseline_overrides("mha", 100), "model.counted=0"]
    yield each, "last 100", partial(each.in_process, "last 100", None, last_100)


def downstream(data: Path) -> Jobs:
    """Needs `ablations`, whose whole model is the source."""
    retail = Benchmark(data / "online-retail")
    yield retail, "downstream", partial(retail.downstream_of, "whole", "2010-12-15", "14d")
    alone = ["model.seeds=0", "model.recent=0", "model.counted=0", "model.factors=false"]
    yield retail, "trends only", partial(retail.in_process, "trends only", None, alone)


TABLES = {
    table.__name__: table
    for table in (
        defaults,
        release,
        budget,
        peers,
        summary,
        planted,
        unrelated,
        titles,
        production,
        sequential,
        funnels,
        numeric,
        tuned,
        baselines,
        ablations,
        history,
        age,
        precision,
        together,
        reasons,
        distant,
        downstream,
    )
}
_IN_PROCESS = {"sequential", "baselines", "ablations", "distant", "downstream"}
"""The tables whose runs share one prepared copy of each log."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(TABLES))
    parser.add_argument(
        "--benchmarks", nargs="+", choices=sorted({*LISTS, *SCORES}), help="only these"
    )
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=PEERS, help="only these")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="runs at a time")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - TABLES.keys():
        parser.error(f"no such table: {', '.join(sorted(unknown))}")
    failed, data, only = 0, arguments.data.absolute(), arguments.benchmarks
    for table in arguments.tables or TABLES:
        jobs = peers(data, arguments.peers) if table == "peers" else TABLES[table](data)
        chosen = [job for job in jobs if not only or job[0].name in only]
        if not chosen:
            print(f"{table} has no such run on {', '.join(only)}.", file=sys.stderr)
        with ProcessPoolExecutor(arguments.jobs, multiprocessing.get_context("spawn")) as pool:
            failed += run_jobs(iter(chosen), pool, prepare=table in _IN_PROCESS)
    if failed:
        sys.exit(f"{failed} of the runs failed. The others are kept, and will not be repeated.")


def run_jobs(jobs: Jobs, pool: Executor, prepare: bool = True) -> int:
    """Run the jobs that have no result yet, and return how many failed."""
    running, failed = {}, 0
    for benchmark, name, job in jobs:
        benchmark.place("").mkdir(parents=True, exist_ok=True)
        if prepare:
            benchmark.prepare()
        file = benchmark.place(f"{name}.json")
        if file.exists():
            _show(file)
        else:
            running[pool.submit(keep, job, file)] = file
    for future in as_completed(running):
        file = running[future]
        if error := future.exception():
            failed += 1
            print(f"{file.parent.name}, {file.stem} failed: {error}", file=sys.stderr)
            if not isinstance(error, VistaError):
                traceback.print_exception(error)
        else:
            _show(file)
    return failed


def _show(file: Path) -> None:
    result = json.loads(file.read_text())
    figures = [
        "{} AUC {auc:.4f} GAUC {gauc:.4f} NE {ne:.4f}".format(task, **metrics)
        for task, metrics in result["tasks"].items()
    ]
    if lists := result.get("lists"):
        figures.append(
            "NDCG@10 {ndcg:.4f} recall {recall:.4f} coverage {coverage:.4f}".format(**lists)
        )
    figures += [f"{name} {value:.4f}" for name, value in result.get("figures", {}).items()]
    seconds = f" ({result['seconds']:.0f} s)" if "seconds" in result else ""
    print(f"{file.parent.name}, {file.stem}: {'; '.join(figures)}{seconds}", flush=True)


if __name__ == "__main__":
    main()
