"""Compile the Triton kernels for real GPUs, with none present, and report what came out.

This shows whether they use the matrix units and fit in registers. It says nothing about speed.
"""

import itertools
import re
import subprocess
import tempfile
from typing import Any

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from vista.ops.triton_kernels import read_kernel, write_kernel
from vista.ops.triton_ops import launch_settings

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
# Forward and backward passes launch only these three.
KERNELS = ("write", "read", "read_back")
HEAD_DIMS, ACTIVATION = (8, 16, 32, 64, 128), "silu"
_TYPES = {"bfloat16": "bf16", "float16": "fp16", "float32": "fp32"}


def inspect_kernel(kernel: str, target: str, head_dim: int, dtype: str) -> dict[str, Any]:
    """Compile one kernel as it is launched on aligned tensors, and read its machine code."""
    amd = TARGETS[target].backend == "hip"
    constants = launch_settings(head_dim, getattr(torch, dtype), amd)
    options = {name: constants.pop(name) for name in ("num_warps", "num_stages")}
    variants: dict[str, dict[str, object]] = {
        "write": {"ACTIVATION": ACTIVATION},
        "read": {"ACTIVATION": ACTIVATION, "SLOPE": "identity", "TRANSPOSE": False},
        "read_back": {"ACTIVATION": "identity", "SLOPE": ACTIVATION, "TRANSPOSE": True},
    }
    constants |= variants[kernel]
    function = write_kernel if kernel == "write" else read_kernel
    types = {
        **dict.fromkeys(("a", "b", "at", "out"), f"*{_TYPES[dtype]}"),
        **dict.fromkeys(("a_stride", "b_stride", "at_stride"), "i32"),
        **dict.fromkeys(constants, "constexpr"),
        "states": "*fp32" if kernel == "write" else f"*{_TYPES[dtype]}",
        "offsets": "*i64",
    }
    signature = {name: types[name] for name in function.arg_names}
    aligned = {
        (index,): [["tt.divisibility", 16]]
        for index, name in enumerate(signature)
        if name not in constants
    }
    source = ASTSource(function, signature, constants, aligned)
    compiled = triton.compile(source, target=TARGETS[target], options=options)
    return {
        "kernel": kernel,
        "target": target,
        "head_dim": head_dim,
        "dtype": dtype,
        **(_amd_usage(compiled.asm["amdgcn"]) if amd else _nvidia_usage(compiled.asm["cubin"])),
        "shared_bytes": compiled.metadata.shared,
    }


def compiled_kernels() -> dict[str, Any]:
    """Every kernel for every target, head size and dtype, with the verdicts over all of them."""
    cases = itertools.product(KERNELS, TARGETS, HEAD_DIMS, _TYPES)
    rows = [inspect_kernel(*case) for case in cases]
    return {
        "compiled": len(rows),
        "with_matrix_instructions": sum(bool(row["tensor_core_instructions"]) for row in rows),
        "with_spills": sum(bool(row["spill_bytes"]) for row in rows),
    }


def _nvidia_usage(cubin: bytes) -> dict[str, int]:
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        usage, code = (
            subprocess.check_output([tool.path, flag, file.name], text=True, stderr=subprocess.PIPE)
            for tool, flag in (
                (triton.knobs.nvidia.cuobjdump, "-res-usage"),
                (triton.knobs.nvidia.nvdisasm, "-c"),
            )
        )
    return {
        "tensor_core_instructions": len(re.findall(r"\bHG?MMA\b", code)),
        "registers": _number(r"REG:(\d+)", usage),
        "spill_bytes": _number(r"STACK:(\d+)", usage) + _number(r"LOCAL:(\d+)", usage),
    }


def _amd_usage(code: str) -> dict[str, int]:
    return {
        "tensor_core_instructions": len(re.findall(r"\bv_mfma_", code)),
        "registers": _number(r"\.vgpr_count:\s+(\d+)", code),
        "spill_bytes": _number(r"\.private_segment_fixed_size:\s+(\d+)", code),
    }


def _number(pattern: str, text: str) -> int:
    (found,) = re.findall(pattern, text)
    return int(found)
