"""What our HSTU computes for a request when its user's keys and values are cached."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from vista.config.model import ModelConfig
from vista.models.layers import normalize
from vista.models.ranker.baselines import HSTULayer

_LAYERS = 2


def cached_hstu(dim: int, events: int, candidates: int) -> tuple[Callable[[], Tensor], int]:
    """Its layers alone, with no ids, head or reply; and the cache's bytes at 16 bits a number.

    The weights and the cache are random, which changes no cost.
    """
    config = ModelConfig(dim=dim, heads=1, recent=events)
    layers = [HSTULayer(config).eval().requires_grad_(False) for _ in range(_LAYERS)]
    cache = [(torch.randn(dim, events), torch.randn(events, dim)) for _ in layers]
    tokens = torch.randn(candidates, dim)

    @torch.inference_mode()
    def request() -> Tensor:
        x = tokens
        for layer, (keys, values) in zip(layers, cache, strict=True):
            normed = normalize(x)
            u, q = layer.project(normed, layer.gate_query)
            k, v = layer.project(normed, layer.key_value)
            weights = F.silu(torch.addmm(layer.bias[1:-1], q[:, 0], keys), inplace=True)
            own = F.silu((q * k).sum(-1) + layer.bias[0])
            x = layer.finish(x, u, weights @ values + own * v[:, 0])
        return x

    return request, 2 * _LAYERS * events * dim * 2
