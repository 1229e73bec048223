"""Whether TorchRec and FBGEMM work on this machine. It can be imported where they do not."""

import logging

import torch


def torchrec_problem(device: str) -> str | None:
    """Why TorchRec cannot hold the tables here, if it cannot."""
    muted = logging.root.manager.disable
    logging.disable(logging.ERROR)  # FBGEMM logs, over seven lines, what it then raises.
    try:
        import fbgemm_gpu

        import vista.platform.train.sharded  # noqa: F401
    except (ImportError, OSError, RuntimeError, AttributeError) as error:
        cause = str(error).partition("\n")[0]
        return (
            f"TorchRec cannot load ({cause}). For sharding without a GPU, run: "
            "pip uninstall -y fbgemm-gpu && pip install fbgemm-gpu-cpu==1.9.0"
        )
    finally:
        logging.disable(muted)
    if device == "cuda" and fbgemm_gpu.__variant__ == "cpu":
        return (
            "FBGEMM is the CPU build. For sharding on GPUs, run: "
            "pip uninstall -y fbgemm-gpu-cpu && pip install fbgemm-gpu==1.9.0"
        )
    try:
        # Its wheel has kernels for fewer cards than PyTorch's, and only a launch shows that.
        lengths = torch.ones(2, dtype=torch.int32, device=device)
        torch.ops.fbgemm.asynchronous_complete_cumsum(lengths).tolist()
    except RuntimeError as error:
        cause = str(error).partition("\n")[0]
        return (
            f"FBGEMM cannot run on this {device} device ({cause}). For sharding, use a newer card, "
            "or build fbgemm-gpu 1.9.0 for this one."
        )
    return None
