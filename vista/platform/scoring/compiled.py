"""Requests' stage 2 and query vectors, through ONNX Runtime."""

import os

import numpy as np
import torch

from vista.data.columns import Array, Columns
from vista.models.inputs import EMBEDDED
from vista.models.ranker.factors import WINDOWS, Factors, Repooling
from vista.models.stage_two import (
    CONTEXT,
    EXAMPLE,
    ITEMS,
    SLOTS,
    VECTORS,
    StageTwo,
    exported,
    to_onnx,
    why_not_exportable,
)
from vista.models.tokens import Tables
from vista.platform.inference import Inference


def why_not_compiled(inference: Inference) -> str | None:
    if inference.compute.device.type != "cpu" or inference.compute.dtype != torch.float32:
        return "only PyTorch runs it on a GPU or in bfloat16"
    return why_not_exportable(inference.model.config)


class Compiled:
    """Runs stage 2 in ONNX Runtime. Each graph is exported on first use."""

    def __init__(self, inference: Inference) -> None:
        assert not callable(inference.tables)
        self.model, self.tables = inference.model, inference.tables
        self.context = ContextTables(self.tables, self.model.inputs.context_ids)
        self._sessions: dict[tuple[bool, ...], Session] = {}
        """By whether they rank, run the list head, and are given vectors."""
        self._examples: dict[tuple[bool, ...], Columns] = {}

    def __call__(self, inputs: Columns, listed: bool) -> Array:
        """As `stage_two`, for one request of each user, with `model.recent` slots each."""
        kind = ITEMS in inputs, listed, VECTORS in inputs
        if kind not in self._sessions:
            self._examples[kind] = example = {name: np.array(v) for name, v in inputs.items()}
            self._sessions[kind] = Session(self._graph(self.context.looked_up(example), listed))
        return self._sessions[kind](self.context.looked_up(inputs))

    def with_tables(self, listed: bool) -> bytes:
        """The ranker's graph for `vista export`: for one user, with the context's tables inside.

        The ranker must have run once, since that call's inputs are traced.
        """
        first = self._examples[True, listed, False].items()
        # Columns are packed. The other inputs lose their axis of users.
        own = {n: v if "/" in n else v[0] for n, v in first if n not in (SLOTS, EXAMPLE)}
        return self._graph(own, listed)

    def _graph(self, inputs: Columns, listed: bool) -> bytes:
        example = {name: torch.from_numpy(each) for name, each in inputs.items()}
        return to_onnx(StageTwo(self.model, self.tables, list(example), listed), example)


class ContextTables:
    """Looks up context and user features outside the graph, so their tables stay memory-mapped."""

    def __init__(self, tables: Tables, names: tuple[str, ...]) -> None:
        self.tables = {CONTEXT + name: tables[name].numpy() for name in names}

    def looked_up(self, inputs: Columns) -> Columns:
        """The inputs, with `EMBEDDED` in place of the ids."""
        if not self.tables:
            return inputs
        rows = [_lookup(table, inputs[name]) for name, table in self.tables.items()]
        others = {name: each for name, each in inputs.items() if name not in self.tables}
        return others | {CONTEXT + EMBEDDED: sum(rows[1:], rows[0])}


def _lookup(table: Array, ids: Array) -> Array:
    """The model's embedding lookup in NumPy, which is quicker for one request."""
    ids = ids * (ids < len(table))
    if ids.ndim == 1:
        return table[ids]
    known = (ids > 0).astype(np.float32)
    known[:, 0] += ~ids.any(1)
    return np.asarray((known[:, None] @ table[ids])[:, 0] / known.sum(1, keepdims=True))


def compiled_repooling(factors: Factors) -> "Session":
    """Export `Repooling`, whose many small steps are slow in PyTorch. Inputs go by name."""
    shapes = {"events": (1,), "pooled": (factors.tokens, factors.dim), "items": (2, factors.dim)}
    shapes |= {"labels": (2, factors.tasks), "changes": (len(WINDOWS) + 1, 3, 2)}
    axes = {"items": {0: "kinds"}, "labels": {0: "kinds"}, "changes": {1: "changes", 2: "kinds"}}
    example = {name: torch.ones(shape) for name, shape in shapes.items()}
    return Session(exported(Repooling(factors), example, axes, "tokens"))


class Session:
    """One ONNX graph, run on one thread."""

    def __init__(self, graph: bytes) -> None:
        # Unless told before it is imported, ONNX Runtime reports on its use to its makers.
        os.environ["ORT_DISABLE_TELEMETRY"] = "1"
        import onnxruntime

        options = onnxruntime.SessionOptions()
        # A request's matrices are too small to share among threads.
        options.intra_op_num_threads, options.log_severity_level = 1, 3
        self.session = onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
        self.names = [each.name for each in self.session.get_inputs()]

    def __call__(self, inputs: Columns) -> Array:
        outputs: Array = self.session.run(None, {name: inputs[name] for name in self.names})[0]
        return outputs
