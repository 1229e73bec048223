"""The model in plain PyTorch. Nothing here imports Ray."""
