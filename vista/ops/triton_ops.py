"""The Triton kernels as differentiable PyTorch operators that `torch.compile` can trace."""

from typing import Any

import torch
import triton
from torch import Tensor

from vista.ops.triton_kernels import read_kernel, write_kernel

_INTERPRETED: bool = triton.knobs.runtime.interpret


class TritonTiles:
    """One program for each tile and head. The kernels mask a tile's end, and copy nothing."""

    def __init__(self, offsets: Tensor) -> None:
        if not offsets.is_cuda and not _INTERPRETED:
            raise ValueError(
                f'The "triton" back end needs tensors on a GPU, got {offsets.device}. '
                'Use backend="cpu", or set TRITON_INTERPRET=1 to debug the kernels.'
            )
        self.offsets = offsets.contiguous()

    def write(self, k: Tensor, v: Tensor, activation: str) -> Tensor:
        if k.dtype == torch.float64:
            raise ValueError('The "triton" back end has no float64. Use backend="reference".')
        return write(k, v, self.offsets, activation)

    def read(self, q: Tensor, states: Tensor, activation: str) -> Tensor:
        return read(q, states, self.offsets, activation)


def launch_settings(head_dim: int, dtype: torch.dtype, amd: bool) -> dict[str, Any]:
    """Tile shapes that fit in registers; `benchmarks/kernels.py` checks that they do."""
    wide = dtype == torch.float32
    return {
        "DIM": head_dim,
        "STRIP": min(max(triton.next_power_of_2(head_dim), 16), 32 if wide else 64),
        "ROWS": 32 if wide else 64,
        # Three TF32 products keep float32's accuracy on NVIDIA's tensor cores.
        "PRECISION": "tf32x3" if wide and not amd else "ieee",
        "num_warps": 4,
        "num_stages": 2,
    }


@torch.library.custom_op("vista::qla_write", mutates_args=())
def write(a: Tensor, b: Tensor, offsets: Tensor, activation: str) -> Tensor:
    """Each tile's `φ(a)ᵀb`, as float32 `[heads, tiles, head_dim, head_dim]`."""
    a, b = _dense_rows(a), _dense_rows(b)
    states = _empty_states(a, b, offsets, activation)
    settings, strips = _settings(a)
    if states.numel():
        with torch.cuda.device_of(a):
            write_kernel[states.shape[1], states.shape[0], strips * strips](
                a, b, states, offsets, a.stride(0), b.stride(0), activation, **settings
            )
    return states


@torch.library.custom_op("vista::qla_read", mutates_args=())
def read(a: Tensor, states: Tensor, offsets: Tensor, activation: str) -> Tensor:
    """Each row's `φ(a)` times its tile's state."""
    return _launch_read(a, states, offsets, activation, None)


@torch.library.custom_op("vista::qla_read_back", mutates_args=())
def read_back(a: Tensor, states: Tensor, offsets: Tensor, activation: str, at: Tensor) -> Tensor:
    """Each row's `a` times its tile's transposed state, times `φ'(at)`."""
    return _launch_read(a, states, offsets, activation, at)


def _launch_read(
    a: Tensor, states: Tensor, offsets: Tensor, activation: str, at: Tensor | None
) -> Tensor:
    """`read_back` if it is given `at`, and else `read`."""
    back = at is not None
    a, at, out = _dense_rows(a), _dense_rows(a if at is None else at), _empty_rows(a)
    settings, strips = _settings(a)
    if out.numel():
        with torch.cuda.device_of(a):
            read_kernel[states.shape[1], states.shape[0], strips](
                *(a, states.contiguous(), at, out, offsets, a.stride(0), at.stride(0)),
                ACTIVATION="identity" if back else activation,
                SLOPE=activation if back else "identity",
                TRANSPOSE=back,
                **settings,
            )
    return out


def _settings(a: Tensor) -> tuple[dict[str, Any], int]:
    settings = launch_settings(a.shape[2], a.dtype, amd=torch.version.hip is not None)
    return settings, triton.cdiv(a.shape[2], settings["STRIP"])


def _dense_rows(x: Tensor) -> Tensor:
    """Rows may lie apart, as slices of one fused projection do, but each must be in one piece."""
    return x if x[:1].is_contiguous() else x.contiguous()


@write.register_fake
def _empty_states(a: Tensor, b: Tensor, offsets: Tensor, activation: str) -> Tensor:
    _, heads, head_dim = a.shape
    return a.new_empty(heads, offsets.shape[0] - 1, head_dim, head_dim, dtype=torch.float32)


@read.register_fake
@read_back.register_fake
def _empty_rows(a: Tensor, *_: object) -> Tensor:
    return a.new_empty(a.shape)


def _save(ctx: Any, inputs: tuple[Tensor, Tensor, Tensor, str], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:3])
    ctx.activation = inputs[3]


def _write_backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None, None]:
    k, v, offsets = ctx.saved_tensors
    grad = grad.to(k.dtype)
    grad_k = read_back(v, grad, offsets, ctx.activation, k)
    return grad_k, read(k, grad, offsets, ctx.activation), None, None


def _read_backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None, None]:
    q, states, offsets = ctx.saved_tensors
    grad_q = read_back(grad, states, offsets, ctx.activation, q)
    return grad_q, write(q, grad, offsets, ctx.activation).to(states.dtype), None, None


write.register_autograd(_write_backward, setup_context=_save)
read.register_autograd(_read_backward, setup_context=_save)
