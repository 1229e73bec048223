"""Stage 2 on named inputs. PyTorch runs it for files, and ONNX Runtime for requests."""

import io
import threading
import warnings
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from vista.config.model import ModelConfig
from vista.models.inputs import GAP, STATISTICS
from vista.models.memory import Asked
from vista.models.tokens import Tables
from vista.models.vista import Vista

SUMMARY, SLOTS, EXAMPLE, ITEMS = "summary", "slots", "example", "items"
REQUEST_STATISTICS, VECTORS = "request_statistics", "vectors"
RECENT, CONTEXT = "recent/", "context/"
"""The prefixes of the inputs that are columns."""

_exporting = threading.Lock()
"""PyTorch's exporter keeps global state."""


def stage_two(model: Vista, tables: Tables, given: Mapping[str, Tensor], listed: bool) -> Tensor:
    """Run as much of stage 2 as the `given` inputs allow.

    Without `ITEMS`, it returns the retriever's `VECTORS`. With `ITEMS`, it returns
    `Vista.evidence`. With `STATISTICS` too, it returns the outputs of `Vista.forward`.
    """
    recent, context = (
        {name.removeprefix(prefix): each for name, each in given.items() if name.startswith(prefix)}
        for prefix in (RECENT, CONTEXT)
    )
    memory = model.memory(given[SUMMARY], recent, given[SLOTS], tables)
    asked = Asked(memory, given[EXAMPLE], model.tokens.context(context, tables), given.get(VECTORS))
    if ITEMS not in given:
        return model.vectors(asked)
    if STATISTICS not in given:
        return model.evidence(asked, given[ITEMS], listed)
    return model.forward(
        asked, given[ITEMS], (given[REQUEST_STATISTICS], given[STATISTICS]), listed
    )


class StageTwo(nn.Module):
    """`stage_two` as a module to export, with positional inputs in the order of `names`.

    It takes one request for each user. Without `EXAMPLE`, as in `vista export`, the inputs are one
    user's and have no batch axis.
    """

    def __init__(self, model: Vista, tables: Tables, names: list[str], listed: bool) -> None:
        super().__init__()
        self.model, self.tables, self.names, self.listed = model, tables, names, listed

    def forward(self, *values: Tensor) -> Tensor:
        given, window = dict(zip(self.names, values, strict=True)), self.model.config.recent
        if EXAMPLE in given:
            return stage_two(self.model, self.tables, given, self.listed)
        events = given[RECENT + GAP].shape[0] if window else 0
        given[SLOTS] = (torch.arange(1 - window, 1) + events).clamp(min=0)
        for name in given.keys() & {SUMMARY, SLOTS, VECTORS, ITEMS, STATISTICS, REQUEST_STATISTICS}:
            given[name] = given[name][None]
        given[EXAMPLE] = torch.zeros(1, dtype=torch.int64)
        return stage_two(self.model, self.tables, given, self.listed)[0]


def why_not_exportable(config: ModelConfig) -> str | None:
    if config.architecture != "vista" or config.ranker_attention != "softmax":
        return "it needs model.architecture=vista and model.ranker_attention=softmax"
    return None


def to_onnx(graph: nn.Module, example: Mapping[str, Tensor]) -> bytes:
    """Export the ranker if `example` has `ITEMS`, and else the retriever.

    The graph gets a copy of any embedding table that it reads.
    """
    axes = {name: {0: "recent"} for name in example if name.startswith(RECENT)}
    several = int(EXAMPLE in example)
    axes |= {name: {several: "candidates"} for name in example if name in (ITEMS, STATISTICS)}
    ids = {n: v for n, v in example.items() if CONTEXT in n and not v.is_floating_point()}
    axes |= {name: {1: f"{name} values"} for name, values in ids.items() if values.ndim == 2}
    for name in (name for name in example if several and not name.startswith(RECENT)):
        axes[name] = axes.get(name, {}) | {0: "users"}
    return exported(graph, example, axes, "outputs" if ITEMS in example else "query")


def exported(
    graph: nn.Module, example: Mapping[str, Tensor], axes: dict[str, dict[int, str]], output: str
) -> bytes:
    """Trace `graph` on `example` into ONNX. `axes` names each input's dynamic axes."""
    out = io.BytesIO()
    # The newer exporter is far slower, and a server exports each model that it loads.
    with _exporting, warnings.catch_warnings(action="ignore"), torch.no_grad():
        torch.onnx.export(
            graph.eval(),
            tuple(example.values()),
            out,  # type: ignore[arg-type]
            input_names=list(example),
            output_names=[output],
            dynamic_axes=axes,
            opset_version=18,
            dynamo=False,
        )
    return out.getvalue()
