"""Which floating-point type to compute in."""

import torch

from vista.config.steps import Precision


def compute_dtype(precision: Precision, device: torch.device | str) -> torch.dtype:
    """The dtype for `torch.autocast`. "auto" is bfloat16 where the hardware multiplies in it."""
    if precision == "auto":
        return torch.bfloat16 if _has_bfloat16(torch.device(device)) else torch.float32
    if precision == "float32":
        return torch.float32
    if precision == "bfloat16":
        return torch.bfloat16
    raise ValueError(f"precision must be auto, float32 or bfloat16; got {precision!r}.")


def _has_bfloat16(device: torch.device) -> bool:
    # PyTorch also emulates bfloat16, which is slower than float32.
    if device.type == "cuda":
        with torch.cuda.device(device):
            return torch.cuda.is_bf16_supported(including_emulation=False)
    return (
        device.type == "cpu"
        and torch.backends.mkldnn.is_available()
        and torch.cpu._is_avx512_bf16_supported()
    )
