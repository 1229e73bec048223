"""The public QLA function: checks its arguments and composes a back end's primitives."""

import torch
from torch import Tensor

from vista.ops.activations import ACTIVATIONS, check_activations
from vista.ops.causal import block_at, running_means
from vista.ops.jagged import QKV, check_offsets, split
from vista.ops.reference import reference_qla
from vista.ops.segments import Segments

BACKENDS = ("auto", "reference", "cpu", "triton")


def qla(
    source: QKV,
    source_offsets: Tensor,
    target: QKV | None = None,
    target_offsets: Tensor | None = None,
    *,
    inner: str = "silu",
    outer: str = "silu",
    block: int | None = None,
    log_decay: Tensor | None = None,
    backend: str = "auto",
) -> tuple[Tensor, Tensor]:
    """Quasi-linear attention over a jagged batch of users.

    With `φ` the inner activation, `ψ` the outer one and `N` the user's own source length::

        state = ψ(φ(K[S])ᵀ V[S] / N)
        O[S]  = φ(Q[S]) state
        O[T]  = φ(Q[T]) state + Δ(φ(Q[T]), φ(K[T])) V[T]

    A target row sees its user's source rows and itself, never another target.

    Args:
        source: History rows, each tensor `[rows, heads, head_dim]`.
        source_offsets: int64 `[users + 1]`.
        target: Candidate rows of the same users.
        target_offsets: int64 `[users + 1]`, given together with `target`.
        inner: "silu", "shifted_elu" or "identity".
        outer: Likewise.
        block: Makes attention block-causal. A source row sees its own block of this many rows
            and all earlier ones; targets see every block.
        log_decay: `[heads]`, at most 0. With `block`, each new block multiplies the sum so far,
            and the count `N`, by `exp(log_decay)`.
        backend: "reference", "cpu", "triton", or "auto" for Triton on a GPU and "cpu" otherwise.

    Returns:
        Source and target outputs, shaped like their queries and of the same dtype. Without
        targets the second has no rows.
    """
    check_activations(inner, outer)
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {', '.join(BACKENDS)}; got {backend!r}.")
    if (target is None) != (target_offsets is None):
        raise ValueError("Pass target and target_offsets together, or neither.")
    _check_rows("source", source, source_offsets, source.q)
    if target is None or target_offsets is None:
        target, target_offsets = QKV(*(x[:0] for x in source)), torch.zeros_like(source_offsets)
    else:
        _check_rows("target", target, target_offsets, source.q)
    if target_offsets.shape != source_offsets.shape:
        raise ValueError(
            f"source_offsets has {len(source_offsets) - 1} users, "
            f"but target_offsets has {len(target_offsets) - 1}."
        )
    rows, heads, _ = source.q.shape
    _check_causal(block, log_decay, source.q)
    if log_decay is None:
        log_decay = torch.zeros(heads, device=source.q.device)

    with torch.autocast(source.q.device.type, enabled=False):
        if backend == "reference":
            return reference_qla(
                source,
                source_offsets,
                target,
                target_offsets,
                inner=inner,
                outer=outer,
                block=block,
                log_decay=log_decay,
            )
        phi, psi = ACTIVATIONS[inner], ACTIVATIONS[outer]
        lengths = source_offsets.diff()
        if block is None:
            segments = Segments(source_offsets, rows, heads, backend=backend)
            sums = segments.write(source.k, source.v, inner)
            final = states = psi(sums / lengths.clamp(min=1)[:, None, None])
        else:
            blocks = split(source_offsets, rows, block)
            segments = Segments(blocks.offsets, rows, heads, longest=block, backend=backend)
            sums = segments.write(source.k, source.v, inner)
            means, _ = running_means(sums, blocks.offsets.diff(), blocks.position, log_decay)
            states = psi(means)
            users = torch.arange(lengths.shape[0], device=lengths.device)
            final = states.index_select(1, block_at(blocks, block, users, lengths))
        source_out = segments.read(source.q, states, inner)
        if target.q.shape[0] == 0:
            return source_out, target.q.clone()
        candidates = Segments(target_offsets, target.q.shape[0], heads, backend=backend)
        own = (phi(target.q) * phi(target.k)).sum(-1, keepdim=True) * target.v
        return source_out, candidates.read(target.q, final, inner) + own


def _check_rows(name: str, rows: QKV, offsets: Tensor, like: Tensor) -> None:
    if rows.q.ndim != 3 or not rows.q.shape == rows.k.shape == rows.v.shape:
        raise ValueError(
            f"{name} q, k and v must share one shape, [rows, heads, head_dim]; "
            f"got {[list(x.shape) for x in rows]}."
        )
    if rows.q.shape[1:] != like.shape[1:]:
        raise ValueError(
            f"{name} has [heads, head_dim] {list(rows.q.shape[1:])}, "
            f"but source has {list(like.shape[1:])}."
        )
    if not like.is_floating_point() or any(
        x.dtype != like.dtype or x.device != like.device for x in rows
    ):
        raise ValueError(
            f"Every q, k and v must have one floating-point dtype and one device; source q is "
            f"{like.dtype} on {like.device}, {name} is {[(x.dtype, str(x.device)) for x in rows]}."
        )
    check_offsets(f"{name}_offsets", offsets, rows.q)


def _check_causal(block: int | None, log_decay: Tensor | None, like: Tensor) -> None:
    if block is not None and block < 1:
        raise ValueError(f"block must be at least 1, got {block}.")
    if log_decay is None:
        return
    if block is None:
        raise ValueError("log_decay applies per block: pass block too.")
    if log_decay.shape != like.shape[1:2] or log_decay.device != like.device:
        raise ValueError(
            f"log_decay must be [{like.shape[1]}] on {like.device}, one value per head; "
            f"got {list(log_decay.shape)} on {log_decay.device}."
        )
    if not torch.compiler.is_compiling() and not ((log_decay <= 0) & log_decay.isfinite()).all():
        raise ValueError(f"log_decay must be finite and at most 0; got {log_decay.tolist()}.")
