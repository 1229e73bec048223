"""The two Triton kernels. Each one's gradients are made of the same two; see `triton_ops`.

A program handles one tile of rows, one head and one strip of columns. No argument depends on a
length, so nothing recompiles for one, and addresses inherit 64 bits from the offsets.
"""

# Triton reads annotations as part of a kernel's signature, so only constants have them.
# mypy: allow-untyped-defs, allow-incomplete-defs

import triton
import triton.language as tl


@triton.jit
def _activate(x, ACTIVATION: tl.constexpr):
    if ACTIVATION == "silu":
        wide = x.to(tl.float32)
        x = (wide * tl.sigmoid(wide)).to(x.dtype)
    elif ACTIVATION == "shifted_elu":
        wide = x.to(tl.float32)
        x = tl.where(wide >= 1, wide, tl.exp(tl.minimum(wide - 1, 0))).to(x.dtype)
    return x


@triton.jit
def _slope(x, ACTIVATION: tl.constexpr):
    x = x.to(tl.float32)
    if ACTIVATION == "silu":
        gate = tl.sigmoid(x)
        slope = gate * (1 + x * (1 - gate))
    else:
        tl.static_assert(ACTIVATION == "shifted_elu")
        slope = tl.exp(tl.minimum(x - 1, 0))
    return slope


@triton.jit
def write_kernel(
    a,
    b,
    states,
    offsets,
    a_stride,
    b_stride,
    ACTIVATION: tl.constexpr,
    DIM: tl.constexpr,
    STRIP: tl.constexpr,
    ROWS: tl.constexpr,
    PRECISION: tl.constexpr,
):
    """`states[head, tile] = φ(a)ᵀ b` over the tile's rows."""
    tile, head = tl.program_id(0).to(tl.int64), tl.program_id(1).to(tl.int64)
    strips = tl.cdiv(DIM, STRIP)
    i = tl.program_id(2) // strips * STRIP + tl.arange(0, STRIP)
    j = tl.program_id(2) % strips * STRIP + tl.arange(0, STRIP)
    start, stop = tl.load(offsets + tile), tl.load(offsets + tile + 1)

    total = tl.zeros((STRIP, STRIP), tl.float32)
    for first in range(start, stop, ROWS):
        row = (first + tl.arange(0, ROWS).to(tl.int64))[:, None]
        left = tl.load(a + row * a_stride + head * DIM + i, (row < stop) & (i < DIM), other=0)
        # φ(0) need not be 0, but the zeros on this side cancel it.
        right = tl.load(b + row * b_stride + head * DIM + j, (row < stop) & (j < DIM), other=0)
        left = tl.trans(_activate(left, ACTIVATION))
        total = tl.dot(left, right, total, input_precision=PRECISION)

    states += (head * tl.num_programs(0) + tile) * DIM * DIM
    tl.store(states + i[:, None] * DIM + j, total, (i[:, None] < DIM) & (j < DIM))


@triton.jit
def read_kernel(
    a,
    states,
    at,
    out,
    offsets,
    a_stride,
    at_stride,
    ACTIVATION: tl.constexpr,
    SLOPE: tl.constexpr,
    TRANSPOSE: tl.constexpr,
    DIM: tl.constexpr,
    STRIP: tl.constexpr,
    ROWS: tl.constexpr,
    PRECISION: tl.constexpr,
):
    """`out = φ(a) states[head, tile]`, times the slope of the activation `SLOPE` at `at`."""
    tile, head = tl.program_id(0).to(tl.int64), tl.program_id(1).to(tl.int64)
    j = tl.program_id(2) * STRIP + tl.arange(0, STRIP)
    start, stop = tl.load(offsets + tile), tl.load(offsets + tile + 1)
    states += (head * tl.num_programs(0) + tile) * DIM * DIM

    for first in range(start, stop, ROWS):
        row = (first + tl.arange(0, ROWS).to(tl.int64))[:, None]
        total = tl.zeros((ROWS, STRIP), tl.float32)
        for strip in tl.static_range(0, DIM, STRIP):
            i = strip + tl.arange(0, STRIP)
            left = tl.load(a + row * a_stride + head * DIM + i, (row < stop) & (i < DIM), other=0)
            cell = j * DIM + i[:, None] if TRANSPOSE else i[:, None] * DIM + j
            state = tl.load(states + cell, (i[:, None] < DIM) & (j < DIM), other=0)
            total = tl.dot(_activate(left, ACTIVATION), state, total, input_precision=PRECISION)
        inside = (row < stop) & (j < DIM)
        if SLOPE != "identity":
            total *= _slope(tl.load(at + row * at_stride + head * DIM + j, inside, other=0), SLOPE)
        tl.store(out + (row * tl.num_programs(1) + head) * DIM + j, total, inside)
