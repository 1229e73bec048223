"""A trained model at work, without gradients."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from vista.data.catalog import Catalog
from vista.data.columns import Array, Columns
from vista.data.histories import Packed
from vista.files import Location
from vista.legacy.batches import HostBatch, tensor, to_rows
from vista.legacy.fused import FusedLayer
from vista.legacy.model import Mixes, Vista
from vista.legacy.neighbours import Neighbours
from vista.legacy.retriever import SCALE
from vista.legacy.signals import Signals
from vista.legacy.signals.base import ItemTable
from vista.legacy.stored import ModelManifest, read_neighbours
from vista.legacy.target_attention import TargetAttention
from vista.models.layers import Layer
from vista.models.runtime import compute_dtype
from vista.platform import inference
from vista.store.mapped import mapped_rows
from vista.store.models.manifests import Weights
from vista.store.models.weights import DENSE, read_tensors

_ITEM_CHUNK = 1 << 16


@dataclass(frozen=True)
class Inference(inference.Inference):
    model: Vista
    neighbours: Neighbours | None = None

    @staticmethod
    def dense(
        folder: Location, weights: Weights = "published", *, checkpoint: bool = False
    ) -> Vista:
        manifest = ModelManifest.read(folder)
        model = Vista(manifest.model, manifest.inputs, checkpoint=checkpoint)
        model.load_state_dict(dict(read_tensors(folder, weights, DENSE)))
        return model

    def loaded(self, folder: Location, weights: Weights) -> "Inference":
        compute, reader = self.compute, self.model.ranker.reader
        self.model.ranker.hidden.to(compute.dtype)
        # oneDNN fuses only where the processor itself multiplies in bfloat16.
        native = compute.dtype == compute_dtype("auto", compute.device) == torch.bfloat16
        if native and compute.device.type == "cpu" and isinstance(reader, TargetAttention):
            reader.layers = nn.ModuleList(FusedLayer(cast(Layer, each)) for each in reader.layers)
        return replace(self, neighbours=read_neighbours(folder, weights))

    @torch.inference_mode()
    def rank(
        self, summaries: Tensor, recent: Packed, candidates: Packed, mixes: Mixes = None
    ) -> Array:
        """Logits `[candidates, tasks]`, with more columns for each mix and neighbours' weight."""
        tables, parts = self._fetched(recent, candidates)
        device = self.compute.device
        recent_rows, rows = (to_rows(each, device) for each in parts)
        with self.compute.autocast():
            outputs = self.model.rank(summaries.to(device), recent_rows, rows, tables, mixes)
        logits = outputs.cpu().numpy()
        if self.neighbours is None:
            return logits
        scale = 1.0 if mixes else float(self.model.calibration[1, 0])
        added = scale * self.neighbours.logits(recent, candidates)
        return (logits[:, :, None] + added[:, None]).reshape(-1, logits.shape[1] * added.shape[1])

    def summaries_of(self, history: Packed, cached: Array | None) -> Tensor:
        return self.summarize(history)[0] if cached is None else tensor(cached, self.compute.device)

    def score(self, batch: HostBatch, mixes: Mixes = None) -> Array:
        """Both stages, on examples that each have one pass of their own."""
        summaries = self.summaries_of(batch.history, batch.cached)
        return self.rank(summaries, batch.recent, batch.candidates, mixes)

    @torch.inference_mode()
    def query(self, summaries: Tensor, recent: Packed, context: Columns) -> Array:
        """The retriever's vector for one request of each example, `[examples, dim]`."""
        requests = {name: context[name] for name in self.model.inputs.context}
        tables, parts = self._fetched(recent, Packed(requests, np.arange(len(summaries) + 1)))
        device = self.compute.device
        recent_rows, rows = (to_rows(each, device) for each in parts)
        with self.compute.autocast():
            return (
                self.model.query(summaries.to(device), recent_rows, rows, tables)[0].cpu().numpy()
            )

    def item_vectors(self, catalog: Catalog, rows: Array | None = None) -> Array:
        """The retriever's unit vector for these item rows, or for all."""
        assert self.model.retriever
        rows = np.arange(len(catalog.popularity)) if rows is None else rows
        vectors = np.empty((len(rows), self.model.config.dim), np.float32)
        for start in range(0, len(rows), _ITEM_CHUNK):
            part = slice(start, start + _ITEM_CHUNK)
            tokens = torch.from_numpy(self.item_tokens(catalog.describe(rows[part])))
            vectors[part] = self.model.retriever.items(tokens).numpy()
        return vectors

    @torch.inference_mode()
    def item_bias(self, statistics: Array) -> Array:
        """What the items' trends add to their cosines with a query."""
        assert self.model.retriever
        bias = self.model.retriever.bias(tensor(statistics, self.compute.device))
        return (bias / SCALE).cpu().numpy()

    def searched_vectors(
        self,
        catalog: Catalog,
        signals: Signals,
        tables: Mapping[str, ItemTable],
        key: str | None = None,
    ) -> Array:
        """Each item row's vector and then its bias, as a snapshot with these tables has them.

        A node's processes share those of one `key`.
        """

        def vectors(rows: Array) -> Array:
            statistics = signals.item_rows(tables, rows, np.zeros(1, np.int64))[0]
            return np.column_stack([self.item_vectors(catalog, rows), self.item_bias(statistics)])

        return mapped_rows(len(catalog.popularity), vectors, key)
