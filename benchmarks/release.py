"""This code against release 0.2.0 from git: a request, and a small run."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from itertools import product
from pathlib import Path
from statistics import median
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from vista.data.synthetic import generate

_RELEASES = {"0.1.0": "bf85a0b", "0.2.0": "a77839f"}
_TURNS = 40
_USERS = {"light user": 150, "heavy user": 0}
_REQUESTS = """
import sys, time, timeit, torch, vista
torch.set_num_threads(1)
ranker, items = vista.Ranker(sys.argv[1]), list(range(100))
for route, user in map(str.split, sys.stdin):
    asked = {"score": lambda: ranker.score(user, items), "list": lambda: ranker.recommend(user)}
    print(timeit.Timer(asked[route], timer=time.thread_time).timeit(20) * 50, flush=True)
"""


def unpack_release(version: str, folder: Path) -> None:
    command = ["git", "archive", _RELEASES[version], "vista", "configs"]
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)


def against_release() -> dict[str, Any]:
    """Milliseconds for 100 given items and for a list of ten, on 60,000 events of 5,000 items."""
    results: dict[str, Any] = {}
    log = pa.concat_tables(generate(60_000, 300, 5000))
    with tempfile.TemporaryDirectory(prefix="vista-benchmark-") as folder:
        unpack_release("0.2.0", Path(folder))
        codes = {"0.2.0": folder, "now": str(Path(__file__).parents[1])}
        for kind, table in {"labels": log, "positives only": log.drop_columns("label")}.items():
            pq.write_table(table, file := f"{folder}/{kind}.parquet")
            for name, code in codes.items():
                _run(code, file, f"{file}-{name}", "--set", "train.max_steps=60")
            times = in_turns({code: f"{file}-{name}" for name, code in codes.items()})
            results |= {f"{kind}, {request}": each for request, each in times.items()}
    return results


def small_run(turns: int = 2, busy: int = 20) -> dict[str, Any]:
    """Seconds for `vista run` on 600 events, and for this code's beside `busy` processes."""
    results: dict[str, Any] = {}
    log, now = pa.concat_tables(generate(600, 30, 50)), str(Path(__file__).parents[1])
    with tempfile.TemporaryDirectory(prefix="vista-benchmark-") as folder, ExitStack() as stack:
        unpack_release("0.2.0", Path(folder))
        for kind, table in {"labels": log, "positives only": log.drop_columns("label")}.items():
            pq.write_table(table, file := f"{folder}/{kind}.parquet")
            times = [
                [_run(code, file, tempfile.mkdtemp(dir=folder)) for code in (folder, now)]
                for _ in range(turns)
            ]
            old, new = map(median, zip(*times, strict=True))
            results[kind] = {"0.2.0": old, "now": new, "ratio": new / old}
        for _ in range(busy):
            stack.callback(stack.enter_context(_python(now, "-c", "while True: pass")).kill)
        results[f"beside {busy} busy processes"] = _run(now, file, f"{folder}/busy")
    return results


def _run(code: str, log: str, workspace: str, *options: str) -> float:
    start = time.perf_counter()
    with _python(code, "-m", "vista", "run", log, "-w", workspace, *options) as command:
        command.communicate()
    if command.returncode:
        raise subprocess.CalledProcessError(command.returncode, command.args)
    return time.perf_counter() - start


def in_turns(workspaces: dict[str, str]) -> dict[str, dict[str, float]]:
    """For the old code's workspace and the new code's. Turns are short, so both see one machine."""
    results = {}
    with ExitStack() as stack:
        sides = [stack.enter_context(_python(c, "-c", _REQUESTS, w)) for c, w in workspaces.items()]
        for route, (name, user) in product(("score", "list"), _USERS.items()):
            turns = [[_ask(side, f"{route} {user}") for side in sides] for _ in range(_TURNS)]
            old, new = map(median, zip(*turns, strict=True))
            ratio = median(new / old for old, new in turns)
            results[f"{route}, {name}"] = {"0.2.0": old, "now": new, "ratio": ratio}
    return results


def _ask(side: subprocess.Popen[str], request: str) -> float:
    assert side.stdout
    print(request, file=side.stdin, flush=True)
    return float(side.stdout.readline())


def _python(code: str, *arguments: str) -> subprocess.Popen[str]:
    environment, pipe = os.environ | {"PYTHONPATH": code}, subprocess.PIPE
    command = [sys.executable, *arguments]
    return subprocess.Popen(command, cwd=code, env=environment, stdin=pipe, stdout=pipe, text=True)
