"""Where items' embeddings start, and what their penalty pulls them back to.

Who met an item says much about what it is like, and takes far fewer events to learn than who liked
it. So items start at their coordinates in the leading singular vectors of users by items.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from vista.data.columns import Array
from vista.platform.compute import threads
from vista.store.model import Piece

_ITERATIONS, _SPARE = 8, 16
_SHRINK = 0.3
"""Of a typical item's norm. An item with far less keeps a shorter vector."""


@dataclass(frozen=True)
class Prior:
    items: Tensor
    """Rising rows of the item table. Any other's prior is zero."""
    values: Tensor

    def of(self, items: Tensor) -> Tensor:
        at = torch.searchsorted(self.items, items).clamp(max=len(self.items) - 1)
        return self.values[at] * (self.items[at] == items)[:, None]

    @torch.no_grad()
    def add_to(self, piece: Piece) -> None:
        rows, width = piece.values.shape
        here = (self.items >= piece.row) & (self.items < piece.row + rows)
        values = self.values[here, piece.column : piece.column + width].to(piece.values)
        piece.values.index_add_(0, (self.items[here] - piece.row).to(values.device), values)

    @classmethod
    def fit(cls, user: Array, item: Array, dim: int, tasks: int, scale: float) -> "Prior":
        """From events' users and items. The first `tasks` dimensions are left to the biases."""
        pairs = np.unique(user.astype(np.int64) << 32 | item)
        user = np.unique(pairs >> 32, return_inverse=True)[1]
        items, item = np.unique(pairs & 0xFFFFFFFF, return_inverse=True)
        weight = (np.bincount(user)[user] * (np.bincount(item)[item] + 3.0)) ** -0.5

        to_users, to_items = _sparse_map(user, item, weight), _sparse_map(item, user, weight)
        rank = max(min(dim - tasks, len(items), user.max() + 1), 0)
        # Subspace iteration, with a few spare vectors to speed it.
        x = torch.randn(len(items), rank + _SPARE, generator=torch.Generator().manual_seed(0))
        # The vectors' signs vary with the number of threads, and so would with that of workers.
        with threads(1):
            for _ in range(_ITERATIONS):
                x = torch.linalg.qr(to_items(to_users(x))).Q.contiguous()
            x = x @ torch.linalg.svd(to_users(x), full_matrices=False).Vh[:rank].T
        norms = x.norm(dim=1, keepdim=True)
        x = scale * x / (norms + _SHRINK * norms[item].median() + 1e-12)
        return cls(torch.from_numpy(items), F.pad(x, (dim - x.shape[1], 0)))


def _sparse_map(rows: Array, columns: Array, weight: Array) -> Callable[[Tensor], Tensor]:
    """Multiplication by the matrix with these entries."""
    order = np.argsort(rows, kind="stable")
    starts = torch.from_numpy(np.searchsorted(rows[order], np.arange(rows.max() + 1)))
    index, weights = torch.from_numpy(columns[order]), torch.from_numpy(weight[order]).float()
    return lambda x: F.embedding_bag(index, x, starts, mode="sum", per_sample_weights=weights)
