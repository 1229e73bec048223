"""VISTA's stage 2: each candidate attends to its user's memory and to itself, never to another."""

import torch
from torch import Tensor, nn

from vista.config.model import ModelConfig
from vista.models.layers import Layer, normalize, of_requests, stacked
from vista.ops import QKV, Jagged, qla


class TargetAttention(nn.Module):
    """Softmax target attention, as in the paper. A memory's keys serve all its candidates."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.dim, self.heads = config.dim, config.heads
        self.layers = stacked(config, config.ranker_layers, linear=False)

    def forward(self, memory: Tensor, present: Tensor, example: Tensor, x: Tensor) -> Tensor:
        """The attention's output for the candidates `x`, `[tiles, size, dim]`.

        Args:
            memory: `[examples, slots, dim]`.
            present: `[examples, slots]`, False for padding.
            example: `[tiles]`, whose memory each tile reads.
        """
        mask = torch.where(present, 0.0, -1e4)[:, None, None]
        scale = (self.dim // self.heads) ** -0.5
        for layer in self.layers:
            assert isinstance(layer, Layer)
            sources, targets = normalize(memory, self.dim), normalize(x, self.dim)
            k = self._split(layer.key(sources)).transpose(2, 3)
            v = self._split(layer.value(sources))
            q = self._split(layer.query(targets) * scale)
            own = (q * self._split(layer.key(targets))).sum(3, keepdim=True)
            scores = q @ of_requests(k, example) + of_requests(mask, example)
            weights = torch.cat([own, scores], 3).softmax(3).to(v.dtype)
            attended = weights[..., 1:] @ of_requests(v, example)
            attended = attended + weights[..., :1] * self._split(layer.value(targets))
            x = self._finish(layer, x, attended)
            if layer is not self.layers[-1]:
                among = (self._split(layer.query(sources) * scale) @ k + mask).softmax(3)
                memory = self._finish(layer, memory, among.to(v.dtype) @ v)
        return x

    def _split(self, x: Tensor) -> Tensor:
        return x.reshape(*x.shape[:2], self.heads, self.dim // self.heads).transpose(1, 2)

    def _finish(self, layer: Layer, x: Tensor, attended: Tensor) -> Tensor:
        x = x + layer.out(attended.transpose(1, 2).flatten(2))
        return x + layer.sglu(normalize(x, self.dim))


class LinearTargetAttention(nn.Module):
    """Target attention with QLA, on packed memories and candidates."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.inner, self.outer = config.inner_activation, config.outer_activation
        self.layers = stacked(config, config.ranker_layers, linear=True)

    def forward(self, memory: Jagged, candidates: Jagged) -> Tensor:
        x, split = torch.cat([memory.values, candidates.values]), len(memory.values)
        for layer in self.layers:
            assert isinstance(layer, Layer)
            parts = layer.project(x, layer.query, layer.key, layer.value)
            sources, targets = QKV(*(p[:split] for p in parts)), QKV(*(p[split:] for p in parts))
            attended = qla(
                sources,
                memory.offsets,
                targets,
                candidates.offsets,
                inner=self.inner,
                outer=self.outer,
            )
            x = layer.finish(x, torch.cat(attended))
        return x[split:]
