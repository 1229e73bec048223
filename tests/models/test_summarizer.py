from itertools import pairwise

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.ops.cases import offsets
from vista.config.model import ModelConfig
from vista.models.layers import normalize
from vista.models.runtime import compute_dtype
from vista.models.summarizer import stack
from vista.models.summarizer.stack import StreamState
from vista.models.summarizer.summarizer import Summarizer
from vista.ops import QKV, Jagged, qla

DIM, SEEDS, BLOCK, CHUNK = 16, 3, 4, 24
SIZES = {"dim": DIM, "heads": 2, "seeds": SEEDS, "block": BLOCK, "hidden": 24}
LENGTHS = [0, 1, 3, 4, 5, 0, 61, 24, 9, 0]
QUICK = settings(max_examples=20, deadline=None, derandomize=True, database=None)
every_mode = pytest.mark.parametrize("attention", ["qla", "qla_causal", "softmax"])


@pytest.fixture(scope="module", autouse=True)
def small_chunks():
    """So that short histories straddle chunks, as long ones do."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stack, "CPU_CHUNK", CHUNK * DIM)
        yield


def make(attention, layers=3, outer="silu", checkpoint=False, **changes):
    torch.manual_seed(0)
    changes |= {"attention": attention, "summarizer_layers": layers, "outer_activation": outer}
    return Summarizer(ModelConfig(**SIZES | changes), checkpoint).double()


def histories(lengths, dtype=torch.float64):
    values = torch.randn(sum(lengths), DIM, generator=torch.Generator().manual_seed(1))
    return Jagged(values.to(dtype).requires_grad_(), offsets(lengths))


def users(history):
    return [history.values[start:stop] for start, stop in pairwise(history.offsets.tolist())]


def cuts_of(groups):
    values = torch.tensor([cut for group in groups for cut in group], dtype=torch.int64)
    return Jagged(values, offsets([len(group) for group in groups]))


def gradients(model, history, summary):
    weights = torch.randn(summary.shape, generator=torch.Generator().manual_seed(2))
    return torch.autograd.grad((summary * weights).sum(), [history.values, *model.parameters()])


def naive(model, x):
    """One user's summary, with every row through every layer and the reference attention."""
    stack, events = model.stack, len(x)
    options = {"inner": stack.inner, "outer": stack.outer, "backend": "reference"}
    if model.attention != "qla_causal":
        x = stack.distance(x, torch.arange(events).flip(0))
    x = torch.cat([x, stack.seeds])
    for index, layer in enumerate(stack.layers):
        q, k, v = layer.project(x, layer.query, layer.key, layer.value)
        if model.attention == "softmax":
            scores = torch.einsum("ihd,jhd->hij", q, k) / q.shape[2] ** 0.5
            attended = torch.einsum("hij,jhd->ihd", scores.softmax(2), v)
        elif model.attention == "qla":
            attended, _ = qla(QKV(q, k, v), offsets([len(x)]), **options)
        else:
            # Targets with no values of their own only read.
            source = QKV(q[:events], k[:events], v[:events]), offsets([events])
            target = QKV(q[events:], k[events:], 0 * v[events:]), offsets([SEEDS])
            log_decay = -stack.log_rate[index].exp()
            attended = torch.cat(qla(*source, *target, block=BLOCK, log_decay=log_decay, **options))
        x = layer.finish(x, attended)
    return normalize(x[events:])


@every_mode
@pytest.mark.parametrize("changes", [{}, {"layers": 1}, {"outer": "shifted_elu"}], ids=str)
def test_summaries_and_gradients_match_each_user_computed_naively(attention, changes):
    model, history = make(attention, **changes), histories(LENGTHS)
    actual = model(history)
    expected = torch.stack([naive(model, x) for x in users(history)])
    torch.testing.assert_close(actual, expected)
    torch.testing.assert_close(
        gradients(model, history, actual), gradients(model, history, expected)
    )


def test_layer_is_pre_norm_residual_attention_then_sglu():
    layer = make("qla").stack.layers[0]
    x, attended = torch.randn(2, 5, DIM, dtype=torch.float64)
    middle = x + F.layer_norm(attended, [DIM]) @ layer.out.weight.T
    normed, sglu = F.layer_norm(middle, [DIM]), layer.sglu
    gated = (normed @ sglu.gate.weight.T) * (normed @ sglu.up.weight.T)
    expected = middle + gated @ sglu.down.weight.T
    torch.testing.assert_close(layer.finish(x, attended.view(5, 2, -1)), expected)


@every_mode
@QUICK
@given(lengths=st.lists(st.integers(0, 40), min_size=1, max_size=5))
def test_summary_ignores_other_users(attention, lengths):
    model, history = make(attention, layers=2), histories(lengths)
    alone = [model(Jagged(x, offsets([len(x)]))) for x in users(history)]
    torch.testing.assert_close(model(history), torch.cat(alone))


@QUICK
@given(lengths=st.lists(st.integers(0, 70), min_size=1, max_size=4), data=st.data())
def test_cuts_equal_separate_prefixes(lengths, data):
    model, history = make("qla_causal", layers=2), histories(lengths)
    allowed = [st.sampled_from([*range(0, length, BLOCK), length]) for length in lengths]
    groups = [data.draw(st.lists(cut, max_size=4)) for cut in allowed]
    prefixes = [x[:cut] for x, group in zip(users(history), groups, strict=True) for cut in group]
    separate = Jagged(torch.cat([history.values[:0], *prefixes]), offsets(list(map(len, prefixes))))
    torch.testing.assert_close(model(history, cuts_of(groups)), model(separate))


def test_no_gradient_reaches_events_after_a_cut():
    model, history = make("qla_causal"), histories([40])
    grad = gradients(model, history, model(history, cuts_of([[28]])))[0]
    assert (grad != 0).any(1).tolist() == [True] * 28 + [False] * 12


@every_mode
def test_whole_length_cuts_repeat_and_skip_users(attention):
    model, history = make(attention), histories([5, 2, 7])
    actual = model(history, cuts_of([[5, 5], [], [7]]))
    torch.testing.assert_close(actual, model(history)[[0, 0, 2]])


@every_mode
def test_order_of_events_matters(attention):
    model, history = make(attention), histories([16])
    backwards = Jagged(history.values.flip(0), history.offsets)
    assert (model(history) - model(backwards)).abs().max() > 1e-3


@every_mode
@pytest.mark.parametrize("bfloat16", [False, True])
@pytest.mark.parametrize("lengths", [[], [0], [0, 0, 0]], ids=str)
def test_empty_batches_give_every_weight_a_finite_gradient(attention, lengths, bfloat16):
    model, history = make(attention).float(), histories(lengths, torch.float32)
    with torch.autocast("cpu", torch.bfloat16, enabled=bfloat16):
        summary = model(history)
    assert summary.shape == (len(lengths), SEEDS, DIM)
    assert all(x.isfinite().all() for x in (summary, *gradients(model, history, summary)))


@every_mode
def test_bfloat16_stays_close_to_float32(attention):
    model, history = make(attention).float(), histories([0, 7, 300], torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        low = model(history)
    exact = model(history)
    assert low.dtype == torch.float32
    assert 0 < (low - exact).norm() / exact.norm() < 0.03
    a, b = (torch.cat([g.flatten() for g in gradients(model, history, y)]) for y in (low, exact))
    assert F.cosine_similarity(a, b, dim=0) > 0.99


@every_mode
def test_checkpointing_keeps_less_and_gives_the_same_gradients(attention):
    def run(checkpoint):
        model, history, kept = make(attention, checkpoint=checkpoint), histories(LENGTHS), []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: kept.append(x.numel()) or x, lambda x: x
        ):
            summary = model(history)
        return gradients(model, history, summary), sum(kept)

    (plain, plain_kept), (lean, lean_kept) = run(False), run(True)
    torch.testing.assert_close(lean, plain)
    assert lean_kept < plain_kept / 4


class Reader:
    def __init__(self, length):
        self.history, self.reads = histories([length], torch.float32), []

    def __call__(self, start, stop):
        self.reads.append(range(start, stop))
        return self.history.values[start:stop]


@every_mode
@pytest.mark.parametrize("length", [0, 1, BLOCK, BLOCK + 1, CHUNK, CHUNK + 1, 99])
def test_stream_equals_forward(attention, length):
    model, tokens = make(attention).float(), Reader(length)
    summary, state = model.stream(tokens, length)
    torch.testing.assert_close(summary, model(tokens.history)[0], atol=1e-4, rtol=0)
    assert not summary.requires_grad
    assert (state is not None) == (attention == "qla_causal")
    assert attention == "softmax" or all(len(read) <= CHUNK for read in tokens.reads)


@QUICK
@given(st.lists(st.integers(0, 90), min_size=2, max_size=4).map(sorted))
def test_resuming_equals_recomputing_and_reads_only_what_is_new(lengths):
    model, tokens = make("qla_causal").float(), Reader(90)
    _, state = model.stream(tokens, lengths[0])
    for before, length in pairwise(lengths):
        assert state.events == before // BLOCK * BLOCK
        assert state.values.dtype == torch.float32
        stored, copy = state, state.values.clone()
        tokens.reads.clear()

        summary, state = model.stream(tokens, length, stored)

        assert [i for read in tokens.reads for i in read] == list(range(stored.events, length))
        assert torch.equal(stored.values, copy)
        torch.testing.assert_close(summary, model.stream(tokens, length)[0], atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("attention", "groups"),
    [
        ("qla_causal", [[0], [3]]),
        ("qla_causal", [[-4], []]),
        ("qla_causal", [[8], []]),
        ("qla", [[4], []]),
        ("softmax", [[0], []]),
    ],
)
def test_a_cut_that_the_attention_cannot_make_is_refused(attention, groups):
    with pytest.raises(AssertionError):
        make(attention)(histories([6, 10]), cuts_of(groups))


def test_an_unusable_state_is_refused():
    model, tokens = make("qla_causal").float(), Reader(9)
    _, state = model.stream(tokens, 9)
    with pytest.raises(ValueError, match="within this history of 5"):
        model.stream(tokens, 5, state)
    with pytest.raises(ValueError, match="only fits the model that made it"):
        model.stream(tokens, 9, StreamState(8, state.values[1:]))
    with pytest.raises(AssertionError):
        make("qla").stream(tokens, 9, state)


@pytest.mark.parametrize(
    ("attention", "changes", "message"),
    [
        ("linear", {}, r"attention\s+Input should be 'qla'"),
        ("qla", {"heads": 3}, "must divide dim"),
        ("qla", {"layers": 0}, r"layers\s+Input should be greater than 0"),
        ("qla", {"outer": "relu"}, r"outer_activation\s+Input should be 'silu'"),
        ("qla", {"seeds": 0}, "seeds must be at least 1"),
    ],
)
def test_bad_settings_are_explained(attention, changes, message):
    with pytest.raises(ValueError, match=message):
        make(attention, **changes)


@pytest.mark.parametrize("supported", [False, True])
def test_only_auto_precision_follows_the_processor(monkeypatch, supported):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: supported)
    monkeypatch.setattr(torch.backends.mkldnn, "is_available", lambda: True)
    assert compute_dtype("auto", "cpu") == (torch.bfloat16 if supported else torch.float32)
    assert compute_dtype("float32", "cpu") == torch.float32
    assert compute_dtype("bfloat16", "cpu") == torch.bfloat16
