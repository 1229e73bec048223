"""The benchmarks, and VISTA on one of them by the commands that a user would type."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.figures import Result
from benchmarks.quality.metrics import list_metrics, list_requests, score_metrics
from benchmarks.timing import cpu_until_done

LISTS = (
    "amazon-beauty",
    "amazon-games",
    "coop-long",
    "globo-news",
    "lastfm-long",
    "movielens-1m-next",
    "online-retail",
    "tafeng",
)
SCORES = ("amazon-beauty", "ebnerd-news", "kuairand-pure", "movielens-small", "online-retail")
REPEATS = ("coop-long", "lastfm-long", "online-retail", "tafeng")
"""The benchmarks whose lists may hold items that the user has interacted with."""
_COLUMNS = {
    "kuairand-pure": ["data.tasks=[is_click,long_view,is_like]", "data.context_features=[tab]"]
}


@dataclass(frozen=True)
class Benchmark:
    folder: Path
    """Holds train.parquet and test.parquet."""

    @property
    def name(self) -> str:
        return self.folder.name

    @property
    def columns(self) -> list[str]:
        """The settings that name its tasks and features, where VISTA would not find them."""
        return _COLUMNS.get(self.name, [])

    def file(self, part: str) -> Path:
        return self.folder / f"{part}.parquet"

    def read(self, part: str) -> pa.Table:
        return pq.read_table(self.file(part))


def by_command(
    benchmark: Benchmark,
    settings: Sequence[str] = (),
    also: Mapping[str, Callable[[Benchmark, Path], Result]] | None = None,
) -> Result:
    """`vista run`, `score` and `recommend`. Each of `also` then measures the same workspace."""
    options = [word for each in (*benchmark.columns, *settings) for word in ("--set", each)]
    with tempfile.TemporaryDirectory(prefix="vista-benchmark-") as folder:
        workspace, users, out = (Path(folder) / n for n in ("ws", "users.parquet", "out.parquet"))
        seconds = _vista("run", benchmark.file("train"), "-w", workspace, *options)
        result: Result = {"cpu_seconds": seconds}
        if benchmark.name in SCORES:
            _vista("score", benchmark.file("test"), "-w", workspace, "--out", out)
            result["tasks"] = score_metrics(benchmark.read("test"), pq.read_table(out))
            out.unlink()
        if benchmark.name in LISTS:
            pq.write_table(list_requests(benchmark.read("test")), users)
            _vista("recommend", users, "-w", workspace, "--out", out)
            result |= list_metrics(benchmark.folder, pq.read_table(out))
        return result | {name: each(benchmark, workspace) for name, each in (also or {}).items()}


def _vista(*arguments: object) -> float:
    """Run a command, and return its CPU seconds. Ray would not notice that it has one core."""
    one_core = {"RAY_OVERRIDE_RESOURCES": json.dumps({"CPU": 1}), "OMP_NUM_THREADS": "1"}
    words = [sys.executable, "-m", "vista", *map(str, arguments)]
    with subprocess.Popen(words, env=os.environ | one_core, stdout=subprocess.DEVNULL) as command:
        return cpu_until_done(command)
