"""VISTA's stage 2: each candidate attends to its user's memory and to itself, never to another."""

import torch
from torch import Tensor, nn

from vista.config.model import ModelConfig
from vista.models.layers import Layer
from vista.models.ranker.tiles import Tiles
from vista.ops import QKV, Jagged, qla


def sizes_by_bounds(module: nn.Module, x: Tensor) -> bool:
    """Whether to size tensors by bounds, since reading a count would stall a GPU's training."""
    return module.training and not x.is_cpu


class TargetAttention(nn.Module):
    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.config = config
        linear = config.ranker_attention == "qla"
        self.layers = nn.ModuleList(
            Layer(config.dim, config.heads, config.hidden, normalize_attention=linear)
            for _ in range(config.ranker_layers)
        )

    def forward(self, memory: Jagged, candidates: Jagged, longest: int | None = None) -> Tensor:
        """What each candidate reads, `[candidates, dim]`. The memory is worked on once for all.

        `longest` is as in `Tiles`.
        """
        linear = self.config.ranker_attention == "qla"
        tiles = None if linear else Tiles(memory, candidates, longest)
        # One matrix of both, so that each weight is read once.
        x, split = torch.cat([memory.values, candidates.values]), len(memory.values)
        # Layers that were converted for inference keep the residual stream in their type too.
        x = x.to(next(self.parameters()).dtype)
        for layer in self.layers:
            assert isinstance(layer, Layer)
            # Nothing reads the memory after the last layer, so there it has no outputs.
            skip = split if layer is self.layers[-1] else 0
            (q,) = layer.project(x[skip:], layer.query)
            k, v = layer.project(x, layer.key, layer.value)
            sources = QKV(q[: split - skip], k[:split], v[:split])
            targets = QKV(q[split - skip :], k[split:], v[split:])
            if tiles:
                attended = softmax_attention(tiles, sources, targets)
            else:
                # `qla` takes a query for every source, and the last layer projects none for the
                # memory. Its keys stand in, having the shape, and their outputs are dropped below.
                to_memory, to_candidates = qla(
                    sources._replace(q=sources.k) if skip else sources,
                    memory.offsets,
                    targets,
                    candidates.offsets,
                    inner=self.config.inner_activation,
                    outer=self.config.outer_activation,
                )
                attended = torch.cat([to_memory[skip:], to_candidates])
            x = layer.finish(x[skip:], attended)
        return x


def softmax_attention(tiles: Tiles, sources: QKV, targets: QKV) -> Tensor:
    """The outputs of the sources, if they bring queries, followed by those of the targets."""
    # Laid out once: a multiply would otherwise copy them each time.
    k, v = (tiles.padded(each).contiguous() for each in (sources.k, sources.v))
    k, scale = k.transpose(2, 3), targets.q.shape[-1] ** -0.5

    def scores(q: Tensor, k: Tensor, present: Tensor) -> Tensor:
        return (q @ k).masked_fill(~present[:, None, None], -torch.inf) if tiles.ragged else q @ k

    q = targets.q * scale
    own = tiles.tiled((q * targets.k).sum(-1, keepdim=True))
    to_memory = scores(tiles.tiled(q), tiles.per_tile(k), tiles.per_tile(tiles.present))
    weights = torch.cat([to_memory, own], -1).softmax(-1)
    out = tiles.untiled(weights[..., :-1] @ tiles.per_tile(v))
    out = torch.addcmul(out, tiles.untiled(weights[..., -1:]), targets.v)
    if len(sources.q) == 0:
        return out
    # At a summary's length, two multiplies beat PyTorch's fused attention.
    among = scores(tiles.padded(sources.q * scale), k, tiles.present).softmax(-1) @ v
    return torch.cat([tiles.unpadded(among), out])
