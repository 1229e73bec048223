"""Measure every figure in the manual, and write its tables.

Each result is kept in docs/figures.json as it ends, so the command can be stopped and run again.
"""

import argparse
import json
import os
import re
import signal
import sys
from collections.abc import Sequence
from fnmatch import fnmatch
from pathlib import Path

import psutil

from benchmarks.figures import begin_or_resume, check_code
from benchmarks.pages.write import write_pages
from benchmarks.plan import plan
from benchmarks.quality.peers.din import fuxictr
from benchmarks.quality.runs import LISTS, SCORES, Benchmark
from benchmarks.runner import Run, results_of
from vista.errors import VistaError

_CORES = sorted(os.sched_getaffinity(0))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("data", type=Path, help="has a folder for each benchmark")
    parser.add_argument(
        "patterns",
        nargs="*",
        metavar="RUN",
        help="only print these runs' results: a name such as http, or a pattern such as 'vista/*'",
    )
    parser.add_argument("--afresh", action="store_true", help="discard the results so far")
    arguments = parser.parse_args()
    runs = plan(data := arguments.data.absolute())
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, signal.default_int_handler)
    try:
        if arguments.patterns:
            show([run for pattern in arguments.patterns for run in matching(runs, pattern)])
        else:
            check_inputs(data)
            record(runs, arguments.afresh)
    except VistaError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit("Stopped. Without --afresh, the command goes on from the results that it has.")


def matching(runs: Sequence[Run], pattern: str) -> list[Run]:
    if not (found := [run for run in runs if fnmatch(run.name, pattern)]):
        names = ", ".join(run.name for run in runs)
        raise VistaError(f"No run is named {pattern}. The runs are: {names}.")
    return found


def check_inputs(data: Path) -> None:
    """Now, and not hours from now."""
    fuxictr()
    files = [Benchmark(data / n).file(part) for n in LISTS + SCORES for part in ("train", "test")]
    for file in (*files, Benchmark(data / "amazon-games").file("items")):
        if not file.exists():
            raise VistaError(f"{file} does not exist. docs/quality.md says where the data is from.")


def show(runs: Sequence[Run]) -> None:
    failed = []
    for run, result in results_of(runs, _CORES):
        text = json.dumps(result, default=float)
        print(run.name, re.sub(r', "without": \[.*?\]', "", text), flush=True)
        failed += [run.name] * (result is None)
    if failed:
        raise VistaError(f"These runs failed: {', '.join(failed)}.")


def record(runs: Sequence[Run], afresh: bool) -> None:
    figures = begin_or_resume(afresh)
    figures.write()
    for run, result in results_of([r for r in runs if r.name not in figures.results], _CORES):
        if result is not None:
            check_code(figures)
            result["side_by_side"] = 1 if run.alone else len(_CORES)
            figures.results[run.name] = json.loads(json.dumps(result, default=float))
            figures.machines = sorted({*figures.machines, machine()})
            figures.write()
            write_pages(figures)
        outcome = "failed" if result is None else f"took {result['minutes']:.1f} minutes"
        print(f"{len(figures.results)} of {len(runs)}: {run.name} {outcome}.", flush=True)
    if failed := [run.name for run in runs if run.name not in figures.results]:
        raise VistaError(f"These runs failed, and the others are kept: {', '.join(failed)}.")
    write_pages(figures)
    print("Wrote the tables. Now check that the words around them, and the README's, still hold.")


def machine() -> str:
    processor = Path("/proc/cpuinfo").read_text()
    name = re.search(r"model name\s*: (.*)", processor)
    vectors = "with" if "avx512f" in processor else "without"
    return (
        f"{len(_CORES)} cores of {name[1] if name else 'an unnamed processor'} {vectors} AVX-512, "
        f"and {psutil.virtual_memory().total / 2**30:.0f} GiB of memory"
    )


if __name__ == "__main__":
    main()
