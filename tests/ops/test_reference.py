import math

import pytest
import torch
import torch.nn.functional as F

from tests.ops.cases import Case, offsets
from vista.ops import QKV, qla
from vista.ops.activations import shifted_elu


def test_linear_case_matches_the_papers_masked_product():
    case = Case([5], [3], inner="identity", outer="identity")
    source, target, log_decay = case.inputs(torch.float64)
    q, k, v = torch.cat([source, target]).permute(1, 2, 0, 3)
    mask = torch.eye(8, dtype=torch.float64)
    mask[:, :5] = 1 / 5

    actual = torch.cat(case.attend(source, target, log_decay, "reference"))

    torch.testing.assert_close(actual, ((q @ k.mT * mask) @ v).transpose(0, 1))


def test_causal_case_matches_a_decayed_block_mask():
    case = Case([8], block=3, outer="identity")
    source, target, log_decay = case.inputs(torch.float64)
    q, k, v = source.permute(1, 2, 0, 3)
    block = torch.arange(8) // 3
    age = block[:, None] - block
    mask = (age >= 0) * (log_decay[:, None, None] * age).exp()
    scores = F.silu(q) @ F.silu(k).mT * mask / mask.sum(-1, keepdim=True)

    actual, _ = case.attend(source, target, log_decay, "reference")

    torch.testing.assert_close(actual, (scores @ v).transpose(0, 1))


def test_outer_activation_applies_to_the_mean():
    rows = QKV(*torch.tensor([[1.0, 2.0], [1.0, 3.0], [-4.0, 2.0]]).view(3, 2, 1, 1))
    out, _ = qla(rows, offsets([2]), inner="identity", outer="silu", backend="reference")
    silu_of_one = 1 / (1 + math.exp(-1))
    assert out.flatten().tolist() == pytest.approx([silu_of_one, 2 * silu_of_one])


def test_shifted_elu_follows_the_paper():
    actual = shifted_elu(torch.tensor([-2.0, 0.0, 1.0, 3.0]))
    assert actual.tolist() == pytest.approx([math.exp(-3), math.exp(-1), 1, 3], rel=1e-5)


@pytest.mark.parametrize("backend", ["reference", "cpu"])
@pytest.mark.parametrize("block", [None, 2])
@pytest.mark.parametrize("activation", ["silu", "shifted_elu", "identity"])
def test_gradients_match_finite_differences(backend, block, activation):
    case = Case([0, 1, 5], [1, 0, 2], block, head_dim=2, inner=activation, outer=activation)
    inputs = [x.requires_grad_() for x in case.inputs(torch.float64)]
    assert torch.autograd.gradcheck(lambda *x: case.attend(*x, backend), inputs)
