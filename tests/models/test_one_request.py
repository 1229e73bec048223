"""The graphs that ONNX Runtime runs, against the PyTorch model that they come from."""

import numpy as np
import pytest
import torch

from tests.support import tiny_config
from vista.data.columns import concatenate, last_rows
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
from vista.platform.scoring.compiled import Compiled, Session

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
def test_compiled_requests_give_what_pytorch_does(positives_only, settings):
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
    alone = []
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
        given[SUMMARY] = summary[None]
        alone.append(given)
        # The graphs are traced with the first user alone. The others join one by one.
        given, users = concatenate(alone), len(alone)
        counts = np.array([len(each.get(RECENT + GAP, ())) for each in alone])
        given[SLOTS] = last_rows(counts.cumsum(), counts, config.recent)
        given[EXAMPLE] = np.arange(users)
        ranked = {ITEMS: floats(users, count, config.dim)}
        ranked[STATISTICS] = floats(users, count, inputs.statistics)
        ranked[REQUEST_STATISTICS] = floats(users, inputs.request_statistics)
        listed = ranked | {STATISTICS: floats(users, count, inputs.statistics + inputs.pairs)}
        for items, for_list in [
            ({}, True),
            (listed, True),
            *[(ranked, False)] * (not positives_only),
        ]:
            expected = inference.stage_two(given | items, for_list)
            assert compiled(given | items, for_list) == pytest.approx(expected, abs=2e-4)


def test_a_graph_is_fed_rows_and_holds_no_table(monkeypatch):
    config, schema = tiny_config(retriever_layers=1), Schema(tasks=("label",), features=FEATURES)
    inputs = Statistics(schema, config, Objective.of(schema)).inputs()
    model = Vista(config, inputs).eval().requires_grad_(False)
    tables = {name: torch.randn(50_000, config.dim) for name in inputs.tables}
    inference = Inference(model, tables, Compute.on("cpu", "float32", config.dim))
    compiled, sizes = Compiled(inference), []
    monkeypatch.setattr(
        "vista.platform.scoring.compiled.Session",
        lambda graph: sizes.append(len(graph)) or Session(graph),
    )
    recent = {name: np.zeros(2, np.float32) for name in (GAP, WEEK, *inputs.labels)}
    recent[TOKEN] = np.ones((2, config.dim), np.float32)
    context = {name: np.zeros(1, np.float32) for name in inputs.context}
    context |= {"feature:categorical": np.int32([49_999]), "feature:multi": np.int32([[7, 0, 8]])}
    given = {RECENT + name: values for name, values in recent.items()}
    given |= {CONTEXT + name: values for name, values in context.items()}
    given[SUMMARY] = np.ones((1, inputs.summary_tokens, config.dim), np.float32)
    given |= {SLOTS: last_rows(np.array([2]), np.array([2]), config.recent), EXAMPLE: np.array([0])}

    before = compiled(given, True)
    assert sizes[0] < tables["feature:multi"].nbytes / 4
    for name, row in {"feature:categorical": 49_999, "feature:multi": 8}.items():
        tables[name][row] *= -1
        after = compiled(given, True)
        assert after != pytest.approx(before, abs=1e-3)
        before = after
