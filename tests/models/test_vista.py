import os
import subprocess
import sys

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import random_model, tiny_config
from vista.config.model import ModelConfig
from vista.data.columns import last_rows
from vista.legacy.fused import FusedLayer
from vista.models.inputs import Inputs
from vista.models.layers import Layer
from vista.models.memory import Asked
from vista.models.ranker.target_attention import TargetAttention
from vista.models.runtime import compute_dtype
from vista.models.summarizer.reconstruction import Reconstruction
from vista.models.tokens import Rows, Windows
from vista.models.two_stages import Model
from vista.models.vista import Vista
from vista.ops import Jagged

INPUTS = Inputs(
    ("item", "tags"),
    ("click", "like"),
    ("price",),
    ("tab",),
    statistics=2,
    request_statistics=2,
    calendar=True,
)
ROWS = {"item": 30, "tags": 6, "tab": 3}


def rows(count, seed):
    torch.manual_seed(seed)
    return {
        "item": torch.randint(0, 30, (count,)),
        "tags": torch.randint(0, 6, (count, 2)),
        "tab": torch.randint(0, 3, (count,)),
        "price": torch.randn(count).log(),  # Half are missing.
        "click": torch.randint(0, 2, (count,)),
        "like": torch.randint(0, 2, (count,)),
        "gap": torch.rand(count) * 1e4,
        "week": torch.rand(count),
        "statistics": torch.randn(count, 2),
        "depth": torch.randint(0, 99, (count,)),
    }


def packed(parts):
    lengths = torch.tensor([0] + [len(part["item"]) for part in parts])
    return Rows({k: torch.cat([part[k] for part in parts]) for k in parts[0]}, lengths.cumsum(0))


@torch.no_grad()
def scores(model, tables, users):
    """Each user has a history, recent events, one request, and as many candidates as the rest."""
    history, recent, requests, candidates = (packed(parts) for parts in zip(*users, strict=True))
    count = recent.offsets.diff().numpy()
    slots = torch.from_numpy(last_rows(count.cumsum(), count, max(count.max(), 1)))
    memory = model.memory(model.summarize(history, tables), recent.columns, slots, tables)
    items, statistics = (
        each.unflatten(0, (len(users), -1))
        for each in (
            model.tokens.item(candidates.columns, tables),
            candidates.columns["statistics"],
        )
    )
    context, numbers = (
        model.tokens.context(requests.columns, tables),
        requests.columns["statistics"],
    )
    asked = Asked(memory, torch.arange(len(users)), context)
    return model(asked, items, (numbers, statistics), listed=model.config.retrieves)


@pytest.mark.parametrize("ranker", ["softmax", "qla"])
@pytest.mark.parametrize("attention", ["qla", "qla_causal", "softmax"])
@settings(max_examples=12)
@given(
    st.lists(st.tuples(st.integers(0, 20), st.integers(0, 3)), min_size=1, max_size=3),
    st.integers(1, 4),
)
def test_score_ignores_other_candidates_and_other_users(attention, ranker, sizes, width):
    layers = {"summarizer_layers": 2, "ranker_layers": 2, "retriever_layers": 1}
    config = tiny_config(attention=attention, ranker_attention=ranker, **layers)
    model, tables = random_model(config, INPUTS, ROWS)
    users = [
        [rows(n, 4 * u + i) for i, n in enumerate((*each, 1, width))]
        for u, each in enumerate(sizes)
    ]
    together = scores(model, tables, users)
    assert together.isfinite().all()
    alone = [
        scores(model, tables, [(*rest, {k: v[at : at + 1] for k, v in items.items()})])
        for *rest, items in users
        for at in range(width)
    ]
    torch.testing.assert_close(together, torch.cat(alone).view(together.shape), atol=5e-4, rtol=0)


def test_ranker_attention_matches_masked_softmax():
    torch.manual_seed(0)
    reader, tokens = TargetAttention(tiny_config(ranker_layers=2)), torch.randn(8, 16)
    sees, expected = torch.eye(8, dtype=torch.bool), tokens
    sees[:, 1:5] = True  # Token 0 is padding, and the last three are candidates.
    for layer in reader.layers:
        parts = layer.project(expected, layer.query, layer.key, layer.value)
        q, k, v = (each.transpose(0, 1) for each in parts)
        attended = torch.nn.functional.scaled_dot_product_attention(q, k, v, sees)
        expected = layer.finish(expected, attended.transpose(0, 1))
    present = torch.arange(5)[None] > 0
    found = reader(tokens[None, :5], present, torch.tensor([0]), tokens[None, 5:])
    torch.testing.assert_close(found[0], expected[5:])


@pytest.mark.parametrize(
    ("part", "column"),
    [(0, name) for name in ("item", "click", "tags", "gap", "week")]
    + [(1, "item"), (2, "tab"), (2, "week"), (2, "statistics"), (3, "price"), (3, "statistics")],
)
def test_every_input_reaches_the_score(part, column):
    model, tables = random_model(tiny_config(), INPUTS, ROWS)
    user = [rows(12, 0), rows(3, 1), rows(1, 3), rows(8, 2)]
    before = scores(model, tables, [user])
    user[part][column] = rows(len(user[part][column]), 9)[column]
    if column == "tab":
        user[part][column] = (rows(1, 3)[column] + 1) % 3
    assert not torch.allclose(scores(model, tables, [user]), before, atol=1e-4)


def test_ids_newer_than_the_tables_score_as_unknown():
    model, tables = random_model(tiny_config(), INPUTS, ROWS)
    user = [rows(5, 0), rows(2, 1), rows(1, 2), rows(1, 3)]
    newer, unknown = (user[3] | {"item": torch.tensor([row])} for row in (999, 0))
    assert torch.equal(*(scores(model, tables, [[*user[:3], each]]) for each in (newer, unknown)))


def test_reconstruction_learns_from_the_summary_and_leaves_its_targets_alone():
    torch.manual_seed(0)
    decoder = Reconstruction(tiny_config())
    summaries = torch.randn(2, 3, 16, requires_grad=True)
    history = torch.randn(10, 16, requires_grad=True)
    decoder(summaries, history, Windows(*torch.tensor([[1], [5], [3]]))).sum().backward()
    assert summaries.grad.abs().sum((1, 2)).bool().tolist() == [False, True]
    # Event 7 is only a target, and so is read by no earlier position.
    assert history.grad.abs().sum(1).nonzero().flatten().tolist() == [5, 6]


def test_models_and_ops_import_neither_ray_nor_torchrec():
    code = "import sys, vista.models.vista; assert not {'ray', 'torchrec'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.skipif(
    compute_dtype("auto", "cpu") != torch.bfloat16, reason="needs bfloat16 hardware"
)
@pytest.mark.parametrize("count", [0, 1, 300])
def test_a_fused_layer_matches_the_plain_one(count):
    torch.manual_seed(0)
    plain = Layer(32, 4, 48, normalize_attention=count == 1)
    fused, x = FusedLayer(plain), torch.randn(count, 32)

    def run(layer, x):
        q, k, v = layer.project(x, layer.query, layer.key, layer.value)
        return layer.finish(x, q + k * v).float()

    torch.testing.assert_close(run(fused, x.bfloat16()), run(plain, x), atol=0.05, rtol=0.02)


def test_a_model_with_no_summarizer_bounds_the_kernel_cache(monkeypatch):
    monkeypatch.delenv("ONEDNN_PRIMITIVE_CACHE_CAPACITY", raising=False)
    assert Vista(ModelConfig(architecture="din"), INPUTS).summarizer is None
    assert "ONEDNN_PRIMITIVE_CACHE_CAPACITY" in os.environ


@pytest.mark.parametrize(
    ("summaries", "candidates", "wrong"),
    [
        ((8, 32), (3, 32), "summaries"),
        ((1, 8, 16), (3, 32), "summaries"),
        ((1, 8, 32), (3, 16), "candidates.values"),
        ((1, 8, 32), (3,), "candidates.values"),
    ],
)
def test_attend_names_the_argument_of_the_wrong_shape(summaries, candidates, wrong):
    with pytest.raises(ValueError, match=f"{wrong} must be"):
        Model().attend(
            torch.zeros(summaries), Jagged(torch.zeros(candidates), torch.tensor([0, 3]))
        )
