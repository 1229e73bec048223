"""The Triton kernels against the reference. `test_triton.py` runs this in a process of its own."""

import math
import shutil
from itertools import islice
from pathlib import Path

import pytest
import torch

from benchmarks.gpu_attention import against_sdpa
from benchmarks.local import local_trainer
from tests.ops.cases import Case, offsets
from vista.config.load import load_config
from vista.config.model import ModelConfig
from vista.models.summarizer.summarizer import Summarizer
from vista.ops import QKV, Jagged, qla, triton_ops
from vista.ops.segments import Segments
from vista.platform.inference import Inference, with_vectors
from vista.store.models.manifests import Position
from vista.store.versioning.workspace import Workspace

GPU = torch.cuda.is_available()
DEVICE = "cuda" if GPU else "cpu"


@pytest.fixture(autouse=True)
def poison_fresh_buffers(monkeypatch):
    """Any cell that a kernel fails to write then shows up as NaN."""
    for name in ("_empty_states", "_empty_rows"):
        empty = getattr(triton_ops, name)
        monkeypatch.setattr(triton_ops, name, lambda *x, empty=empty: empty(*x).fill_(math.nan))


@pytest.mark.parametrize("block", [None, 16])
@pytest.mark.parametrize("lengths", [[], [0], [1], [15, 0, 16, 17], [31, 32, 33]])
def test_awkward_lengths_without_targets(lengths, block):
    Case(lengths, block=block, heads=1, head_dim=16).check("triton", torch.float32, DEVICE)


@pytest.mark.parametrize("block", [None, 4])
@pytest.mark.parametrize(
    ("inner", "outer"), [("silu", "shifted_elu"), ("shifted_elu", "identity"), ("identity", "silu")]
)
def test_targets_and_activations(inner, outer, block):
    Case([0, 1, 6], [2, 0, 3], block, inner=inner, outer=outer).check(
        "triton", torch.float32, DEVICE
    )


@pytest.mark.parametrize("block", [None, 600])
def test_long_histories_are_split_across_programs(block):
    Case([511, 512, 1025], block=block, heads=1).check("triton", torch.float16, DEVICE)


@pytest.mark.parametrize("head_dim", [32, 64, 80, 128])
def test_head_sizes(head_dim):
    Case([63, 65], heads=1, head_dim=head_dim).check("triton", torch.float16, DEVICE)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
@pytest.mark.parametrize(("heads", "head_dim"), [(4, 8), (2, 16)])
def test_default_head_sizes(heads, head_dim, dtype):
    """At 8, a strip is wider than a head, and must not reach into the next one."""
    Case([17, 3], block=16, heads=heads, head_dim=head_dim).check("triton", dtype, DEVICE)


@pytest.mark.skipif(not GPU, reason="The interpreter cannot multiply bfloat16.")
@pytest.mark.parametrize("block", [None, 128])
def test_bfloat16(block):
    Case([0, 129, 3000], [1, 2, 3], block, head_dim=64).check("triton", torch.bfloat16, DEVICE)


def test_heads_first_inputs():
    rows = QKV(*torch.randn(3, 2, 9, 16, device=DEVICE).transpose(1, 2))
    args = rows, offsets([4, 5], DEVICE)
    torch.testing.assert_close(qla(*args, backend="triton"), qla(*args, backend="reference"))


@pytest.mark.skipif(GPU, reason="Needs a sparse file to stand in for 5 GB of rows.")
def test_addresses_beyond_32_bits(tmp_path):
    stride, path = 2**28, tmp_path / "sparse"
    memory = torch.from_file(str(path), shared=True, size=10 * stride, dtype=torch.float16)
    path.unlink()
    spread = memory.as_strided((10, 3, 1, 16), (stride, 16, 16, 1))
    args = QKV(*spread.copy_(torch.randn(10, 3, 1, 16)).unbind(1)), offsets([10])
    torch.testing.assert_close(
        qla(*args, backend="triton"), qla(*args, backend="reference"), atol=4e-3, rtol=4e-3
    )


def test_no_kernel_argument_depends_on_length(monkeypatch):
    seen = []

    def record(*args, **kwargs):
        seen[-1].add(repr([x for x in (*args, *kwargs.items()) if not torch.is_tensor(x)]))

    for kernel in (triton_ops.write_kernel, triton_ops.read_kernel):
        monkeypatch.setattr(kernel, "pre_run_hooks", [record])
    for lengths in ([2], [16, 21]):
        seen.append(set())
        case = Case(lengths, block=16, heads=1)
        case.results(case.inputs(torch.float32, DEVICE), "triton")
    assert seen[0]
    assert seen[0] == seen[1]


@pytest.mark.parametrize("block", [None, 4])
def test_compiled_graph_matches_reference(block):
    compiled = torch.compile(qla, backend="inductor" if GPU else "aot_eager", fullgraph=True)
    Case([0, 9], [1, 2], block).check("triton", torch.float32, DEVICE, op=compiled)


def test_operators_are_registered_correctly():
    a, b = (torch.randn(5, 2, 4, device=DEVICE, requires_grad=True) for _ in range(2))
    states = torch.randn(2, 2, 4, 4, device=DEVICE, requires_grad=True)
    checks = ("test_schema", "test_autograd_registration", "test_faketensor")
    for op, second in ((triton_ops.write, b), (triton_ops.read, states)):
        torch.library.opcheck(op, (a, second, offsets([2, 3], DEVICE), "silu"), test_utils=checks)


@pytest.mark.parametrize("attention", ["qla", "qla_causal"])
def test_summarizer_on_the_kernels_matches_the_cpu_path(attention, monkeypatch):
    torch.manual_seed(0)
    sizes = {"dim": 16, "heads": 2, "summarizer_layers": 2, "seeds": 3, "block": 4, "hidden": 16}
    model = Summarizer(ModelConfig(attention=attention, **sizes))
    x, weights = torch.randn(11, 16), torch.randn(3, 3, 16)

    def run(device):
        history = Jagged(x.to(device), offsets([0, 9, 2], device))
        model.to(device)
        # Any tensor that the model makes without naming a device then fails to mix.
        with torch.device("meta"):
            summary = model(history)
            streamed, _ = model.stream(lambda start, stop: history.values[start:stop], 9)
        grads = torch.autograd.grad(summary, list(model.parameters()), weights.to(device))
        return [found.cpu() for found in (summary, streamed, *grads)]

    expected = run("cpu")
    monkeypatch.setitem(Segments.__init__.__kwdefaults__, "backend", "triton")
    # Plan as a GPU does, from a bound on the number of blocks.
    monkeypatch.setattr("vista.ops.jagged._can_count", lambda _: False)
    torch.testing.assert_close(run(DEVICE), expected, atol=1e-3, rtol=1e-3)


@pytest.mark.skipif(GPU, reason="The local trainer keeps its tensors on the CPU.")
@pytest.mark.parametrize("log", ["ws", "positives"])
def test_the_default_model_trains_and_summarizes_as_on_the_cpu(log, tmp_path, monkeypatch):
    """With labels and without, which have different defaults. Only the data is the release's."""
    shutil.copytree(Path(__file__).parents[1] / "released/0.2.0" / log, tmp_path / "ws")
    launches = []
    for kernel in (triton_ops.write_kernel, triton_ops.read_kernel):
        monkeypatch.setattr(kernel, "pre_run_hooks", [lambda *_, **k: launches.append(k["DIM"])])

    def run():
        with local_trainer(Workspace.at(tmp_path / "ws"), load_config()) as trainer:
            (step,), own = islice(trainer.feed.epoch(Position()), 1), trainer.weights
            trainer._learn(step, 1)
            found = {"losses": own.losses.clone()}
            weights = own.model.named_parameters()
            found |= {name: each.grad.clone() for name, each in weights if each.grad is not None}
            model, data = own.model.eval(), trainer.dataset

            def fetch(ids):
                return with_vectors(model, own.fetch(ids), data.catalog, ids)

            inference = Inference(model, fetch, own.compute)
            return found | {"summaries": inference.summarize(data.read([0]).events)[0]}

    expected = run()
    assert not launches
    monkeypatch.setitem(Segments.__init__.__kwdefaults__, "backend", "triton")
    monkeypatch.setattr("vista.ops.jagged._can_count", lambda _: False)
    found = run()
    assert set(launches) == {16}
    for name, want in expected.items():
        assert (found[name] - want).norm() <= 1e-4 * want.norm() + 1e-8, name


def test_float64_is_refused():
    with pytest.raises(ValueError, match="no float64"):
        Case([3]).check("triton", torch.float64, DEVICE)


def test_gpu_benchmark_runs():
    rows = against_sdpa(lengths=[130], head_dim=16, events=260, device=DEVICE)["rows"]
    assert [row["causal"] for row in rows] == [False, True]
    assert all(row["relative_error"] < 0.02 for row in rows)
