"""Another model's summary tokens, brought to this model's width."""

import torch
from torch import Tensor, nn


class Adapter(nn.Module):
    """Standardizes first: most of a summary is the same for all users, and says nothing."""

    center: Tensor
    spread: Tensor

    def __init__(self, tokens: int, source_dim: int, dim: int) -> None:
        super().__init__()
        self.register_buffer("center", torch.zeros(tokens, source_dim))
        self.register_buffer("spread", torch.ones(tokens, 1))
        self.project = nn.Linear(source_dim, dim, bias=False)
        self.place = nn.Parameter(0.5 * torch.randn(tokens, dim))

    @torch.no_grad()
    def calibrate(self, summaries: Tensor) -> None:
        """Standardize as in this sample, `[users, tokens, source_dim]`."""
        self.center.copy_(summaries.mean(0))
        spread = (summaries - self.center).square().mean((0, 2)).sqrt()
        self.spread.copy_(
            torch.where(spread > 1e-4 * self.center.abs().mean(1), spread, 1)[:, None]
        )

    def forward(self, summaries: Tensor) -> Tensor:
        out: Tensor = self.project((summaries - self.center) / self.spread) + self.place
        return out
