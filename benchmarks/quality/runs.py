"""One model on one benchmark: trained, summarized to int8, and scored on the test rows."""

import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import torch

from benchmarks.local import fit_locally
from benchmarks.quality.lists import list_metrics, write_users
from benchmarks.release import unpack_release
from benchmarks.timing import cpu_until_done
from vista.data.columns import contiguous
from vista.data.hashing import hash_ids
from vista.data.metrics import Evaluation
from vista.data.schema import Schema
from vista.errors import VistaError
from vista.platform.scoring.step import score
from vista.store.models.manifests import ModelManifest
from vista.store.versioning.workspace import Workspace

OUT = Path("build/quality").absolute()
_CODE = Path(__file__).parents[2]
COLUMNS = {
    "amazon-beauty": [],
    "kuairand-pure": ["data.tasks=[is_click,long_view,is_like]", "data.context_features=[tab]"],
    "movielens-small": [],
    "online-retail": [],
}
NO_RETRIEVER = "model.retriever_layers=0"
LISTS: tuple[str, ...] = (
    "movielens-1m-next",
    "amazon-beauty",
    "amazon-games",
    "lastfm-long",
    "online-retail",
)
LISTS += ("coop-long", "tafeng", "globo-news")
SCORES = (*COLUMNS, "ebnerd-news")
Result = dict[str, Any]


@dataclass(frozen=True)
class Benchmark:
    folder: Path
    """Holds train.parquet and test.parquet."""

    @property
    def name(self) -> str:
        return self.folder.name

    @property
    def test(self) -> str:
        return str(self.folder / "test.parquet")

    @property
    def tuned(self) -> str:
        return str(Path(__file__).parent / "recipes" / f"{self.name}.yaml")

    def place(self, run: str) -> Path:
        return OUT / self.name / run

    def trained(self, run: str) -> Path:
        """The workspace of a finished run."""
        workspace = self.place(run) / "ws"
        if not (workspace.exists() and self.place(f"{run}.json").exists()):
            table = "defaults" if run == "default" else "ablations"
            raise VistaError(f'{self.name} has no finished run "{run}". Run `{table}` first.')
        return workspace

    def by_command(self, run: str, options: Sequence[str], release: str | None = None) -> Result:
        """`vista run`, `score` and `recommend`. On one core, so that runs go side by side."""
        place, code = self.place(run), _CODE
        shutil.rmtree(place, ignore_errors=True)
        if release:
            (code := place / "code").mkdir(parents=True)
            unpack_release(release, code)
        result: Result = {"seconds": self._vista("run", place / "ws", options, code), "tasks": {}}
        scores, lists = place / "scores.parquet", place / "lists.parquet"
        if self.name in SCORES:
            _call(["score", self.test, "-w", place / "ws", "--out", scores], code)
            result["tasks"] = self.metrics(pq.read_table(scores))
        workspace = Workspace.at(place / "ws")
        if (
            self.name in (*LISTS, "movielens-small")
            and ModelManifest.read(workspace.require("models")).lists
        ):
            write_users(self.test, users := place / "users.parquet")
            _call(["recommend", users, "-w", place / "ws", "--out", lists], code)
            result["lists"] = list_metrics(self.folder, pq.read_table(lists))
        return result

    def with_unrelated(self, run: str) -> Result:
        """As `by_command`, with a random category for each item and a random tab for each event."""
        copy, rng = Benchmark(self.place("copy") / self.name), np.random.default_rng(0)
        copy.folder.mkdir(parents=True, exist_ok=True)
        for name in ("train.parquet", "test.parquet"):
            rows = pq.read_table(self.folder / name)
            items = hash_ids(contiguous(rows["item_id"].cast(pa.large_string())))
            rows = rows.append_column("category", pa.array((items % np.uint64(8)).astype(int)))
            rows = rows.append_column("tab", pa.array(rng.integers(0, 5, len(rows))))
            pq.write_table(rows, copy.folder / name)
        return copy.by_command(run, ["--set", "data.context_features=[tab]"])

    def downstream_of(self, run: str, start: str, every: str) -> Result:
        """A new ranker for the same rows, which sees users only through that run's snapshots."""
        source = self.trained(run)
        _call(["summarize", "-w", source, "--as-of", start, "--every", every])
        return self.by_command(
            "downstream", ["--set", f"model.source={source}", "--set", NO_RETRIEVER]
        )

    def prepare(self) -> None:
        if not self.place("prepared").exists():
            # Renamed at the end, so that an interrupted one does not count as done.
            draft = self.place("preparing")
            shutil.rmtree(draft, ignore_errors=True)
            self._vista("prepare", draft, [])
            draft.rename(self.place("prepared"))

    def in_process(self, run: str, recipe: str | None, overrides: Sequence[str]) -> Result:
        """A model for scores alone: the same loop, snapshot and scorer, with no Ray to start."""
        torch.set_num_threads(1)
        place = self.place(run)
        shutil.rmtree(place, ignore_errors=True)
        workspace = Workspace.at(shutil.copytree(self.place("prepared"), place / "ws"))
        start = time.process_time()
        fit_locally(workspace, workspace.config(recipe, [NO_RETRIEVER, *overrides]))
        seconds = time.process_time() - start
        return {"seconds": seconds, "tasks": self.scored(workspace, place)}

    def scored(self, workspace: Workspace, place: Path, *overrides: str) -> Result:
        config = workspace.config(None, overrides)
        score([self.test], workspace, str(place / "scores.parquet"), config)
        return self.metrics(pq.read_table(place / "scores.parquet"))

    def _vista(
        self, verb: str, workspace: Path, options: Sequence[str], code: Path = _CODE
    ) -> float:
        columns = [word for each in COLUMNS.get(self.name, []) for word in ("--set", each)]
        log = self.folder / "train.parquet"
        return _call([verb, log, "-w", workspace, *columns, *options], code)

    def metrics(self, scores: pa.Table) -> Result:
        """Of a `score_<task>` column for each task, with a row for each test row."""
        test = pq.read_table(self.test)
        tasks = tuple(name[6:] for name in scores.column_names if name.startswith("score_"))
        chances = np.stack([scores[f"score_{task}"].to_numpy() for task in tasks], 1)
        chances = np.clip(chances.astype(np.float64), 1e-7, 1 - 1e-7)
        labels = np.stack([test[task].to_numpy() for task in tasks], 1)
        total = Evaluation(Schema(tasks=tasks).typed_tasks)
        total.add(test["user_id"].to_numpy(), labels, np.log(chances / (1 - chances)))
        return {task: dict(figures) for task, figures in total.metrics().items()}


def keep(job: Callable[[], Result], file: Path) -> None:
    """The worker writes its own result, which then outlives a failure anywhere else.

    This cannot be in `__main__.py`, which a spawned worker does not import.
    """
    draft = file.with_suffix(".draft")
    draft.write_text(json.dumps(job(), indent=2))
    draft.replace(file)


def _call(arguments: Sequence[object], code: Path = _CODE) -> float:
    """Returns the command's CPU seconds."""
    one_core = {"RAY_OVERRIDE_RESOURCES": json.dumps({"CPU": 1}), "OMP_NUM_THREADS": "1"}
    command = subprocess.Popen(
        [sys.executable, "-m", "vista", *map(str, arguments)],
        cwd=code,
        env=os.environ | one_core | {"PYTHONPATH": str(code)},
        stdout=subprocess.DEVNULL,
    )
    return cpu_until_done(command)
