"""A factorization model beside the network: three pooled tokens, and a logit linear in them.

It has almost no dense weights, so it can learn from a few hundred users, where a network overfits.
"""

from collections.abc import Callable
from copy import deepcopy

import torch
import torch.nn.functional as F
from torch import Tensor, nn

WINDOWS = (4, 16, 64)
"""Counts of last events over which residuals are averaged, besides the whole history."""

# Learning-rate multipliers. The L2 penalty keeps embeddings small, so these weights must be large.
_BIAS_GAIN, _PRODUCT_GAIN = 1.5, 5.0
# Pseudo-counts, which shrink the means of a short history toward zero.
_MEAN_PRIOR, _COVARIANCE_PRIOR, _RESIDUAL_PRIOR = 2, 20, 4


class Factors(nn.Module):
    """Pools a history into three summary tokens, and gives a logit that is linear in them.

    An event's residual is its label minus the prediction from the item alone. The tokens are the
    mean item embedding, its covariance with the residuals, and the mean residuals over `WINDOWS`.
    """

    tokens = 3

    def __init__(self, dim: int, tasks: int) -> None:
        super().__init__()
        self.dim, self.tasks, self.width = dim, tasks, tasks + 2 * dim
        spans = len(WINDOWS) + 1
        self.base = nn.Parameter(torch.zeros(tasks))
        self.item_bias = nn.Parameter(_BIAS_GAIN * torch.eye(dim, tasks))
        self.context_bias = nn.Parameter(torch.eye(dim, tasks))
        self.task_gain = nn.Parameter(torch.full((tasks, dim), 1 / tasks))
        # Stored weights keep their names: a "surprise" is a residual, and "taste" a covariance.
        self.surprises = nn.Parameter(torch.eye(spans * tasks, dim))
        self.of_mean = nn.Parameter(torch.zeros(dim, tasks))
        self.of_taste = nn.Parameter(torch.ones(dim, tasks))
        self.of_surprises = nn.Parameter(
            self.surprises.detach().T @ torch.eye(tasks).repeat(spans, 1)
        )

    @torch.no_grad()
    def start_at(self, rates: Tensor, outputs: Tensor) -> None:
        """Initialize from each task's rate of positives, and the output to start from."""
        self.base.copy_(outputs)
        # A rare task's faint gradients could not undo the noise that embeddings start with.
        for weight in (self.item_bias, self.context_bias, self.of_taste):
            weight.mul_(4 * rates * (1 - rates))

    def terms(self, items: Tensor, labels: Tensor) -> Tensor:
        """What each event adds to its history's sums, `[events, width]`."""
        items = items.float()
        with torch.autocast(items.device.type, enabled=False):
            residual = labels - (items @ self.item_bias + self.base).detach().sigmoid()
            return torch.cat([residual, items, items * (residual @ self.task_gain)], 1)

    def pool(self, terms: Tensor, starts: Tensor, stops: Tensor) -> Tensor:
        """The tokens of packed events `starts[i]:stops[i]`, `[ranges, tokens, dim]`."""
        edges = [starts, stops, *(torch.maximum(starts, stops - size) for size in WINDOWS)]
        bounds = torch.cat(edges).sort().values
        place = torch.searchsorted(bounds, torch.stack(edges))
        piece = torch.bucketize(torch.arange(len(terms), device=terms.device), bounds, right=True)
        pieces = terms.new_zeros(len(bounds) + 1, self.width).index_add(0, piece, terms)
        # In float32, one user's sums would be lost in the rounding of all those before.
        first, last, *late = pieces.double().cumsum(0)[place]
        sums = [(last - each).float() for each in (*late, first)]
        return self._tokens(sums, stops - starts)

    def stream(self, total: Tensor, sums: Callable[[int, int], Tensor], length: int) -> Tensor:
        """One history's tokens, from its `total` and the `sums` over any short range of it."""
        spans = [*(sums(max(length - size, 0), length) for size in WINDOWS), total]
        events = torch.tensor([length], device=total.device)
        return self._tokens([each[None] for each in spans], events)[0]

    def _tokens(self, sums: list[Tensor], events: Tensor) -> Tensor:
        """From the sums over each of `WINDOWS` and then over all events, `[ranges, width]` each."""
        events = events[:, None]
        counts = [*(events.clamp(max=size) for size in WINDOWS), events]
        late = [
            s[:, : self.tasks] / (n + _RESIDUAL_PRIOR) for s, n in zip(sums, counts, strict=True)
        ]
        residual, items, products = sums[-1].split([self.tasks, self.dim, self.dim], 1)
        with torch.autocast(events.device.type, enabled=False):
            covariance = products - (residual @ self.task_gain) * items / (events + 1)
            tokens = [items / (events + _MEAN_PRIOR), covariance / (events + _COVARIANCE_PRIOR)]
            return torch.stack([*tokens, torch.cat(late, 1) @ self.surprises], 1)

    def linear_form(self, pooled: Tensor) -> tuple[Tensor, Tensor]:
        """Each example's weights on an item, `[examples, dim, tasks]`, and its offsets."""
        mean, covariance, late = pooled.unbind(1)
        personal = mean[..., None] * self.of_mean + covariance[..., None] * self.of_taste
        return self.item_bias + _PRODUCT_GAIN * personal, late @ self.of_surprises + self.base


class Repooling(nn.Module):
    """Recomputes one history's pooled tokens as if events were added or removed, for `explain`."""

    def __init__(self, factors: Factors) -> None:
        super().__init__()
        self.factors = deepcopy(factors).cpu()
        self.inverse = torch.linalg.pinv(self.factors.surprises.detach())

    def forward(
        self, events: Tensor, pooled: Tensor, items: Tensor, labels: Tensor, changes: Tensor
    ) -> Tensor:
        """The tokens after each change, `[changes, tokens, dim]`.

        `items` and `labels` describe some kinds of event. `changes`, `[windows + 1, changes,
        kinds]`, says how many more events of each kind each window, and the whole history, would
        have.
        """
        factors = self.factors
        counts = torch.cat([*(events.clamp(max=size) for size in WINDOWS), events])
        late = (pooled[2] @ self.inverse).view(-1, factors.tasks)
        late = late * (counts[:, None] + _RESIDUAL_PRIOR)
        total = pooled[0] * (events + _MEAN_PRIOR)
        products = pooled[1] * (events + _COVARIANCE_PRIOR)
        products = products + (late[-1] @ factors.task_gain) * total / (events + 1)
        sums = torch.cat([late, torch.cat([total, products]).repeat(len(WINDOWS) + 1, 1)], 1)
        # Prepend an empty change. Subtracting its result cancels the error of inverting `_tokens`.
        changes = F.pad(changes, (0, 0, 1, 0))
        sums = sums[:, None] + changes @ factors.terms(items, labels)
        tokens = factors._tokens(list(sums.unbind()), events + changes[-1].sum(1))
        return pooled + tokens[1:] - tokens[0]
