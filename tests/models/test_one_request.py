"""The graphs that ONNX Runtime runs, against the PyTorch model that they come from."""

import numpy as np
import pytest
import torch

from tests.support import tiny_config
from vista.data.columns import last_rows
from vista.data.objective import Objective
from vista.data.schema import Feature, Schema
from vista.features.statistics import Statistics
from vista.models.inputs import DEPTH, GAP, STATISTICS, TOKEN, WEEK
from vista.models.runtime import Compute
from vista.models.stage_two import (
    CONTEXT,
    EXAMPLE,
    ITEMS,
    RECENT,
    REQUEST_STATISTICS,
    SLOTS,
    SUMMARY,
)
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
        (True, {"factors": True, "recent": 70, "ranker_layers": 0}),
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
    inputs = Statistics(schema, config, Objective.of(schema)).inputs(12 * bool(config.source))
    model = Vista(config, inputs).eval().requires_grad_(False)
    for weight in (*model.parameters(), model.calibration):
        weight.add_(0.1 * torch.randn_like(weight))
    tables = {name: torch.randn(9, config.dim) for name in inputs.tables}
    inference = Inference(model, tables, Compute.on("cpu", "float32", config.dim))
    compiled = Compiled(inference)

    def floats(*shape):
        return rng.normal(size=shape).astype(np.float32)

    contexts = [(-1, 0, [0], np.nan), (0, 20, [3, 0, 20], -7.5), (1e9, 2, [1, 2], 1e6)]
    for events, count, (gap, one, several, number) in zip(
        (0, min(config.recent, 1), config.recent), (1, 40, 3), contexts, strict=True
    ):
        summary = floats(inputs.summary_tokens, inputs.cached or config.dim)
        recent = {TOKEN: floats(events, config.dim), GAP: np.exp(5 * floats(events))}
        recent[WEEK] = floats(events) % 1
        recent |= {name: rng.integers(0, 2, events, np.int8) for name in inputs.labels}
        context = {
            GAP: np.float32([gap]),
            WEEK: floats(1) % 1,
            DEPTH: np.array([events]),
            "feature:categorical": np.int32([one]),
            "feature:multi": np.int32([several]),
            "feature:numeric": np.float32([number]),
        }
        given = {RECENT + name: values for name, values in recent.items() if config.recent}
        given |= {CONTEXT + name: values for name, values in context.items()}
        ranked = {ITEMS: floats(count, config.dim), STATISTICS: floats(count, inputs.statistics)}
        ranked[REQUEST_STATISTICS] = floats(inputs.request_statistics)
        slots = last_rows(
            np.array([events]), np.array([events]), min(max(events, 1), config.recent)
        )
        listed = ranked | {STATISTICS: floats(count, inputs.statistics + inputs.pairs)}
        for items, for_list in [
            ({}, True),
            (listed, True),
            *[(ranked, False)] * (not positives_only),
        ]:
            own = {SUMMARY: summary} | items
            batch = {name: values[None] for name, values in own.items()}
            batch |= {SLOTS: slots, EXAMPLE: np.zeros(1, np.int64)}
            (expected,) = inference.stage_two(given | batch, for_list)
            assert compiled(given | own, for_list) == pytest.approx(expected, abs=2e-4)
