"""The item embeddings' prior, from a truncated SVD of the matrix of users by items."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from vista.data.columns import Array
from vista.models.runtime import threads
from vista.store.models.weights import Shard

_SPARE = 16
_BIAS_PRIOR = 10  # A pseudo-count, which shrinks users' and items' biases.
_SHRINK = 0.3
"""Added to a vector's norm before dividing by it, as a share of the median norm."""


@dataclass(frozen=True)
class Prior:
    """The initial item embeddings, which are also the centre of their L2 penalty.

    Who interacted with an item takes far fewer events to learn than who liked it. So items start at
    their coordinates in the leading singular vectors of the user-item matrix.
    """

    items: Tensor
    """Sorted rows of the item table. Any other row's prior is zero."""
    values: Tensor

    def of(self, items: Array) -> Array:
        known = self.items.numpy()
        at = known.searchsorted(items).clip(max=len(known) - 1)
        return self.values.numpy()[at] * (known[at] == items)[:, None]

    @torch.no_grad()
    def add_to(self, shard: Shard) -> None:
        rows, width = shard.values.shape
        here = (self.items >= shard.row) & (self.items < shard.row + rows)
        values = self.values[here, shard.column : shard.column + width].to(shard.values)
        shard.values.index_add_(0, (self.items[here] - shard.row).to(values.device), values)

    @classmethod
    def fit(
        cls,
        user: Array,
        item: Array,
        dim: int,
        tasks: int,
        scale: float,
        strengths: Array | None = None,
        iterations: int = 8,
    ) -> "Prior":
        """Fit to events' users and items. The first `tasks` dimensions stay 0, for the biases.

        Given the labels' `strengths`, each user has a second row, of residuals. Those carry the
        signal where a feed shows items to users at random.
        """
        pairs, pair = np.unique(user.astype(np.int64) << 32 | item, return_inverse=True)
        user = np.unique(pairs >> 32, return_inverse=True)[1]
        items, item = np.unique(pairs & 0xFFFFFFFF, return_inverse=True)
        weight = (np.bincount(user)[user] * (np.bincount(item)[item] + 3.0)) ** -0.5
        rank = max(min(dim - tasks, len(items), user.max() + 1), 0)
        if strengths is not None:
            residual = np.bincount(pair, strengths - strengths.mean()) / np.bincount(pair)
            for key in (item, user):
                residual -= (np.bincount(key, residual) / (np.bincount(key) + _BIAS_PRIOR))[key]
            weight = np.append(weight, weight * residual / (residual.std() + 1e-12))
            user, item = np.append(user, user + user.max() + 1), np.tile(item, 2)
        x, values = _singular(user, item, weight, rank, iterations)
        if strengths is not None and rank > 2:
            # The first singular value is popularity's, and the last stands for noise.
            x *= (values.clamp(max=values[1]) ** 2 - values[-1] ** 2).sqrt()
            scale /= 2  # These have seen the labels that they will be trained on.
        norms = x.norm(dim=1, keepdim=True)
        x = scale * x / (norms + _SHRINK * norms[item].median() + 1e-12)
        return cls(torch.from_numpy(items), F.pad(x, (dim - x.shape[1], 0)))


def _singular(
    user: Array, item: Array, entries: Array, rank: int, iterations: int
) -> tuple[Tensor, Tensor]:
    """The items' leading singular vectors, and the values, by subspace iteration."""
    to_users, to_items = _sparse_map(user, item, entries), _sparse_map(item, user, entries)
    # A few extra vectors speed up convergence.
    x = torch.randn(item.max() + 1, rank + _SPARE, generator=torch.Generator().manual_seed(0))
    # The vectors' signs vary with the number of threads, and so would with that of workers.
    with threads(1):
        for _ in range(iterations):
            x = torch.linalg.qr(to_items(to_users(x))).Q.contiguous()
        _, values, rotation = torch.linalg.svd(to_users(x), full_matrices=False)
        return x @ rotation[:rank].T, values[:rank]


def _sparse_map(rows: Array, columns: Array, weight: Array) -> Callable[[Tensor], Tensor]:
    """Multiplication by the matrix with these entries."""
    order = np.argsort(rows, kind="stable")
    starts = torch.from_numpy(np.searchsorted(rows[order], np.arange(rows.max() + 1)))
    index, weights = torch.from_numpy(columns[order]), torch.from_numpy(weight[order]).float()
    return lambda x: F.embedding_bag(index, x, starts, mode="sum", per_sample_weights=weights)
