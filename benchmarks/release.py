"""A request to this code, against one to release 0.2.0 from git. Each trains its own model."""

import os
import subprocess
import sys
import tempfile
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
                options = "-w", f"{file}-{name}", "--set", "train.max_steps=60"
                with _python(code, "-m", "vista", "run", file, *options) as training:
                    training.communicate()
                if training.returncode:
                    raise subprocess.CalledProcessError(training.returncode, training.args)
            times = in_turns({code: f"{file}-{name}" for name, code in codes.items()})
            results |= {f"{kind}, {request}": each for request, each in times.items()}
    return results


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
