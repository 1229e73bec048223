"""The generative reconstruction loss (paper, section 3.2.3)."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from vista.config.model import ModelConfig
from vista.models.layers import Layer, normalize
from vista.models.tokens import Windows


class Reconstruction(nn.Module):
    """A causal decoder that predicts each event of a window from the summary and those before.

    It is quadratic, which is why it reads a window and not the whole history.
    """

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.window = config.reconstruction_window
        self.layer = Layer(config.dim, config.heads, config.hidden, normalize_attention=False)
        self.predict = nn.Linear(config.dim, config.dim)

    def forward(self, summaries: Tensor, history: Tensor, windows: Windows) -> Tensor:
        """The mean squared error of each window, `[windows]`, of packed tokens `history`."""
        steps = torch.arange(self.window, device=history.device)
        inside = steps < windows.length[:, None]
        events = F.embedding((windows.start[:, None] + steps) * inside, history)
        summary, given = summaries[windows.example], events[:, :-1]

        layer = self.layer
        (q,) = layer.project(given, layer.query)
        k, v = layer.project(torch.cat([summary, given], 1), layer.key, layer.value)
        sees = torch.ones(q.shape[1], k.shape[1], dtype=torch.bool, device=q.device)
        q, k, v = (each.transpose(1, 2) for each in (q, k, v))
        attended = F.scaled_dot_product_attention(q, k, v, sees.tril(summary.shape[1]))
        predicted = self.predict(normalize(layer.finish(given, attended.transpose(1, 2))))

        # Detached, or the embeddings could collapse to satisfy it.
        errors = (predicted.float() - normalize(events[:, 1:].detach().float())).square().mean(-1)
        return (errors * inside[:, 1:]).sum(1) / (windows.length - 1)
