"""The paper's two stages over tokens that the caller embeds, for use in any training loop."""

import torch
from torch import Tensor, nn

from vista.config.model import ModelConfig
from vista.models.layers import normalize
from vista.models.summarizer import Attention
from vista.models.target_attention import TargetAttention
from vista.models.vista import build_summarizer
from vista.ops import Jagged
from vista.ops.jagged import check_offsets


class Model(nn.Module):
    """The arguments are the `model` settings of the same names."""

    def __init__(
        self,
        *,
        dim: int = 32,
        heads: int = 4,
        hidden: int = 128,
        seeds: int = 8,
        summarizer_layers: int = 1,
        ranker_layers: int = 1,
        attention: Attention = "qla_causal",
        block: int = 16,
    ) -> None:
        super().__init__()
        config = ModelConfig(
            dim=dim,
            heads=heads,
            hidden=hidden,
            seeds=seeds,
            summarizer_layers=summarizer_layers,
            ranker_layers=ranker_layers,
            attention=attention,
            block=block,
        )
        self._summarizer, self._reader = build_summarizer(config), TargetAttention(config)

    def summarize(self, history: Jagged) -> Tensor:
        """Compress each history, `[events, dim]` packed, into `[users, seeds, dim]`."""
        return self._summarizer(history)

    def attend(self, summaries: Tensor, candidates: Jagged) -> Tensor:
        """What each candidate reads from its user's summary, `[candidates, dim]`."""
        dim = self._summarizer.dim
        if summaries.shape[2:] != (dim,):
            raise ValueError(
                f"summaries must be [users, seeds, {dim}], got {list(summaries.shape)}."
            )
        if candidates.values.shape[1:] != (dim,):
            raise ValueError(
                f"candidates.values must be [candidates, {dim}], "
                f"got {list(candidates.values.shape)}."
            )
        check_offsets("candidates.offsets", candidates.offsets, candidates.values)
        users, seeds, _ = summaries.shape
        if len(candidates.lengths) != users:
            raise ValueError(f"There are {users} summaries and {len(candidates.lengths)} users.")
        offsets = seeds * torch.arange(users + 1, device=summaries.device)
        return normalize(self._reader(Jagged(summaries.flatten(0, 1), offsets), candidates))

    def forward(self, history: Jagged, candidates: Jagged) -> Tensor:
        return self.attend(self.summarize(history), candidates)
