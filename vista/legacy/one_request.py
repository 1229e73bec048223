"""Stage 2 and the retriever for one user in one context, as dense graphs that export to ONNX.

They use `Vista`'s own weights and give its results. With one user there is nothing jagged to
arrange, which is most of what a small model spends its time on.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from vista.legacy.model import Vista
from vista.legacy.retriever import BIAS_GAIN, CONTEXT_GAIN, SCALE
from vista.legacy.target_attention import TargetAttention
from vista.models.inputs import GAP, STATISTICS, TOKEN
from vista.models.layers import Layer
from vista.models.ranker.factors import Factors
from vista.models.stage_two import CONTEXT, ITEMS, RECENT, SUMMARY
from vista.models.tokens import Tables


def why_not_exportable(model: Vista) -> str | None:
    if model.config.architecture != "vista" or model.config.ranker_attention != "softmax":
        return "it needs model.architecture=vista and model.ranker_attention=softmax"
    if any(not isinstance(each, Factors) or model.summarizer is None for each in model.poolings):
        return "the only pooled tokens that it can read are those of model.factors, in a summary"
    return None


class OneRequest(nn.Module):
    def __init__(self, model: Vista, tables: Tables, names: list[str]) -> None:
        super().__init__()
        self.model, self.tables, self.names = model, tables, names
        self.dim, self.heads = model.config.dim, model.config.heads

    def forward(self, *values: Tensor) -> Tensor:
        model, given = self.model, dict(zip(self.names, values, strict=True))
        recent, context = (
            {n.removeprefix(prefix): each for n, each in given.items() if n.startswith(prefix)}
            for prefix in (RECENT, CONTEXT)
        )
        summary = model.adapter(given[SUMMARY]) if model.adapter else given[SUMMARY]
        seeds, pooled = summary[: model.config.seed_tokens], summary[model.config.seed_tokens :]
        events, ages = None, torch.zeros(0, dtype=torch.int64)
        if recent:
            events = model.tokens.event(recent, recent[TOKEN])
            # Not a falling range: ONNX Runtime turns a look-up by one into a wrong slice.
            ages = recent[GAP].shape[0] - 1 - torch.arange(recent[GAP].shape[0])
        situation = model.tokens.context(context, self.tables)
        if ITEMS not in given:
            return self._query(seeds, events, ages, situation)[0]

        items, statistics = given[ITEMS], given.get(STATISTICS, given[ITEMS][:, :0])
        plain: Tensor | float = 0.0
        if model.corrects:
            assert model.retriever
            query, normalizer = self._query(seeds, events, ages, situation)
            plain = model.retriever.items(items) @ (SCALE * query.T) - normalizer
            if own := list(model.inputs.item_statistics):
                plain = plain + model.retriever.bias(statistics[:, own])[:, None]
            statistics = torch.cat([statistics, plain / 4], 1)
        network = self._network(seeds, events, ages, items, situation, statistics)
        for pooling in model.poolings:
            assert isinstance(pooling, Factors)
            weights, offset = pooling.linear_form(pooled[None])
            factors = items @ weights[0] + (situation @ pooling.context_bias + offset)
            plain, network = (plain, network + factors) if model.corrects else (factors, network)
        mix, scale, shift = model.calibration
        return scale * plain + (scale * mix) * network + shift

    def _query(
        self, seeds: Tensor, events: Tensor | None, ages: Tensor, situation: Tensor
    ) -> tuple[Tensor, Tensor]:
        retriever, memory, z = self.model.retriever, seeds, CONTEXT_GAIN * situation
        assert retriever
        if events is not None:
            events, ages = self._normalize(events[-retriever.window :]), ages[-retriever.window :]
            memory, z = torch.cat([seeds, events]), z + events[-1:].sum(0)
        first = z.new_zeros(self.model.config.seed_tokens, self.heads)
        for layer, by_age in zip(retriever.layers, retriever.position_bias, strict=True):
            assert isinstance(layer, Layer)
            bias = torch.cat([first, F.embedding(ages, BIAS_GAIN * by_age)]).T[:, None]
            q, k = self._queries(layer, self._normalize(z)), self._split(layer.key(memory))
            attended = (q @ k.transpose(1, 2) + bias).softmax(2) @ self._split(layer.value(memory))
            z = self._finish(layer, z, attended)
        z = self._normalize(z)
        return F.normalize(z + retriever.out(z)), retriever.normalizer(z)

    def _network(
        self,
        seeds: Tensor,
        events: Tensor | None,
        ages: Tensor,
        items: Tensor,
        situation: Tensor,
        statistics: Tensor,
    ) -> Tensor:
        ranker, memory, candidates = self.model.ranker, seeds, items + situation
        assert isinstance(ranker.reader, TargetAttention)
        if events is not None:
            memory = torch.cat([seeds, events + F.embedding(ages, ranker.recency)])
        if len(ranker.statistics):
            candidates = candidates + statistics @ ranker.statistics
        x = candidates
        for layer in ranker.reader.layers:
            assert isinstance(layer, Layer)
            sources, targets = self._normalize(memory), self._normalize(x)
            k, v = (
                self._split(layer.key(sources)).transpose(1, 2),
                self._split(layer.value(sources)),
            )
            q = self._queries(layer, targets)
            own = (q * self._split(layer.key(targets))).sum(2, keepdim=True)
            weights = torch.cat([own, q @ k], 2).softmax(2)
            attended = weights[..., 1:] @ v + weights[..., :1] * self._split(layer.value(targets))
            x = self._finish(layer, x, attended)
            if layer is not ranker.reader.layers[-1]:
                among = (self._queries(layer, sources) @ k).softmax(2) @ v
                memory = self._finish(layer, memory, among)
        read, direct = self._normalize(x), [statistics] if len(ranker.statistics) else []
        if taste := ranker.taste:
            user = taste.of_summary(seeds.reshape(1, -1))
            direct.insert(0, items * (taste.of_read(read) + user))
        return ranker.head(read, candidates, direct)

    def _normalize(self, x: Tensor) -> Tensor:
        return F.layer_norm(x, (self.dim,))

    def _split(self, x: Tensor) -> Tensor:
        return x.reshape(-1, self.heads, self.dim // self.heads).transpose(0, 1)

    def _queries(self, layer: Layer, x: Tensor) -> Tensor:
        return self._split(x @ (layer.query.weight.T * (self.dim // self.heads) ** -0.5))

    def _finish(self, layer: Layer, x: Tensor, attended: Tensor) -> Tensor:
        x = x + layer.out(attended.transpose(0, 1).reshape(-1, self.dim))
        out: Tensor = x + layer.sglu(self._normalize(x))
        return out
