"""The states of block-causal QLA: a decayed running mean over each user's blocks."""

import torch
import torch.nn.functional as F
from torch import Tensor

from vista.ops.jagged import Pieces

_GROUP = 16


def scan(x: Tensor, position: Tensor, log_decay: Tensor) -> Tensor:
    """`y[i] = x[i] + exp(log_decay) * y[i - 1]`, starting afresh wherever `position` is 0.

    `x` is `[blocks, heads, width]`. Groups of blocks are summed by one small matrix multiply each,
    and what they carry over is the same problem, `_GROUP` times shorter. Only non-negative powers
    of the decay appear, so nothing overflows however long the history.
    """
    blocks, heads, width = x.shape
    spare = -blocks % _GROUP
    x = F.pad(x, (0, 0, 0, 0, 0, spare)).view(-1, _GROUP, heads, width).transpose(1, 2)
    position = F.pad(position, (0, spare)).view(-1, _GROUP)
    step = torch.arange(_GROUP, device=x.device)
    lag = step[:, None] - step
    visible = (lag >= 0) & (lag <= position[:, None, :, None])
    y = (visible * (log_decay[:, None, None] * lag.clamp(min=0)).exp()) @ x
    if blocks > _GROUP:
        ends = scan(y[:, :, -1], position[:, -1] // _GROUP, log_decay * _GROUP)
        share = (position[:, None] > step) * (log_decay[:, None] * (step + 1)).exp()
        y = torch.addcmul(y, share[..., None], ends.roll(1, 0)[:, :, None])
    return y.transpose(1, 2).flatten(0, 1)[:blocks]


def running_means(sums: Tensor, blocks: Pieces, log_decay: Tensor) -> Tensor:
    """The state after each block from each block's own sum, both `[blocks, heads, d, d]`."""
    with torch.autocast(sums.device.type, enabled=False):
        log_decay = log_decay.to(sums.dtype)
        sizes = blocks.offsets.diff().to(sums.dtype)[:, None, None].expand(-1, sums.shape[1], 1)
        totals = scan(sums.flatten(2), blocks.position, log_decay)
        counts = scan(sizes, blocks.position, log_decay)
    return (totals / counts.clamp(min=1)).view(sums.shape)


def block_at(blocks: Pieces, size: int, user: Tensor, events: Tensor) -> Tensor:
    """The block that ends each user's first `events` rows; for none, an empty block."""
    last = blocks.first[user] + (events - 1) // size
    return torch.where(events > 0, last, blocks.owner.shape[0] - 1)
