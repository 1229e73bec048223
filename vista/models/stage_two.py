"""Stage 2 on named inputs. PyTorch runs it on batches, and ONNX Runtime on one request."""

import io
import threading
import warnings
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from vista.models.inputs import GAP, STATISTICS
from vista.models.memory import Asked
from vista.models.tokens import Tables
from vista.models.vista import Vista

SUMMARY, SLOTS, EXAMPLE, ITEMS = "summary", "slots", "example", "items"
REQUEST_STATISTICS, VECTORS = "request_statistics", "vectors"
RECENT, CONTEXT = "recent/", "context/"
"""The prefixes of the inputs that are columns."""

_LARGEST_TABLES = 1 << 29
_exporting = threading.Lock()
"""PyTorch's exporter keeps global state."""


def stage_two(model: Vista, tables: Tables, given: Mapping[str, Tensor], listed: bool) -> Tensor:
    """The `VECTORS`. Given `ITEMS` too, the evidence; and given statistics, the outputs."""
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


class OneRequest(nn.Module):
    """Takes one user's inputs, which have no axis of users or of requests."""

    def __init__(self, model: Vista, tables: Tables, names: list[str], listed: bool) -> None:
        super().__init__()
        self.model, self.tables, self.names, self.listed = model, tables, names, listed

    def forward(self, *values: Tensor) -> Tensor:
        given, window = dict(zip(self.names, values, strict=True)), self.model.config.recent
        events = given[RECENT + GAP].shape[0] if window else 0
        given[SLOTS] = (torch.arange(1 - window, 1) + events).clamp(min=0)
        for name in given.keys() & {SUMMARY, SLOTS, VECTORS, ITEMS, STATISTICS, REQUEST_STATISTICS}:
            given[name] = given[name][None]
        given[EXAMPLE] = torch.zeros(1, dtype=torch.int64)
        return stage_two(self.model, self.tables, given, self.listed)[0]


class SeveralUsers(nn.Module):
    """Takes the inputs of `stage_two`, for one request of each user."""

    def __init__(self, model: Vista, tables: Tables, names: list[str], listed: bool) -> None:
        super().__init__()
        self.model, self.tables, self.names, self.listed = model, tables, names, listed

    def forward(self, *values: Tensor) -> Tensor:
        given = dict(zip(self.names, values, strict=True))
        return stage_two(self.model, self.tables, given, self.listed)


def why_not_exportable(model: Vista, tables: Tables) -> str | None:
    config = model.config
    if sum(tables[name].nbytes for name in model.inputs.context_ids) > _LARGEST_TABLES:
        return "its context and user features' tables take over 512 MiB"
    if config.architecture != "vista" or config.ranker_attention != "softmax":
        return "it needs model.architecture=vista and model.ranker_attention=softmax"
    return None


def to_onnx(graph: nn.Module, example: Mapping[str, Tensor]) -> bytes:
    """The ranker if `example` has `ITEMS`, and else the retriever, with the context's tables."""
    axes = {name: {0: "recent"} for name in example if name.startswith(RECENT)}
    axes |= {name: {0: "candidates"} for name in example if name in (ITEMS, STATISTICS)}
    axes |= {n: {1: f"{n} values"} for n, v in example.items() if CONTEXT in n and v.ndim == 2}
    if EXAMPLE in example:
        for name in (name for name in example if not name.startswith(RECENT)):
            axes[name] = axes.get(name, {}) | {0: "users"}
        axes[ITEMS][1], axes[STATISTICS][1], axes[SLOTS][1] = "candidates", "candidates", "slots"
    return exported(graph, example, axes, "outputs" if ITEMS in example else "query")


def exported(
    graph: nn.Module, example: Mapping[str, Tensor], axes: dict[str, dict[int, str]], output: str
) -> bytes:
    """`axes` names those of each input whose lengths vary."""
    out = io.BytesIO()
    # The newer exporter takes ten seconds and more, and a server exports each model that it loads.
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
