"""FuxiCTR's DIN, trained by FuxiCTR's loop. This file only makes its batches and picks settings."""

from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from benchmarks.figures import Result
from benchmarks.quality.metrics import score_metrics
from benchmarks.quality.peers.log import (
    CATEGORY,
    CONTEXT,
    ITEM,
    LABELS,
    STEP,
    USER,
    Earlier,
    Log,
    held_out,
)
from benchmarks.quality.runs import Benchmark
from vista.data.columns import Columns, take
from vista.errors import VistaError
from vista.models.runtime import tune_host_memory

_BATCH, _MOST_EPOCHS, _PENALTIES = 512, 10, (0.005, 0.05)
_RESPONSE = "response"
"""The label of an event in the history. It is padding for the row's own item."""


class Batches:
    """Rows as FuxiCTR's LongCTR loader gives them. Ids start at 1, as 0 is padding."""

    def __init__(self, log: Log, rows: Columns, length: int, shuffle: bool = False) -> None:
        self.log, self.rows, self.length, self.shuffle = log, rows, length, shuffle
        self.earlier = Earlier(log.events[USER], log.events[STEP], rows[USER], rows[STEP])

    def __len__(self) -> int:
        return -(-len(self.rows[USER]) // _BATCH)

    def __iter__(self) -> Iterator[tuple[dict[str, Tensor], dict[str, Tensor], Tensor]]:
        """Each row's own columns, the items of its history and then its own, and their mask."""
        events, size = self.log.events, len(self.rows[USER])
        order = torch.randperm(size).numpy() if self.shuffle else np.arange(size)
        for index in np.array_split(order, len(self)):
            rows = take(self.rows, index)
            places = self.earlier.stop[index, None] + np.arange(-self.length, 0)
            mask = places >= self.earlier.start[index, None]
            history = take(events, self.earlier.order[places.clip(0)])
            own = {name: rows[name] + 1 for name in (USER, CONTEXT) if name in rows}
            items = {
                name: np.column_stack([(history[name] + 1) * mask, rows[name] + 1])
                for name in (ITEM, CATEGORY)
                if name in rows
            }
            if not self.log.positives_only:
                items[_RESPONSE] = np.pad((history[LABELS][..., 0] + 1) * mask, [(0, 0), (0, 1)])
            if LABELS in rows:
                own[LABELS] = rows[LABELS][:, 0]
            yield (
                {name: torch.from_numpy(values) for name, values in own.items()},
                {name: torch.from_numpy(values.ravel()) for name, values in items.items()},
                torch.from_numpy(mask),
            )


def tune_and_score(benchmark: Benchmark) -> Result:
    """The first task's scores. Validation picks the penalty, and the epochs at each rate."""
    fuxictr()
    torch.set_flush_denormal(True)  # The penalty drives unused embeddings there, which is slow.
    tune_host_memory()
    log, amazon = Log.read(benchmark), benchmark.name.startswith("amazon")
    rows, length = log.labelled(np.random.default_rng(0)), 20 if amazon else 50
    fit = Batches(log, take(rows, ~held_out(rows)), length, shuffle=True)
    validation = Batches(log, take(rows, held_out(rows)), length)
    with TemporaryDirectory() as folder:
        tried = []
        for penalty in _PENALTIES:
            model, epochs = _model(log, not amazon, penalty, folder, early_stop_patience=1), []
            for _ in range(2):
                model.fit(fit, _MOST_EPOCHS, validation)  # Ends with its best epoch's weights.
                epochs.append(model._epoch_index + 1 - model._stopping_steps)
                model.lr_decay()
            tried.append((float(model._best_metric), penalty, epochs))
        auc, penalty, epochs = max(tried)

        model = _model(
            log, not amazon, penalty, folder, early_stop_patience=np.inf, save_best_only=False
        )
        # The loop must validate on something. Nothing now depends on the answer.
        unused = Batches(log, take(rows, np.arange(0, len(rows[USER]), 101)), length)
        for count in epochs:
            model.fit(Batches(log, rows, length, shuffle=True), count, unused)
            model.lr_decay()
    scores = pa.table({f"score_{log.tasks[0]}": model.predict(Batches(log, log.test, length))})
    settings = {"penalty": penalty, "epochs at 1e-3 and 1e-4": epochs}
    tasks = score_metrics(benchmark.read("test"), scores)
    return {"tasks": tasks, "settings": settings, "validation": auc}


def _model(log: Log, user_embedding: bool, penalty: float, folder: str, **loop: Any) -> Any:
    din, feature_map = fuxictr()
    sizes = {name: len(ids) for name, ids in log.ids.items()}
    columns = feature_map("benchmark", folder)
    columns.labels, columns.default_emb_dim = [LABELS], 32
    for name, size in (sizes if log.positives_only else sizes | {_RESPONSE: 2}).items():
        columns.features[name] = {
            "type": "meta" if name == USER and not user_embedding else "categorical",
            "source": "user" if name in (USER, CONTEXT) else "item",
            "embedding_dim": 8 if name == _RESPONSE else 32,
            "vocab_size": size + 1,
            "padding_idx": 0,
        }
    torch.manual_seed(0)
    model = din(
        columns,
        embedding_dim=32,
        dnn_hidden_units=[512, 128, 64],
        embedding_regularizer=penalty,
        optimizer="adam",
        learning_rate=1e-3,
        reduce_lr_on_plateau=False,
        loss="binary_crossentropy",
        metrics=["AUC"],
        model_root=folder,
        verbose=0,
        **loop,
    )
    Path(model.model_dir).mkdir(exist_ok=True)
    return model


def fuxictr() -> tuple[Any, Any]:
    """Its classes `DIN` and `FeatureMap`."""
    try:
        models, features = map(import_module, ("model_zoo.LongCTR.DIN", "fuxictr.features"))
    except ModuleNotFoundError as error:
        raise VistaError(
            f"DIN needs FuxiCTR, which VISTA does not depend on ({error}). "
            "`make benchmark` installs it apart, in build/fuxictr, and puts that on PYTHONPATH."
        ) from error
    return models.DIN, features.FeatureMap
