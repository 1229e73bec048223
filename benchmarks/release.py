"""A request to this code, against one to release 0.2.0 from git. Each trains its own model."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from vista.data.synthetic import generate

_RELEASES = {"0.1.0": "bf85a0b", "0.2.0": "a77839f"}
_TURNS = 3
_REQUESTS = """
import json, sys, time, timeit, torch, vista
torch.set_num_threads(1)
ranker, items, ms = vista.Ranker(sys.argv[1]), list(range(100)), {}
for name, user in {"light user": 150, "heavy user": 0}.items():
    asked = {"score": lambda: ranker.score(user, items), "list": lambda: ranker.recommend(user)}
    for route, ask in asked.items():
        ms[f"{route}, {name}"] = min(timeit.Timer(ask, timer=time.thread_time).repeat(25, 20)) * 50
print(json.dumps(ms))
"""


def unpack_release(version: str, folder: Path) -> None:
    command = ["git", "archive", _RELEASES[version], "vista", "configs"]
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)


def against_release() -> dict[str, Any]:
    """Milliseconds for 100 given items and for a list of ten, on 60,000 events of 5,000 items."""
    results, log = {}, pa.concat_tables(generate(60_000, 300, 5000))
    with tempfile.TemporaryDirectory(prefix="vista-benchmark-") as folder:
        unpack_release("0.2.0", Path(folder))
        codes = {"0.2.0": folder, "now": str(Path(__file__).parents[1])}
        for kind, table in {"labels": log, "positives only": log.drop_columns("label")}.items():
            pq.write_table(table, file := f"{folder}/{kind}.parquet")
            for name, code in codes.items():
                options = "-w", f"{file}-{name}", "--set", "train.max_steps=60"
                _python(code, "-m", "vista", "run", file, *options)
            turns = [
                [json.loads(_python(c, "-c", _REQUESTS, f"{file}-{n}")) for n, c in codes.items()]
                for _ in range(_TURNS)
            ]
            for request in turns[0][0]:
                old, new = (min(turn[side][request] for turn in turns) for side in range(2))
                results[f"{kind}, {request}"] = {"0.2.0": old, "now": new, "ratio": new / old}
    return results


def _python(code: str, *arguments: str) -> bytes:
    environment = os.environ | {"PYTHONPATH": code}
    return subprocess.check_output([sys.executable, *arguments], cwd=code, env=environment)
