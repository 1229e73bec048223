"""A trained model at work, without gradients."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from vista.config.steps import Precision, SummarizeConfig
from vista.data.batches import HostBatch, distinct_ids, renumbered, tensor, to_rows
from vista.data.catalog import Catalog
from vista.data.columns import Array, Columns, take
from vista.data.examples import budgeted
from vista.data.histories import Packed
from vista.data.neighbours import Neighbours
from vista.data.schema import ITEM
from vista.data.signals import Signals
from vista.data.signals.base import ItemTable
from vista.files import Location
from vista.models.inputs import VECTOR
from vista.models.layers import Layer
from vista.models.ranker.target_attention import TargetAttention
from vista.models.retriever import SCALE
from vista.models.runtime import Compute, FusedLayer, compute_dtype
from vista.models.summarizer.stack import StreamState
from vista.models.tokens import Tables
from vista.models.vista import Mixes, Vista
from vista.store.mapped import mapped_rows
from vista.store.models.manifests import Weights
from vista.store.models.weights import read_model, read_neighbours

_ITEM_CHUNK = 1 << 16


def with_vectors(
    model: Vista, tables: Tables, catalog: Catalog | None, ids: Columns | None = None
) -> Tables:
    """The tables, and the one that the model makes of the given vectors: all, or those in `ids`."""
    if model.tokens.vectors is None:
        return tables
    assert catalog
    assert catalog.vectors
    values = catalog.vectors.values if ids is None else catalog.vectors.values[ids[VECTOR]]
    return {**tables, VECTOR: model.tokens.vectors(tensor(values, model.calibration.device))}


def fetch_rows(model: Vista, tables: Tables, catalog: Catalog | None, ids: Columns) -> Tables:
    """Copy just these rows to the model's device, so that no table has to fit on a GPU."""
    rows = {}
    for name, table in tables.items():
        # An id that is newer than the table is unknown to it.
        known = torch.from_numpy(ids[name] * (ids[name] < len(table)))
        rows[name] = table[known].to(model.calibration.device)
    return with_vectors(model, rows, catalog, ids)


@dataclass(frozen=True)
class Inference:
    model: Vista
    tables: Tables | Callable[[Columns], Tables]
    """Whole, or a function that fetches some of their rows. Workers must then call it in step."""
    compute: Compute
    limits: SummarizeConfig = field(default_factory=SummarizeConfig)
    neighbours: Neighbours | None = None

    @classmethod
    def load(
        cls,
        folder: Location,
        device: str,
        precision: Precision,
        limits: SummarizeConfig | None = None,
        weights: Weights = "published",
        catalog: Catalog | None = None,
    ) -> "Inference":
        """A model that reads given item vectors needs the `catalog` that holds them."""
        model, learned = read_model(folder, torch.device(device), weights)
        compute = Compute.on(device, precision, model.config.dim)
        # Autocast would convert these again on every call.
        for layer in model.modules():
            if isinstance(layer, Layer) or layer is model.ranker.hidden:
                layer.to(compute.dtype)
        reader = model.ranker.reader
        # oneDNN fuses only where the processor itself multiplies in bfloat16.
        fuses = device == "cpu" and compute.dtype == compute_dtype("auto", device) == torch.bfloat16
        if fuses and isinstance(reader, TargetAttention):
            reader.layers = nn.ModuleList(FusedLayer(cast(Layer, each)) for each in reader.layers)
        tables: Tables | Callable[[Columns], Tables] = (
            with_vectors(model, learned, catalog)
            if device == "cpu"
            else partial(fetch_rows, model, learned, catalog)
        )
        neighbours = read_neighbours(folder, weights)
        return cls(model, tables, compute, limits or SummarizeConfig(), neighbours)

    @torch.no_grad()
    def summarize(
        self, events: Packed, users: Array | None = None, resume: Mapping[int, StreamState] = {}
    ) -> tuple[Tensor, dict[int, StreamState]]:
        """Summaries `[users, seeds, dim]`, and the states of the histories that were streamed.

        Short histories go in batches of a budget of events, and long ones in chunks.
        """
        config, device = self.model.config, self.compute.device
        users = np.arange(len(events.lengths)) if users is None else users
        if not config.summarizes:
            return torch.zeros(len(users), 1, config.dim, device=device), {}
        events = Packed({n: events.columns[n] for n in self.model.inputs.event}, events.offsets)
        tables, (events,) = self._fetched(events)
        lengths = events.lengths[users]
        summaries = torch.empty(
            len(users), self.model.inputs.summary_tokens, config.dim, device=device
        )
        states = {}
        # Full attention streams by sweeping once per layer, so it streams only when it must.
        causal = config.attention == "qla_causal"
        long = lengths >= (self.limits.stream_from if causal else 4 * self.limits.batch_events)
        short = np.flatnonzero(~long)
        with self.compute.autocast():
            for part in budgeted((lengths[short] + config.seeds) / self.limits.batch_events):
                history = to_rows(events.select(users[short[part]]), device)
                summaries[short[part]] = self.model.summarize(history, tables).float()
            for at in np.flatnonzero(long).tolist():
                user = int(users[at])
                history = to_rows(events.one(user), device)
                summaries[at], state = self.model.stream(history, tables, resume.get(user))
                if state is not None:
                    states[user] = state
        return summaries, states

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

    @torch.inference_mode()
    def item_tokens(self, items: Columns) -> Array:
        """For items with their features, `[rows, dim]`."""
        tokens = np.empty((len(items[ITEM]), self.model.config.dim), np.float32)
        for start in range(0, len(tokens), _ITEM_CHUNK):
            rows = slice(start, start + _ITEM_CHUNK)
            tables, (part,) = self._fetched(Packed(take(items, rows), np.zeros(0, np.int64)))
            columns = to_rows(part, self.compute.device).columns
            tokens[rows] = self.model.tokens.item(columns, tables).cpu().numpy()
        return tokens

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

    def _fetched(self, *parts: Packed) -> tuple[Tables, Sequence[Packed]]:
        if not callable(self.tables):
            return self.tables, parts
        ids = distinct_ids(self.model.inputs.looked_up, *parts)
        with torch.inference_mode(False), torch.no_grad():  # FBGEMM has no kernels for that mode.
            return self.tables(ids), [renumbered(each, ids) for each in parts]
