"""The states of block-causal QLA: a decayed running mean over each user's blocks."""

import torch
import torch.nn.functional as F
from torch import Tensor

from vista.ops.jagged import Pieces

_GROUP = 16


def running_means(
    sums: Tensor, sizes: Tensor, position: Tensor, log_decay: Tensor, carry: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Turn each block's own `φ(K)ᵀV` into the mean over its user's rows up to that block.

    Args:
        sums: `[heads, blocks, head_dim, head_dim]`, with at least one block.
        sizes: `[blocks]`, the rows in each.
        position: `[blocks]`, each block's number within its history.
        log_decay: `[heads]`.
        carry: What an earlier call returned, if the first block continues its last history.

    Returns:
        The means, shaped like `sums`, and the carry: the last block's mean and decayed count,
        `[heads, head_dim * head_dim + 1]`.
    """
    heads, _, rows, columns = sums.shape
    if carry is None:
        carry = sums.new_zeros(heads, rows * columns + 1)
    mean, count = carry[:, :-1], carry[:, -1:]
    with torch.autocast(sums.device.type, enabled=False):
        log_decay = log_decay.to(sums.dtype)
        sizes = sizes.to(sums.dtype)[None, :, None].expand(heads, -1, 1)
        counts = _scan(sizes, position, log_decay, count)
        means = _scan(sums.flatten(2), position, log_decay, mean * count, counts.clamp(min=1))
    return means.view(sums.shape), torch.cat([means[:, -1], counts[:, -1]], 1)


def block_at(blocks: Pieces, size: int, user: Tensor, events: Tensor) -> Tensor:
    """The block that ends each user's first `events` rows; for none, an empty block."""
    last = blocks.first[user] + (events - 1) // size
    return torch.where(events > 0, last, blocks.owner.shape[0] - 1)


def _scan(
    x: Tensor, position: Tensor, log_decay: Tensor, before: Tensor, divisor: Tensor | None = None
) -> Tensor:
    """`y[i] = x[i] + exp(log_decay) * y[i - 1]`, starting afresh wherever `position` is 0.

    `x` is `[heads, blocks, width]` and `before` is `y[-1]`. Each group of blocks is one small
    matrix multiply, and what the groups hand on is the same problem, `_GROUP` times shorter. Only
    non-negative powers of the decay appear, so nothing overflows however long the history.
    """
    heads, blocks, width = x.shape
    group = blocks if blocks <= 2 * _GROUP else _GROUP
    spare = -blocks % group
    if spare:
        x, position = F.pad(x, (0, 0, 0, spare)), F.pad(position, (0, spare))
    x, position = x.reshape(heads, -1, group, width), position.view(-1, group)

    # Column 0 weighs what came before the group, and the others its own blocks.
    step = torch.arange(group + 1, device=x.device)
    lag = step[1:, None] - step
    visible = (lag >= 0) & (lag <= position[:, :, None])
    weights = visible * (log_decay.view(-1, 1, 1, 1) * lag.clamp(min=0)).exp()

    starts = before[:, None]
    if blocks > group:
        ends = (weights[:, :, -1:, 1:] @ x)[:, :-1, 0]
        ends = _scan(ends, position[:-1, -1] // group, log_decay * group, before)
        starts = torch.cat([starts, ends], 1)
    if divisor is not None:
        # Dividing the weights is far cheaper than dividing the result.
        weights = weights / F.pad(divisor, (0, 0, 0, spare), value=1).view(heads, -1, group, 1)
    y = (weights @ torch.cat([starts[:, :, None], x], 2)).flatten(1, 2)
    return y[:, :blocks] if spare else y
