import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

pytest.importorskip("triton")

from benchmarks.kernels import KERNELS, TARGETS, inspect_kernel


def test_kernels_match_reference():
    # Triton reads this variable on import and keeps to it, so it gets a process to itself.
    interpret = {} if torch.cuda.is_available() else {"TRITON_INTERPRET": "1"}
    cases = Path(__file__).with_name("triton_cases.py")
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--noconftest", "-p", "no:cacheprovider", cases],
        env={**os.environ, **interpret, "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize(
    # The defaults and the recipes have the first three.
    "head_dim",
    [8, 16, 64, *(pytest.param(each, marks=pytest.mark.slow) for each in (32, 128))],
)
@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("kernel", KERNELS)
def test_kernels_compile_to_tensor_cores_without_spills(kernel, target, head_dim):
    usage = inspect_kernel(kernel, target, head_dim, "bfloat16")
    assert usage["tensor_core_instructions"] > 0
    assert usage["spill_bytes"] == 0
