"""One request's stage 2 and query vector, through ONNX Runtime."""

import os

import numpy as np
import torch

from vista.data.columns import Array, Columns
from vista.models.ranker.factors import WINDOWS, Factors, Repooling
from vista.models.stage_two import (
    EXAMPLE,
    ITEMS,
    VECTORS,
    OneRequest,
    SeveralUsers,
    exported,
    to_onnx,
    why_not_exportable,
)
from vista.platform.inference import Inference


def why_not_compiled(inference: Inference) -> str | None:
    if inference.compute.device.type != "cpu" or inference.compute.dtype != torch.float32:
        return "only PyTorch runs it on a GPU or in bfloat16"
    assert not callable(inference.tables)
    return why_not_exportable(inference.model, inference.tables)


class Compiled:
    """Each graph is exported on first use, which takes a fraction of a second."""

    def __init__(self, inference: Inference) -> None:
        self.inference = inference
        self.sessions: dict[tuple[bool, ...], Session] = {}
        """By whether they rank, run the list head, are given vectors, and take several users."""

    def __call__(self, inputs: Columns, listed: bool) -> Array:
        """As `OneRequest` or, given `EXAMPLE`, as `SeveralUsers`."""
        kind = ITEMS in inputs, listed, VECTORS in inputs, EXAMPLE in inputs
        if kind not in self.sessions:
            model, tables = self.inference.model, self.inference.tables
            assert not callable(tables)
            example = {name: torch.from_numpy(np.array(each)) for name, each in inputs.items()}
            module = SeveralUsers if EXAMPLE in inputs else OneRequest
            graph = module(model, tables, list(example), listed)
            self.sessions[kind] = Session(to_onnx(graph, example))
        return self.sessions[kind](inputs)


def compiled_repooling(factors: Factors) -> "Session":
    """It takes the arguments of `Repooling` by name. Its many small steps are slow in PyTorch."""
    shapes = {"events": (1,), "pooled": (factors.tokens, factors.dim), "items": (2, factors.dim)}
    shapes |= {"labels": (2, factors.tasks), "changes": (len(WINDOWS) + 1, 3, 2)}
    axes = {"items": {0: "kinds"}, "labels": {0: "kinds"}, "changes": {1: "changes", 2: "kinds"}}
    example = {name: torch.ones(shape) for name, shape in shapes.items()}
    return Session(exported(Repooling(factors), example, axes, "tokens"))


class Session:
    def __init__(self, graph: bytes) -> None:
        # Unless told before it is imported, ONNX Runtime reports on its use to its makers.
        os.environ["ORT_DISABLE_TELEMETRY"] = "1"
        import onnxruntime

        options = onnxruntime.SessionOptions()
        # A request's matrices are too small to share among threads.
        options.intra_op_num_threads, options.log_severity_level = 1, 3
        self.session = onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
        self.graph = graph
        self.names = [each.name for each in self.session.get_inputs()]

    def __call__(self, inputs: Columns) -> Array:
        outputs: Array = self.session.run(None, {name: inputs[name] for name in self.names})[0]
        return outputs
