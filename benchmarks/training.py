"""Training rows per CPU second at 1,000 events of history, against torch-rechub's DIN."""

import time
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch_rechub.basic.features import SequenceFeature, SparseFeature
from torch_rechub.models.ranking import DIN

from benchmarks.local import local_trainer
from benchmarks.workspaces import ITEMS, workspace_of
from vista.models.runtime import threads
from vista.store.models.manifests import Position

_HISTORY, _DIN_ROWS = 1000, 768


def against_din() -> dict[str, Any]:
    """Histories of 2,000 events, so that the average row has 1,000 before it.

    VISTA's time covers planning and assembling its batches. DIN's batches are ready-made, and it
    gets the best of several batch sizes.
    """
    with workspace_of([2 * _HISTORY] * 100, "default", "train.holdout=0.001") as workspace:
        config = workspace.config()
        with threads(1), local_trainer(workspace, config) as trainer:
            for step in islice(trainer.feed.epoch(Position()), 20):
                trainer.train_step(step, 1)
            start, rows = time.process_time(), 0
            for step in trainer.feed.epoch(Position(epoch=1)):
                trainer.train_step(step, 1)
                rows += step.rows
            ours = rows / (time.process_time() - start)
            din = {batch: _din(config.model.dim, batch) for batch in (8, 32, 128)}
    return {"rows_per_cpu_second": {"vista": ours, "din": din}, "speedup": ours / max(din.values())}


def _din(dim: int, batch: int) -> float:
    sizes = {"item": ITEMS, "category": 12}
    targets = [SparseFeature(name, size, dim) for name, size in sizes.items()]
    history = [
        SequenceFeature(f"past_{name}", size, dim, pooling="concat", shared_with=name)
        for name, size in sizes.items()
    ]
    model = DIN(targets, history, targets, {"dims": [128]}, {"dims": [36]})
    optimizer = torch.optim.Adam(model.parameters(), fused=True)
    inputs = {name: torch.randint(size, (batch,)) for name, size in sizes.items()}
    inputs |= {
        f"past_{name}": torch.randint(size, (batch, _HISTORY)) for name, size in sizes.items()
    }
    labels = torch.randint(2, (batch,)).float()
    seconds = []
    for _ in range(_DIN_ROWS // batch + 1):
        start = time.process_time()
        optimizer.zero_grad()
        torch.nn.functional.binary_cross_entropy(model(inputs), labels).backward()
        optimizer.step()
        seconds.append(time.process_time() - start)
    return batch / float(np.median(seconds[1:]))
