"""One request's stage 2 and query vector, through ONNX Runtime."""

from functools import cached_property

import numpy as np
import torch

from vista.data.catalog import blank
from vista.data.columns import Array, Columns
from vista.data.schema import Schema
from vista.legacy.inference import Inference
from vista.legacy.one_request import OneRequest, why_not_exportable
from vista.legacy.signals import Signals
from vista.models.inputs import DEPTH, GAP, STATISTICS, TOKEN
from vista.models.stage_two import CONTEXT, ITEMS, RECENT, SUMMARY, to_onnx
from vista.platform.scoring.compiled import ContextTables, Session


def why_not_compiled(inference: Inference, signals: Signals) -> str | None:
    if signals.kept_events and not signals.state:
        return "it reads raw events, as one from release 0.1.0 does. Train again with `vista train`"
    if inference.compute.device.type != "cpu" or inference.compute.dtype != torch.float32:
        return "only PyTorch runs it on a GPU or in bfloat16"
    return why_not_exportable(inference.model)


class Compiled:
    """Each graph is exported on first use, which takes a fraction of a second."""

    def __init__(self, inference: Inference, schema: Schema) -> None:
        self.inference, self.schema, model = inference, schema, inference.model
        self._recent = (TOKEN, *model.inputs.labels, GAP) if model.config.recent else ()
        self._context = model.inputs.context
        assert not callable(inference.tables)
        self.context = ContextTables(inference.tables, model.inputs.context_ids)
        self.scale = float(model.calibration[1, 0])
        """The first task's, which a term that is added to its outputs takes too."""

    def query(self, summary: Array, recent: Columns, context: Columns) -> Array:
        """`[1, dim]`. `context` has one row."""
        return self._retriever(self.context.looked_up(self._inputs(summary, recent, context)))

    def rank(self, summary: Array, recent: Columns, context: Columns, items: Columns) -> Array:
        """Raw outputs `[candidates, tasks]`, from the items' tokens and statistics."""
        own = {ITEMS: items[TOKEN], STATISTICS: items[STATISTICS]}
        return self._ranker(self.context.looked_up(self._inputs(summary, recent, context)) | own)

    def graph(self, *, ranks: bool, with_tables: bool = False) -> bytes:
        model, schema = self.inference.model, self.schema
        dim, inputs, rows = model.config.dim, model.inputs, min(model.config.recent, 2)
        summary = np.zeros((inputs.summary_tokens, inputs.cached or dim), np.float32)
        recent = {TOKEN: np.zeros((rows, dim), np.float32), GAP: np.zeros(rows, np.float32)}
        context: Columns = {GAP: np.zeros(1, np.float32), DEPTH: np.zeros(1, np.int64)}
        example = self._inputs(
            summary,
            recent | schema.constant_labels(0, rows),
            context | blank(schema.features_of("context", "user"), 1),
        )
        if ranks:
            example[ITEMS] = np.zeros((3, dim), np.float32)
            example[STATISTICS] = np.zeros((3, inputs.statistics), np.float32)
        assert not callable(self.inference.tables)
        example = example if with_tables else self.context.looked_up(example)
        tensors = {name: torch.from_numpy(values) for name, values in example.items()}
        return to_onnx(OneRequest(model, self.inference.tables, list(tensors)), tensors)

    def _inputs(self, summary: Array, recent: Columns, context: Columns) -> Columns:
        inputs = {RECENT + name: recent[name] for name in self._recent}
        return (
            inputs | {CONTEXT + name: context[name] for name in self._context} | {SUMMARY: summary}
        )

    @cached_property
    def _ranker(self) -> "Session":
        return Session(self.graph(ranks=True))

    @cached_property
    def _retriever(self) -> "Session":
        return Session(self.graph(ranks=False))
