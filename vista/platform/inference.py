"""A trained model at work, without gradients."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from vista.config.steps import Precision, SummarizeConfig
from vista.data.batches import HostBatch, tensor, to_rows
from vista.data.columns import Array
from vista.data.examples import budgeted
from vista.data.histories import Packed
from vista.files import Location
from vista.models.layers import Layer
from vista.models.ranker.target_attention import TargetAttention
from vista.models.runtime import Compute, FusedLayer, compute_dtype
from vista.models.summarizer.stack import StreamState
from vista.models.tokens import Tables
from vista.models.vista import Mixes, Vista
from vista.store.models.manifests import Weights
from vista.store.models.weights import read_model


@dataclass(frozen=True)
class Inference:
    model: Vista
    tables: Tables
    compute: Compute
    limits: SummarizeConfig = field(default_factory=SummarizeConfig)

    @classmethod
    def load(
        cls,
        folder: Location,
        device: str,
        precision: Precision,
        limits: SummarizeConfig | None = None,
        weights: Weights = "published",
    ) -> "Inference":
        model, tables = read_model(folder, torch.device(device), weights)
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
        return cls(model, tables, compute, limits or SummarizeConfig())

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
                summaries[short[part]] = self.model.summarize(history, self.tables).float()
            for at in np.flatnonzero(long).tolist():
                user = int(users[at])
                history = to_rows(events.one(user), device)
                summaries[at], state = self.model.stream(history, self.tables, resume.get(user))
                if state is not None:
                    states[user] = state
        return summaries, states

    @torch.inference_mode()
    def rank(
        self, summaries: Tensor, recent: Packed, candidates: Packed, mixes: Mixes = None
    ) -> Array:
        """Logits `[candidates, tasks]`."""
        device = self.compute.device
        rows = to_rows(recent, device), to_rows(candidates, device)
        with self.compute.autocast():
            return self.model.rank(summaries.to(device), *rows, self.tables, mixes).cpu().numpy()

    def score(self, batch: HostBatch, mixes: Mixes = None) -> Array:
        """Both stages, on examples that each have one pass of their own."""
        if batch.cached is None:
            summaries, _ = self.summarize(batch.history)
        else:
            summaries = tensor(batch.cached, self.compute.device)
        return self.rank(summaries, batch.recent, batch.candidates, mixes)
