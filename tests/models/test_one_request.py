"""The graphs that ONNX Runtime runs, against the PyTorch model that they come from."""

import numpy as np
import pytest
import torch

from tests.support import tiny_config
from vista.data.histories import Packed
from vista.data.schema import ITEM, Feature, Schema
from vista.data.signals import Signals
from vista.data.signals.base import Span
from vista.models.inputs import DEPTH, GAP, STATISTICS, TOKEN
from vista.models.runtime import Compute
from vista.models.vista import Vista
from vista.platform.inference import Inference
from vista.platform.scoring.compiled import Compiled

FEATURES = tuple(
    Feature(name=kind, kind=kind, owner="context") for kind in ("categorical", "multi", "numeric")
)
PAPER = {"recent": 0, "counted": 0, "direct": False, "factors": False, "head": (8, 4)}


@pytest.mark.parametrize(
    ("positives_only", "settings"),
    [
        (False, {"factors": True, "ranker_layers": 2}),
        (True, {"factors": True, "recent": 70}),
        (True, {"seeds": 0, "factors": False}),
        (False, PAPER | {"ranker_layers": 3}),
        (False, PAPER | {"source": "elsewhere"}),
    ],
)
def test_a_compiled_request_gives_what_pytorch_does(positives_only, settings):
    torch.manual_seed(0)
    rng, config = np.random.default_rng(0), tiny_config(retriever_layers=2, **settings)
    tasks = ("label",) if positives_only else ("a", "b")
    schema = Schema(tasks=tasks, features=FEATURES, positives_only=positives_only)
    span = Span(start=0, end=1) if config.recent else None
    inputs = Signals(schema, config, span).inputs(cached=12 * bool(config.source))
    model = Vista(config, inputs).eval().requires_grad_(False)
    for weight in (*model.parameters(), model.calibration):
        weight.add_(0.1 * torch.randn_like(weight))
    tables = {name: torch.randn(9, config.dim) for name in inputs.tables}
    inference = Inference(model, tables, Compute.on("cpu", "float32", config.dim))
    compiled = Compiled(inference, schema)

    def floats(*shape):
        return rng.normal(size=shape).astype(np.float32)

    contexts = [(-1, 0, [0], np.nan), (0, 20, [3, 0, 20], -7.5), (1e9, 2, [1, 2], 1e6)]
    for events, count, (gap, one, several, number) in zip(
        (0, min(config.recent, 1), config.recent), (1, 40, 3), contexts, strict=True
    ):
        summary = floats(inputs.summary_tokens, inputs.cached or config.dim)
        recent = {TOKEN: floats(events, config.dim), GAP: np.exp(5 * floats(events))}
        recent |= {name: rng.integers(0, 2, events, np.int8) for name in inputs.labels}
        context = {
            GAP: np.float32([gap]),
            DEPTH: np.array([events]),
            "feature:categorical": np.int32([one]),
            "feature:multi": np.int32([several]),
            "feature:numeric": np.float32([number]),
        }
        items = {TOKEN: floats(count, config.dim), STATISTICS: floats(count, inputs.statistics)}
        user = torch.from_numpy(summary[None]), Packed(recent, np.array([0, events]))
        rows = {name: each.repeat(count, 0) for name, each in context.items()} | items
        expected = inference.rank(
            *user, Packed(rows | {ITEM: np.zeros(count)}, np.array([0, count]))
        )
        assert compiled.rank(summary, recent, context, items) == pytest.approx(expected, abs=2e-4)
        query = inference.query(*user, context)
        assert compiled.query(summary, recent, context) == pytest.approx(query, abs=1e-5)
