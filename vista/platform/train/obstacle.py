"""Whether TorchRec loads here. Its CUDA build does not, on a machine with no driver."""

import importlib
import logging


def torchrec_obstacle(device: str) -> str | None:
    """Why TorchRec cannot hold the tables here, if it cannot."""
    muted = logging.root.manager.disable
    logging.disable(logging.ERROR)  # FBGEMM logs, over seven lines, what it then raises.
    try:
        importlib.import_module("vista.platform.train.sharded")
    except (ImportError, OSError, RuntimeError, AttributeError) as error:
        cause = str(error).partition("\n")[0]
        return (
            f"TorchRec cannot load ({cause}). For sharding without a GPU, run: "
            "pip uninstall -y fbgemm-gpu && pip install fbgemm-gpu-cpu==1.9.0"
        )
    finally:
        logging.disable(muted)
    if device == "cuda" and importlib.import_module("fbgemm_gpu").__variant__ == "cpu":
        return (
            "FBGEMM is the CPU build. For sharding on GPUs, run: "
            "pip uninstall -y fbgemm-gpu-cpu && pip install fbgemm-gpu==1.9.0"
        )
    return None
