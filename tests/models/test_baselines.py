"""Each baseline against its paper's formula, written for one user and one candidate."""

from itertools import accumulate

import pytest
import torch
import torch.nn.functional as F

from vista.config.model import ModelConfig
from vista.models.ranker import baselines
from vista.models.ranker.network import build_reader
from vista.ops import Jagged

DIM, HEADS, RECENT = 8, 2, 20


def din(reader, memory, c):
    total = reader.origin
    for e in memory[1:]:
        hidden = reader.unit(torch.cat([c, e, c - e, c * e]))
        total = total + reader.weigh(reader.activation(hidden)) * e
    return total


def two_tower(reader, memory, c):
    return reader.tower(memory[1:].mean(0) if len(memory) > 1 else memory[0])


def heads(x):
    return x.view(len(x), HEADS, -1).transpose(0, 1)


def sasrec(reader, x, c):
    future = torch.ones(len(x), len(x), dtype=torch.bool).triu(1)
    for block in reader.blocks:
        q, k, v = (heads(linear(block.norm(x))) for linear in (block.query, block.key, block.value))
        weights = (q @ k.mT / (DIM / HEADS) ** 0.5).masked_fill(future, -torch.inf).softmax(-1)
        x = x + (weights @ v).transpose(0, 1).flatten(1)
        x = x + block.feed_forward(x)
    return x[-1]


def transducer(reader, memory, c):
    x = torch.cat([memory, c[None]])
    distance = (torch.arange(len(x))[:, None] - torch.arange(len(x))).abs()
    for layer in reader.layers:
        weight = torch.cat([layer.gate_query.weight, layer.key_value.weight])
        u, q, k, v = F.silu(F.layer_norm(x, [DIM]) @ weight.T).chunk(4, 1)
        weights = F.silu(heads(q) @ heads(k).mT + layer.bias[distance]).tril()
        attended = (weights @ heads(v)).transpose(0, 1).flatten(1)
        x = x + layer.out(F.layer_norm(attended, [DIM]) * u)
    return x[-1]


FORMULAS = {"din": din, "two_tower": two_tower, "sasrec": sasrec, "hstu": transducer}


def make(name):
    torch.manual_seed(0)
    config = ModelConfig(
        architecture=name, dim=DIM, heads=HEADS, hidden=12, recent=RECENT, ranker_layers=2
    )
    return build_reader(config).eval()


def batch(events, candidates, dtype=torch.float32):
    offsets = torch.tensor([0, *accumulate(count + 1 for count in events)])
    tokens = torch.randn(int(offsets[-1]), DIM, dtype=dtype).index_fill(0, offsets[:-1], 0)
    items = torch.randn(sum(candidates), DIM, dtype=dtype)
    return (
        Jagged(tokens.requires_grad_(), offsets),
        Jagged(items.requires_grad_(), torch.tensor([0, *accumulate(candidates)])),
    )


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize(
    ("events", "counts"),
    [([20, 0, 3, 9, 17, 1, 12], [2, 3, 0, 7, 1, 1, 2]), ([4, 6], [45, 30]), ([5, 5], [2, 2])],
    ids=["ragged", "many candidates", "even"],
)
def test_outputs_and_gradients_match_the_formula(name, events, counts, monkeypatch):
    monkeypatch.setattr(baselines, "BLOCK", 8)
    monkeypatch.setattr("vista.models.ranker.baselines._PAIRS", 100)
    reader = make(name).double()
    memory, candidates = batch(events, counts, torch.float64)
    users = zip(
        memory.values.split(memory.lengths.tolist()), candidates.values.split(counts), strict=True
    )
    expected = torch.stack([FORMULAS[name](reader, m, c) for m, items in users for c in items])
    actual = reader(memory, candidates)
    torch.testing.assert_close(actual, expected)

    def gradients(out):
        leaves = [memory.values, candidates.values, *reader.parameters()]
        tokens, *rest = torch.autograd.grad(out.sin().sum(), leaves, materialize_grads=True)
        # The token of zeros is a constant.
        return tokens.index_fill(0, memory.offsets[:-1], 0), rest

    torch.testing.assert_close(gradients(actual), gradients(expected))


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize(("events", "counts"), [([], []), ([3, 18], [0, 0])])
def test_an_empty_batch_gives_every_weight_a_gradient_of_zero(name, events, counts):
    # Distributed training waits for every weight's gradient from every worker.
    reader = make(name).train()
    out = reader(*batch(events, counts))
    assert out.shape == (0, DIM)
    out.sum().backward()
    assert not any(weight.grad.any() for weight in reader.parameters())


@pytest.mark.parametrize("name", FORMULAS)
def test_bfloat16_stays_close_to_float32(name, monkeypatch):
    monkeypatch.setattr(baselines, "BLOCK", 8)
    reader, inputs = make(name), batch([20, 2, 0], [40, 2, 1])
    with torch.inference_mode():
        expected = reader(*inputs)
        with torch.autocast("cpu", torch.bfloat16):
            actual = reader(*inputs)
    assert (actual - expected).norm() < 0.03 * expected.norm()
