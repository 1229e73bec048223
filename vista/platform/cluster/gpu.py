"""Whether PyTorch can use a GPU. Ray counts every one that the driver lists."""


def gpu_problem() -> str | None:
    """Why this process cannot compute on its GPU, and what it needs, if it cannot."""
    import torch

    try:
        # A card that is too old is listed as available, and fails at its first kernel.
        square = torch.ones(8, 8, device="cuda")
        (square @ square).sum().item()
    except (RuntimeError, AssertionError) as error:  # The second is from a build without CUDA.
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        cuda, hip = torch.version.cuda, torch.version.hip
        if not (cuda or hip):
            return f"{cause}. Install PyTorch's CUDA build."
        runtime = f"CUDA {cuda}" if cuda else f"ROCm {hip}"
        cards = ", ".join(torch.cuda.get_arch_list())
        needs = f"a driver for {runtime}" + (f", and a card that runs {cards}" if cards else "")
        return f"{cause}. PyTorch {torch.__version__} needs {needs}."
    return None
