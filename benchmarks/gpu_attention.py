"""The Triton kernels against PyTorch's fused softmax attention. Needs a GPU.

Run `python -m benchmarks.gpu_attention`. Each row also gives QLA's error against the reference,
so that a first run on new hardware checks the kernels as well as timing them.
"""

import json
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from vista.models.runtime import compute_dtype
from vista.ops import QKV, qla

HEADS, BLOCK = 4, 128
_WARMUP, _RUNS = 3, 10


def against_sdpa(
    lengths: Sequence[int] = (1_024, 4_096, 16_384, 65_536),
    head_dim: int = 64,
    events: int = 2**18,
    device: str = "cuda",
) -> dict[str, Any]:
    """Milliseconds for batches of about `events` rows, in both modes and at each length."""
    dtype = torch.bfloat16 if compute_dtype("auto", device) == torch.bfloat16 else torch.float16
    return {
        "device": torch.cuda.get_device_name(device) if device.startswith("cuda") else device,
        "dtype": str(dtype).removeprefix("torch."),
        "head_dim": head_dim,
        "rows": [
            _compare(max(events // length, 1), length, head_dim, causal, dtype, device)
            for length in lengths
            for causal in (False, True)
        ],
    }


def _compare(
    users: int, length: int, head_dim: int, causal: bool, dtype: torch.dtype, device: str
) -> dict[str, Any]:
    shape = (users * length, HEADS, head_dim)
    rows = QKV(*(torch.randn(shape, dtype=dtype, device=device).requires_grad_() for _ in "qkv"))
    grad = torch.randn_like(rows.q)
    offsets = torch.arange(users + 1, device=device) * length

    def linear(backend: str = "auto") -> Tensor:
        return qla(rows, offsets, block=BLOCK if causal else None, backend=backend)[0]

    def softmax() -> Tensor:
        q, k, v = (x.unflatten(0, (users, length)).transpose(1, 2) for x in rows)
        out = F.scaled_dot_product_attention(q, k, v, is_causal=causal)
        return out.transpose(1, 2).flatten(0, 1)

    def both_ways(attend: Callable[[], Tensor]) -> list[Tensor]:
        out = attend()
        return [out.detach(), *torch.autograd.grad(out, rows, grad)]

    pairs = zip(both_ways(linear), both_ways(lambda: linear("reference")), strict=True)
    error = max(float((a.float() - b.float()).norm() / b.float().norm()) for a, b in pairs)
    with torch.no_grad():
        forward = {"qla": _milliseconds(linear, device), "softmax": _milliseconds(softmax, device)}
    return {
        "users": users,
        "length": length,
        "causal": causal,
        "relative_error": error,
        "forward_ms": forward,
        "forward_backward_ms": {
            "qla": _milliseconds(lambda: both_ways(linear), device),
            "softmax": _milliseconds(lambda: both_ways(softmax), device),
        },
    }


def _milliseconds(run: Callable[[], object], device: str) -> float:
    """The median wall time, which includes planning, launches and waiting for the device."""
    synchronize = torch.get_device_module(device).synchronize
    times = []
    for _ in range(_WARMUP + _RUNS):
        synchronize(device)
        start = time.perf_counter()
        run()
        synchronize(device)
        times.append(time.perf_counter() - start)
    return 1000 * statistics.median(times[_WARMUP:])


if __name__ == "__main__":
    if not torch.cuda.is_available():
        raise SystemExit("This benchmark needs a GPU, and PyTorch sees none.")
    print(json.dumps(against_sdpa(), indent=2))
