import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.ops.cases import Case, offsets
from vista.ops import QKV, qla

ACTIVATIONS = st.sampled_from(["silu", "shifted_elu", "identity"])
QUICK = settings(max_examples=40, deadline=None, derandomize=True, database=None)


@st.composite
def cases(draw, min_users=0):
    sources = draw(st.lists(st.integers(0, 70), min_size=min_users, max_size=5))
    return Case(
        sources,
        [draw(st.integers(0, 3)) for _ in sources],
        block=draw(st.none() | st.integers(1, 20)),
        heads=draw(st.integers(1, 3)),
        head_dim=draw(st.integers(1, 5)),
        inner=draw(ACTIVATIONS),
        outer=draw(ACTIVATIONS),
    )


@pytest.mark.parametrize("block", [None, 16])
@pytest.mark.parametrize("targets", [False, True])
@pytest.mark.parametrize(
    "lengths", [[], [0], [0, 0], [1], [15, 0, 16, 17, 1], [63, 64, 65], [255, 256, 257, 513]]
)
def test_cpu_matches_reference_at_awkward_lengths(lengths, targets, block):
    Case(lengths, [2] * len(lengths) if targets else None, block).check("cpu", torch.float64)


@pytest.mark.parametrize(("lengths", "block"), [([700, 3, 290], 1), ([299, 300, 601], 300)])
def test_cpu_matches_reference_with_very_many_or_very_long_blocks(lengths, block):
    Case(lengths, [1, 1, 1], block).check("cpu", torch.float64)


@pytest.mark.parametrize("block", [None, 16])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_cpu_matches_reference_in_lower_precision(dtype, block):
    Case([0, 1, 40, 900], [1, 2, 0, 3], block, head_dim=16).check("cpu", dtype)


@QUICK
@given(cases())
def test_cpu_matches_reference_on_any_batch(case):
    case.check("cpu", torch.float64)


@QUICK
@given(cases(min_users=2))
def test_outputs_ignore_other_users_and_other_targets(case):
    source, target, log_decay = case.inputs(torch.float64)
    before = case.attend(source, target, log_decay, "cpu")
    rows, kept = case.sources[0], min(case.targets[0], 1)
    source[rows:], target[kept:] = 7, -7

    after = case.attend(source, target, log_decay, "cpu")

    torch.testing.assert_close(after[0][:rows], before[0][:rows])
    torch.testing.assert_close(after[1][:kept], before[1][:kept])


def test_a_row_sees_its_whole_block_and_no_later_one():
    case = Case([12], block=4)
    source, target, log_decay = case.inputs(torch.float64)
    before, _ = case.attend(source, target, log_decay, "cpu")
    source[7] += 1
    after, _ = case.attend(source, target, log_decay, "cpu")
    assert (after != before).flatten(1).any(1).tolist() == [False] * 4 + [True] * 8


def test_without_decay_targets_see_what_full_attention_shows_them():
    source, target, _ = Case([37], [2]).inputs(torch.float64)
    args = QKV(*source.unbind(1)), offsets([37]), QKV(*target.unbind(1)), offsets([2])
    torch.testing.assert_close(qla(*args, block=4)[1], qla(*args)[1])


def test_strong_decay_over_many_blocks_leaves_each_block_alone():
    rows = QKV(*Case([4000]).inputs(torch.float32)[0].unbind(1))
    log_decay = torch.full((2,), -200.0, requires_grad=True)
    out, _ = qla(rows, offsets([4000]), block=2, log_decay=log_decay)
    out.sum().backward()
    torch.testing.assert_close(out, qla(rows, offsets([2] * 2000))[0])
    assert log_decay.grad.isfinite().all()


def test_autocast_does_not_lower_the_precision_of_float32_inputs():
    with torch.autocast("cpu", torch.bfloat16):
        out, _ = Case([40], block=4).attend(*Case([40]).inputs(torch.float32), "cpu")
    expected, _ = Case([40], block=4).attend(*Case([40]).inputs(torch.float32), "reference")
    torch.testing.assert_close(out, expected)


def test_compiled_cpu_path_matches_reference():
    compiled = torch.compile(qla, backend="aot_eager", fullgraph=True)
    Case([0, 9, 20], [1, 0, 2], block=4).check("cpu", torch.float32, op=compiled)


ROWS = QKV(*torch.zeros(3, 4, 2, 8))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"source_offsets": torch.tensor([0, 3])}, "end at the number of rows, 4"),
        ({"source_offsets": torch.tensor([1, 4])}, "start at 0"),
        ({"source_offsets": torch.tensor([0, 5, 4])}, "never decrease"),
        ({"source_offsets": torch.tensor([0, 4], dtype=torch.int32)}, "must be int64"),
        ({"source_offsets": torch.tensor([0, 4], device="meta")}, "is on meta"),
        ({"source": ROWS._replace(k=ROWS.k[:3])}, "share one shape"),
        ({"source": ROWS._replace(v=ROWS.v.double())}, "one floating-point dtype"),
        ({"target": ROWS}, "together"),
        ({"target": ROWS, "target_offsets": offsets([1, 3])}, "target_offsets has 2"),
        ({"target": QKV(*torch.zeros(3, 4, 1, 8)), "target_offsets": offsets([4])}, "source has"),
        ({"inner": "relu"}, "inner must be one of"),
        ({"backend": "cuda"}, "backend must be one of"),
        ({"backend": "triton"}, "needs tensors on a GPU"),
        ({"block": 0}, "at least 1"),
        ({"log_decay": torch.zeros(2)}, "pass block"),
        ({"block": 2, "log_decay": torch.zeros(3)}, "one value per head"),
        ({"block": 2, "log_decay": torch.ones(2)}, "at most 0"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        qla(**{"source": ROWS, "source_offsets": offsets([4]), **arguments})
