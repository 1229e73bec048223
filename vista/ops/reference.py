"""QLA written as its definition, one user and one block at a time. The oracle for the tests."""

import torch
from torch import Tensor

from vista.ops.activations import ACTIVATIONS
from vista.ops.jagged import QKV


def reference_qla(
    source: QKV,
    source_offsets: Tensor,
    target: QKV,
    target_offsets: Tensor,
    *,
    inner: str,
    outer: str,
    block: int | None,
    log_decay: Tensor,
) -> tuple[Tensor, Tensor]:
    """See `vista.ops.qla`. Computes in float32, or in float64 when given it."""
    phi, psi = ACTIVATIONS[inner], ACTIVATIONS[outer]
    dtype = torch.promote_types(source.q.dtype, torch.float32)
    q, k, v = (x.to(dtype) for x in source)
    target_q, target_k, target_v = (x.to(dtype) for x in target)
    _, heads, head_dim = q.shape
    decay = log_decay.to(dtype).exp()[:, None, None]

    source_out, target_out = [q[:0]], [target_q[:0]]
    for user in range(len(source_offsets) - 1):
        start, stop = source_offsets[user : user + 2].tolist()
        total = state = q.new_zeros(heads, head_dim, head_dim)
        count = q.new_zeros(heads, 1, 1)
        step = block or max(stop - start, 1)
        for first in range(start, stop, step):
            rows = slice(first, min(first + step, stop))
            total = decay * total + torch.einsum("nhk,nhv->hkv", phi(k[rows]), v[rows])
            count = decay * count + (rows.stop - rows.start)
            state = total / count
            source_out.append(torch.einsum("nhk,hkv->nhv", phi(q[rows]), psi(state)))

        rows = slice(*target_offsets[user : user + 2].tolist())
        own = (phi(target_q[rows]) * phi(target_k[rows])).sum(-1, keepdim=True) * target_v[rows]
        target_out.append(torch.einsum("nhk,hkv->nhv", phi(target_q[rows]), psi(state)) + own)
    return torch.cat(source_out).to(source.q.dtype), torch.cat(target_out).to(source.q.dtype)
