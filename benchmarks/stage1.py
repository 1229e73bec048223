"""Stage 1 with quasi-linear and with softmax attention, in the production recipe."""

from collections.abc import Callable

import torch

from benchmarks.figures import Result
from benchmarks.timing import best
from vista.config.load import load_config
from vista.config.model import Attention
from vista.models.summarizer.summarizer import Summarizer
from vista.ops import Jagged

MODES: tuple[Attention, ...] = ("qla", "qla_causal", "softmax")
LENGTHS = (1000, 4000, 16_000)


def against_softmax() -> Result:
    """Seconds for a forward and a backward pass over one history, in float32."""
    steps = {f"{mode} {events}": _step(mode, events) for mode in MODES for events in LENGTHS}
    return {"seconds": best(steps, repeats=2)}


def _step(attention: Attention, events: int) -> Callable[[], None]:
    torch.manual_seed(0)
    config = load_config(recipe="production", overrides=[f"model.attention={attention}"]).model
    model = Summarizer(config)
    history = Jagged(torch.randn(events, config.dim, requires_grad=True), torch.tensor([0, events]))

    def step() -> None:
        summary = model(history)
        summary.backward(torch.randn_like(summary))

    return step
