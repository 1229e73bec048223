"""Quality when a worker holds a twentieth of the log at a time, as it would of a large one."""

import tempfile
from typing import Any
from unittest.mock import patch

import numpy as np
import pyarrow.parquet as pq

from benchmarks.baselines import last_fifths
from benchmarks.local import fit_locally
from benchmarks.workspaces import prepare_table
from vista.models.runtime import threads
from vista.platform.demo import sample_log
from vista.platform.evaluate.files import evaluate_rows
from vista.platform.train.plan import rounds_of
from vista.progress import QUIET
from vista.store.versioning.workspace import Workspace

_GROUPS, _SEEDS = 20, 3


def twenty_against_one() -> dict[str, Any]:
    """MovieLens: AUC on each user's last fifth, for several seeds."""
    train, test = last_fifths(sample_log(QUIET).drop_columns("title"))
    auc: dict[int, list[float | None]] = {}
    with tempfile.TemporaryDirectory(prefix="vista-benchmark-") as folder, threads(1):
        with patch("vista.platform.prepare.job._FEWEST_BUCKETS", 128):
            dataset = prepare_table(workspace := Workspace.at(folder), train)
        pq.write_table(test, rows := f"{folder}/test.parquet")
        sizes = np.array([bucket.size for bucket in dataset.manifest.buckets])
        for groups in (1, _GROUPS):
            most = next(
                most
                for most in range(len(train) // groups, 2 * len(train), 10)
                if len(rounds_of(sizes, most, 1)) == groups
            )
            for seed in range(_SEEDS):
                config = workspace.config(None, [f"train.seed={seed}"])
                with patch("vista.platform.train.groups.GROUP_SIZE", most):
                    fit_locally(workspace, config)
                metrics = evaluate_rows([rows], workspace, config)
                auc.setdefault(groups, []).append(metrics["label"].auc)
    return {"auc": auc}
