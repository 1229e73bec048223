"""Stage 1 on one CPU thread with the production recipe, each figure beside its baseline.

Times are CPU seconds, so other load on the machine matters little.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from benchmarks.timing import best
from vista.config.load import load_config
from vista.config.model import Attention
from vista.models.layers import normalize
from vista.models.runtime import compute_dtype
from vista.models.summarizer.summarizer import Summarizer
from vista.ops import Jagged
from vista.ops.activations import ACTIVATIONS

MODEL = load_config(recipe="production").model
EVENTS = 16_000
MODES: tuple[Attention, ...] = ("qla", "qla_causal")
# Mean 2,000, longest 16,000.
SKEWED = [16_000, 6_000, 3_500, 2_000, 1_400, 1_000, 700, 450, 300, 220, 160, 110, 80, 50, 20, 10]


def production(attention: Attention) -> Summarizer:
    torch.manual_seed(0)
    return Summarizer(MODEL.model_copy(update={"attention": attention}))


def against_softmax() -> dict[str, Any]:
    """Forward and backward, against the same layers with PyTorch's fused softmax attention."""
    dtype, history = compute_dtype("auto", "cpu"), _histories([EVENTS])
    history.values.requires_grad_()

    def step(attention: Attention) -> Callable[[], None]:
        model = production(attention)

        def run() -> None:
            with _autocast(dtype):
                summary = model(history)
            summary.backward(torch.randn_like(summary))

        return run

    seconds = best({mode: step(mode) for mode in (*MODES, "softmax")}, repeats=2)
    return {
        "events": EVENTS,
        "dtype": _name(dtype),
        "seconds": seconds,
        "speedup": {mode: seconds["softmax"] / seconds[mode] for mode in MODES},
    }


def against_matmul() -> dict[str, Any]:
    """Useful FLOP/s of the forward pass, as a share of one large matrix multiply's."""
    dtype, history, side = compute_dtype("auto", "cpu"), _histories([EVENTS]), 4096
    a, b = torch.randn(2, side, side).to(dtype)
    runs: dict[str, Callable[[], object]] = {
        mode: _inference(production(mode), history, dtype) for mode in MODES
    }
    seconds = best({**runs, "matmul": lambda: a @ b}, repeats=5)
    flops = {"matmul": 2 * side**3} | {mode: useful_flops(mode, EVENTS) for mode in MODES}
    rate = {name: flops[name] / seconds[name] / 1e9 for name in seconds}
    return {
        "events": EVENTS,
        "dtype": _name(dtype),
        "seconds": seconds,
        "gflops": rate,
        "share": {mode: rate[mode] / rate["matmul"] for mode in MODES},
    }


def against_padding() -> dict[str, Any]:
    """Forward on skewed lengths, against the paper's formulas on a padded float32 batch.

    `speedup_float32` leaves lower precision out, and shows what packing alone is worth.
    """
    dtype, history, full = compute_dtype("auto", "cpu"), _histories(SKEWED), production("qla")
    results: dict[str, Tensor] = {}
    runs: dict[str, Callable[[], object]] = {
        "padded": lambda: results.update(padded=padded_reference(full, history))
    }
    for mode in MODES:
        runs[mode] = _inference(production(mode), history, dtype)
        runs[f"{mode}_float32"] = _inference(production(mode), history, torch.float32)
    seconds = best(runs, repeats=2)
    error = _inference(full, history, dtype)() - results["padded"]
    return {
        "lengths": SKEWED,
        "dtype": _name(dtype),
        "seconds": seconds,
        "speedup": {mode: seconds["padded"] / seconds[mode] for mode in MODES},
        "speedup_float32": {mode: seconds["padded"] / seconds[f"{mode}_float32"] for mode in MODES},
        "relative_error": float(error.norm() / results["padded"].norm()),
    }


def useful_flops(attention: Attention, events: int) -> int:
    """The matrix multiplies that a summary needs: no norms, gates, scan or skipped outputs."""
    dim, layers = MODEL.dim, MODEL.summarizer_layers
    state = 2 * dim * (dim // MODEL.heads)
    write = 2 * 2 * dim * dim + state
    read = 2 * 2 * dim * dim + state + 3 * 2 * dim * MODEL.hidden
    seed = read + (write if attention == "qla" else 0)
    return events * (layers * write + (layers - 1) * read) + MODEL.seeds * layers * seed


@torch.no_grad()
def padded_reference(model: Summarizer, history: Jagged) -> Tensor:
    """A "qla" summarizer on `[users, seeds + longest, dim]`. It too skips unused outputs."""
    stack: Any = model.stack
    phi, psi = ACTIVATIONS[stack.inner], ACTIVATIONS[stack.outer]
    lengths, seeds = history.lengths, len(stack.seeds)
    x = pad_sequence(list(history.values.split(lengths.tolist())), batch_first=True)
    distance = lengths[:, None] - 1 - torch.arange(-seeds, x.shape[1])
    x = stack.distance(x, distance[:, seeds:].contiguous())
    x = torch.cat([stack.seeds.expand(len(x), -1, -1), x], 1)
    real = (distance >= 0)[:, :, None, None]
    for layer in stack.layers:
        if layer is stack.layers[-1]:
            k, v = layer.project(x, layer.key, layer.value)
            x = x[:, :seeds]
            (q,) = layer.project(x, layer.query)
        else:
            q, k, v = layer.project(x, layer.query, layer.key, layer.value)
        sums = torch.einsum("unhk,unhv->uhkv", phi(k), v * real)
        state = psi(sums / (lengths + seeds).view(-1, 1, 1, 1))
        x = layer.finish(x, torch.einsum("unhk,uhkv->unhv", phi(q), state))
    return normalize(x)


def _histories(lengths: list[int]) -> Jagged:
    values = torch.randn(sum(lengths), MODEL.dim, generator=torch.Generator().manual_seed(0))
    return Jagged(values, torch.tensor([0, *lengths]).cumsum(0))


def _inference(model: Summarizer, history: Jagged, dtype: torch.dtype) -> Callable[[], Tensor]:
    def run() -> Tensor:
        with torch.no_grad(), _autocast(dtype):
            return model(history)

    return run


def _autocast(dtype: torch.dtype) -> torch.autocast:
    return torch.autocast("cpu", dtype, enabled=dtype != torch.float32)


def _name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")
