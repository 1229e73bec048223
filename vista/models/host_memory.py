"""Two process-wide memory defaults that suit fixed shapes, and cost jagged batches dearly."""

import os

import torch


def tune_host_memory() -> None:
    """Call before the first bfloat16 multiply on the CPU. `Vista` and `Summarizer` do."""
    # oneDNN and PyTorch's wrapper of it each keep the kernels of the last 1,024 shapes. Jagged
    # batches rarely repeat a shape, so that is a gigabyte which slows every step down.
    for variable in ("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "LRU_CACHE_CAPACITY"):
        os.environ.setdefault(variable, "256")

    # glibc returns each chunk's buffers to the kernel only to fault them in again, which takes a
    # third of a forward pass. It keeps up to twice the largest mapping under 32 MiB that it has
    # seen freed, so free one. The pages are never touched.
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")
