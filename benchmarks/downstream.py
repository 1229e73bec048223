"""A downstream ranker's training step, when its source's histories are short and when long."""

import tempfile
import time
from contextlib import ExitStack
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.local import local_trainer, summarize_here
from benchmarks.timing import best
from benchmarks.workspaces import ITEMS, workspace_of
from vista.data.synthetic import generate
from vista.platform.prepare.step import prepare
from vista.platform.train.groups import Group
from vista.platform.train.plan import Share
from vista.platform.train.trainer import Trainer
from vista.store.models.manifests import Position
from vista.store.versioning.workspace import Workspace

_USERS, _ROWS, _LATER = 100, 40_000, 100 * 86_400


def against_history_length() -> dict[str, Any]:
    """The same labelled rows each time. A step's time covers planning and assembling it."""
    log = pa.concat_tables(generate(_ROWS, _USERS, ITEMS, seed=1))
    log = log.set_column(2, "timestamp", pa.array(log["timestamp"].to_numpy() + _LATER))
    trainers, joins = {}, {}
    with ExitStack() as stack:
        for history in (100, 10_000):
            source = stack.enter_context(workspace_of([history] * _USERS, "default"))
            summarize_here(source)
            workspace = Workspace.at(stack.enter_context(tempfile.TemporaryDirectory()))
            pq.write_table(log, file := (workspace.root / "log.parquet").path)
            config = workspace.config(
                None, [f"model.source={source.root}", "train.batch_size=1024"]
            )
            prepare([file], workspace, config)
            trainer = trainers[str(history)] = stack.enter_context(local_trainer(workspace, config))
            share = Share(tuple(range(len(trainer.dataset.manifest.buckets))))
            start = time.process_time()
            cached = Group(trainer.dataset, share, trainer.run).cached
            joins[str(history)] = time.process_time() - start
            assert cached
            assert set(cached.events[cached.entry]) == {history}
        seconds = best({name: partial(_epoch, trainer) for name, trainer in trainers.items()}, 9)
        steps = {name: _epoch(trainer) for name, trainer in trainers.items()}
    step = {name: 1e3 * seconds[name] / steps[name] for name in trainers}
    return {"step_ms": step, "ratio": step["10000"] / step["100"], "reading_seconds": joins}


def _epoch(trainer: Trainer) -> int:
    return len([trainer.train_step(step, 1) for step in trainer.feed.epoch(Position())])
