"""`vista.Model`: the paper's two stages, for use in a network of one's own."""

import torch
from torch import Tensor, nn

from vista.config.model import Attention, ModelConfig
from vista.models.layers import normalize
from vista.models.ranker.target_attention import TargetAttention
from vista.models.ranker.tiles import CandidateTiles
from vista.models.summarizer.summarizer import Summarizer
from vista.ops import Jagged
from vista.ops.jagged import check_offsets


class Model(nn.Module):
    """The paper's two stages as a PyTorch module, with no embeddings and no head.

    The arguments are the `model` settings of the same names.

    Example:
        >>> history = vista.Jagged(torch.randn(1000, 32), torch.tensor([0, 10, 1000]))
        >>> vista.Model(dim=32, seeds=8).summarize(history)  # [2, 8, 32]
    """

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
        self._summarizer, self._reader = Summarizer(config), TargetAttention(config)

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
        if len(candidates.lengths) != (users := len(summaries)):
            raise ValueError(f"There are {users} summaries and {len(candidates.lengths)} users.")
        tiles = CandidateTiles(candidates)
        present = summaries.new_ones(summaries.shape[:2], dtype=torch.bool)
        x = tiles.tiled(candidates.values[:, None])[:, 0]
        read = self._reader(summaries, present, tiles.example, x)
        return normalize(tiles.untiled(read[:, None])[:, 0])

    def forward(self, history: Jagged, candidates: Jagged) -> Tensor:
        return self.attend(self.summarize(history), candidates)
