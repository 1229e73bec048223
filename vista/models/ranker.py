"""Stage 2: each candidate attends to its user's summary and recent events, and to itself."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from vista.config.model import ModelConfig
from vista.models.layers import Layer, normalize
from vista.ops import QKV, Jagged, qla
from vista.ops.jagged import owners

_LARGEST_TILE = 512


class Ranker(nn.Module):
    def __init__(self, config: ModelConfig, tasks: int) -> None:
        super().__init__()
        self.config = config
        dim, linear = config.dim, config.ranker_attention == "qla"
        self.layers = nn.ModuleList(
            Layer(dim, config.heads, config.hidden, normalize_attention=linear)
            for _ in range(config.ranker_layers)
        )
        self.recency = nn.Parameter(torch.zeros(config.recent, dim))
        self.taste = nn.Linear(dim, dim) if config.direct else None
        width = (3 if config.direct else 2) * dim
        self.hidden = nn.Linear(width, config.hidden)
        self.logits = nn.Linear(config.hidden + dim * config.direct, tasks)

    def forward(self, summary: Tensor, recent: Jagged, items: Jagged, context: Tensor) -> Tensor:
        """Logits `[candidates, tasks]` from summaries `[examples, seeds, dim]`.

        `recent` and `items` hold tokens grouped by example; `context` has a row per item.
        """
        memory = self._memory(summary, recent)
        attention = _Linear if self.config.ranker_attention == "qla" else _Softmax
        attend = attention(memory, items, self.config)
        rows, x = memory.values, items.values + context
        candidate = x
        for layer in self.layers:
            assert isinstance(layer, Layer)
            targets = QKV(*layer.project(x, layer.query, layer.key, layer.value))
            if layer is self.layers[-1]:
                # Nothing reads the memory after this, so its own outputs are not computed.
                k, v = layer.project(rows, layer.key, layer.value)
                x = layer.finish(x, attend(None, k, v, targets)[1])
            else:
                q, k, v = layer.project(rows, layer.query, layer.key, layer.value)
                to_rows, to_x = attend(q, k, v, targets)
                rows, x = layer.finish(rows, to_rows), layer.finish(x, to_x)
        return self._head(normalize(x), candidate, items.values)

    def _memory(self, summary: Tensor, recent: Jagged) -> Jagged:
        """Each example's summary tokens followed by its recent events, packed."""
        examples, seeds, dim = summary.shape
        starts = seeds * torch.arange(examples + 1, device=summary.device)
        offsets = recent.offsets + starts
        tokens = summary.reshape(-1, dim)
        if len(recent.values) == 0:
            return Jagged(tokens, offsets)
        owner = owners(recent.offsets, len(recent.values))
        row = torch.arange(len(owner), device=owner.device)
        events = recent.values + F.embedding(recent.offsets[owner + 1] - 1 - row, self.recency)
        seed_rows = offsets[:-1, None] + torch.arange(seeds, device=owner.device)
        order = torch.cat([seed_rows.flatten(), row + starts[owner + 1]]).argsort()
        return Jagged(torch.cat([tokens, events]).index_select(0, order), offsets)

    def _head(self, read: Tensor, candidate: Tensor, item: Tensor) -> Tensor:
        read = F.dropout(read, self.config.dropout, self.training)
        direct = [item * self.taste(read)] if self.taste else []
        hidden = F.silu(self.hidden(torch.cat([read, candidate, *direct], 1)))
        # In bfloat16, many candidates would tie.
        with torch.autocast(read.device.type, enabled=False):
            return self.logits(torch.cat([hidden, *direct], 1).float())


class _Linear:
    """QLA, with the memory as source rows and the candidates as target rows."""

    def __init__(self, memory: Jagged, items: Jagged, config: ModelConfig) -> None:
        self.memory, self.items, self.config = memory, items, config

    def __call__(
        self, q: Tensor | None, k: Tensor, v: Tensor, targets: QKV
    ) -> tuple[Tensor, Tensor]:
        return qla(
            QKV(k if q is None else q, k, v),
            self.memory.offsets,
            targets,
            self.items.offsets,
            inner=self.config.inner_activation,
            outer=self.config.outer_activation,
        )


class _Softmax:
    """Softmax attention. Candidates go in tiles, so one large example does not pad the rest."""

    def __init__(self, memory: Jagged, items: Jagged, config: ModelConfig) -> None:
        lengths, counts = memory.lengths, items.lengths
        examples, candidates, device = len(counts), len(items.values), counts.device
        longest = int(lengths.max()) if examples else 1
        slots = torch.arange(longest, device=device)
        self.shape = (examples, longest)
        self.ragged = examples * longest != len(memory.values)
        self.present = slots < lengths[:, None]
        self.memory_rows = ((memory.offsets[:-1, None] + slots) * self.present).flatten()

        self.size = min(max(-(-candidates // max(examples, 1)), 1), _LARGEST_TILE)
        tiles = -(-counts // self.size)
        self.tile_example = torch.repeat_interleave(tiles)
        self.one_tile_each = bool((tiles == 1).all())
        shift = (tiles.cumsum(0) - tiles) * self.size - items.offsets[:-1]
        self.slot = shift[owners(items.offsets, candidates)]
        self.slot += torch.arange(candidates, device=device)

    def __call__(
        self, q: Tensor | None, k: Tensor, v: Tensor, targets: QKV
    ) -> tuple[Tensor, Tensor]:
        k, v = self._padded(k), self._padded(v)
        to_candidates = self._candidates(k, v, targets)
        if q is None:
            return to_candidates[:0], to_candidates
        mask = self.present[:, None, None] if self.ragged else None
        out = F.scaled_dot_product_attention(self._padded(q), k, v, mask).transpose(1, 2)
        return out[self.present] if self.ragged else out.flatten(0, 1), to_candidates

    def _padded(self, rows: Tensor) -> Tensor:
        """Packed memory as `[examples, heads, longest, head_dim]`."""
        if self.ragged:
            rows = rows.index_select(0, self.memory_rows)
        return rows.unflatten(0, self.shape).transpose(1, 2)

    def _candidates(self, k: Tensor, v: Tensor, targets: QKV) -> Tensor:
        present = self.present
        if not self.one_tile_each:
            k, v, present = (each.index_select(0, self.tile_example) for each in (k, v, present))
        q = targets.q * targets.q.shape[-1] ** -0.5
        scores = self._tiled(q) @ k.transpose(2, 3)
        if self.ragged:
            scores = scores.masked_fill(~present[:, None, None], -torch.inf)
        own = self._tiled((q * targets.k).sum(-1, keepdim=True))
        weights = torch.cat([scores, own], -1).softmax(-1)
        out = self._packed(weights[..., :-1] @ v)
        return torch.addcmul(out, self._packed(weights[..., -1:]), targets.v)

    def _tiled(self, rows: Tensor) -> Tensor:
        """Packed candidates as `[tiles, heads, size, width]`."""
        tiles = len(self.tile_example)
        if tiles * self.size != len(rows):
            rows = rows.new_zeros(tiles * self.size, *rows.shape[1:]).index_copy(0, self.slot, rows)
        return rows.unflatten(0, (tiles, self.size)).transpose(1, 2)

    def _packed(self, tiled: Tensor) -> Tensor:
        rows = tiled.transpose(1, 2).flatten(0, 1)
        return rows if len(rows) == len(self.slot) else rows.index_select(0, self.slot)
