"""What our SASRec and HSTU compute for a request, when all that depends on the user is cached."""

from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from vista.config.model import ModelConfig
from vista.models.layers import normalize
from vista.models.ranker.baselines import HSTU, HSTULayer, attend_causally
from vista.ops import Jagged

Cache = list[tuple[HSTULayer, Tensor, Tensor, Tensor]]
"""Each layer, with its keys, its values and their biases."""


def cached_reader(reader: nn.Module, memory: Jagged) -> Callable[[Tensor], Tensor]:
    """From candidates' tokens to what `reader` gives for them after one user's `memory`."""
    if isinstance(reader, HSTU):
        return partial(_hstu, _keys_and_values(reader, memory.values))
    user = reader(memory, Jagged(memory.values[:1], torch.tensor([0, 1])))
    return lambda candidates: user.expand(len(candidates), -1)


def hstu_alone(dim: int, events: int, candidates: int) -> tuple[Callable[[], Tensor], int]:
    """Two layers, with no ids, head or reply; and the cache's bytes at 16 bits a number.

    The weights and the events are random, which changes no cost.
    """
    reader = HSTU(ModelConfig(dim=dim, heads=1, recent=events, ranker_layers=2)).eval()
    with torch.inference_mode():
        cache = _keys_and_values(reader, torch.randn(events, dim))
    size = sum(2 * (keys.numel() + values.numel()) for _, keys, values, _ in cache)
    return partial(_hstu, cache, torch.randn(candidates, dim)), size


def _keys_and_values(reader: HSTU, events: Tensor) -> Cache:
    cache, distance = [], torch.arange(len(events), 0, -1)
    for layer in reader.layers:
        assert isinstance(layer, HSTULayer)
        normed = normalize(events)
        k, v = (each.transpose(0, 1) for each in layer.project(normed, layer.key_value))
        cache.append((layer, k.mT.contiguous(), v.contiguous(), layer.bias[distance]))
        u, q = layer.project(normed, layer.gate_query)
        attended = attend_causally(q.transpose(0, 1)[None], k[None], v[None], layer.bias)
        events = layer.finish(events, u, attended[0].transpose(0, 1))
    return cache


@torch.inference_mode()
def _hstu(cache: Cache, x: Tensor) -> Tensor:
    for layer, keys, values, bias in cache:
        normed = normalize(x)
        u, q = layer.project(normed, layer.gate_query)
        k, v = layer.project(normed, layer.key_value)
        weights = F.silu(torch.baddbmm(bias, q.transpose(0, 1), keys), inplace=True)
        own = F.silu((q * k).sum(-1, keepdim=True) + layer.bias[0])
        x = layer.finish(x, u, (weights @ values).transpose(0, 1) + own * v)
    return x
