"""A trained model at work, without gradients."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from vista.config.steps import Precision, SummarizeConfig
from vista.data.catalog import Catalog
from vista.data.columns import Array, Columns, ranges, run_starts, take
from vista.data.examples import budgeted
from vista.data.histories import Packed
from vista.data.schema import ITEM
from vista.data.tensors import distinct_ids, model_columns, renumbered, tensor, to_rows, to_tensors
from vista.files import Location
from vista.models.inputs import VECTOR
from vista.models.layers import Layer
from vista.models.runtime import Compute
from vista.models.stage_two import CONTEXT, RECENT, stage_two
from vista.models.summarizer.stack import StreamState
from vista.models.tokens import Tables
from vista.models.vista import Vista
from vista.ops import Jagged
from vista.platform.loader import suited
from vista.store.models.manifests import ModelManifest, Weights
from vista.store.models.weights import DENSE, read_tables, read_tensors

_ITEM_CHUNK = 1 << 16
_EXACT_BLOCKS = 4


def with_vectors(
    model: Any, tables: Tables, catalog: Catalog | None, ids: Columns | None = None
) -> Tables:
    """Add the table of projected pretrained item vectors: all rows, or those in `ids`."""
    if model.tokens.vectors is None:
        return tables
    assert catalog
    assert catalog.vectors
    values = catalog.vectors.values if ids is None else catalog.vectors.values[ids[VECTOR]]
    return {**tables, VECTOR: model.tokens.vectors(tensor(values, model.calibration.device))}


def fetch_rows(model: Any, tables: Tables, catalog: Catalog | None, ids: Columns) -> Tables:
    """Copy just these rows to the model's device, so that no table has to fit on a GPU."""
    rows = {}
    for name, table in tables.items():
        # An id that is newer than the table is unknown to it.
        known = torch.from_numpy(ids[name] * (ids[name] < len(table)))
        rows[name] = table[known].to(model.calibration.device)
    return with_vectors(model, rows, catalog, ids)


@dataclass(frozen=True)
class Inference:
    """Runs a trained model on NumPy columns: summaries, item tokens and stage 2."""

    model: Any
    tables: Tables | Callable[[Columns], Tables]
    """The whole embedding tables, or a function that fetches the rows of some ids."""
    compute: Compute
    limits: SummarizeConfig = field(default_factory=SummarizeConfig)

    @staticmethod
    def load(
        folder: Location,
        device: str,
        precision: Precision,
        limits: SummarizeConfig | None = None,
        weights: Weights = "published",
        catalog: Catalog | None = None,
    ) -> "Inference":
        """Load a stored model. One with pretrained item vectors needs their `catalog`."""
        manifest = ModelManifest.read(folder)
        kind, learned = suited(manifest, Inference), read_tables(folder, manifest, weights)
        with torch.random.fork_rng(devices=[]):  # A model is made with random weights.
            model = kind.dense(folder, weights).to(device).eval().requires_grad_(False)
        compute = Compute.on(device, precision, model.config.dim)
        for layer in (each for each in model.modules() if isinstance(each, Layer)):
            layer.to(compute.dtype)  # Autocast would convert it again on every call.
        inference = kind.of(model, learned, catalog, compute).loaded(folder, weights)
        return replace(inference, limits=limits) if limits else inference

    @classmethod
    def of(cls, model: Any, learned: Tables, catalog: Catalog | None, compute: Compute) -> Self:
        if compute.device.type == "cpu":
            return cls(model, with_vectors(model, learned, catalog), compute)
        return cls(model, partial(fetch_rows, model, learned, catalog), compute)

    @staticmethod
    def dense(folder: Location, weights: Weights = "published", *, checkpoint: bool = False) -> Any:
        """The stored model, without its embedding tables."""
        manifest = ModelManifest.read(folder)
        model = Vista(manifest.model, manifest.inputs, checkpoint=checkpoint)
        model.load_state_dict(dict(read_tensors(folder, weights, DENSE)))
        return model

    def loaded(self, folder: Location, weights: Weights) -> "Inference":
        """A hook for legacy models, which load further files."""
        return self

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
        events = Packed(self._events(events.columns, slice(None)), events.offsets)
        tables, (events,) = self._fetched(events)
        lengths = events.lengths[users]
        tokens = self.model.inputs.summary_tokens
        summaries = torch.empty(len(users), tokens, config.dim, device=device)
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

    @torch.no_grad()
    def summaries_at(
        self, events: Packed, user: Array, cut: Array, longest: int
    ) -> Iterator[Array]:
        """In batches, the summary of the first `cut[i]` events of `user[i]`. Both are sorted.

        With causal attention, a user's cuts share one pass, and all but the first few and the last
        round down to a block, as in training. Otherwise each reads its `longest` last events.
        """
        config, device = self.model.config, self.compute.device
        cut, causal = cut * config.summarizes, config.attention == "qla_causal"
        shares = causal & (cut >= _EXACT_BLOCKS * config.block)
        passes = np.append(np.flatnonzero(run_starts(user, shares) | ~shares), len(user))
        sizes, stop = np.diff(passes), cut[passes[1:] - 1]
        start = np.zeros_like(stop) if causal else np.maximum(stop - longest, 0)
        cut = np.where(cut == stop.repeat(sizes), cut, cut - cut % config.block)
        cut = cut - start.repeat(sizes)
        base = events.offsets[user[passes[:-1]]]
        for part in budgeted((stop - start + config.seeds * sizes) / self.limits.batch_events):
            read, offsets = ranges((base + start)[part], (base + stop)[part])
            tables, (history,) = self._fetched(Packed(self._events(events.columns, read), offsets))
            own = passes[part.start : part.stop + 1]
            cuts = Jagged(tensor(cut[own[0] : own[-1]], device), tensor(own - own[0], device))
            with self.compute.autocast():
                summaries = self.model.first_stage(to_rows(history, device), tables, cuts)[0]
            yield summaries.float().cpu().numpy()

    @torch.inference_mode()
    def stage_two(self, given: Columns, listed: bool) -> Array:
        """As `vista.models.stage_two.stage_two`."""
        tables = self.tables
        if callable(tables):
            parts = {
                prefix: {
                    n.removeprefix(prefix): v for n, v in given.items() if n.startswith(prefix)
                }
                for prefix in (RECENT, CONTEXT)
            }
            tables, fetched = self._fetched(*(Packed(p, np.zeros(0)) for p in parts.values()))
            for prefix, part in zip(parts, fetched, strict=True):
                given = given | {prefix + name: values for name, values in part.columns.items()}
        with self.compute.autocast():
            found = stage_two(self.model, tables, to_tensors(given, self.compute.device), listed)
        return found.float().cpu().numpy()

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

    def _events(self, columns: Columns, rows: Array | slice) -> Columns:
        return model_columns(self.model.inputs.event, columns, rows)

    def _fetched(self, *parts: Packed) -> tuple[Tables, Sequence[Packed]]:
        if not callable(self.tables):
            return self.tables, parts
        ids = distinct_ids(self.model.inputs.looked_up, *(each.columns for each in parts))
        with torch.inference_mode(False), torch.no_grad():  # FBGEMM has no kernels for that mode.
            return self.tables(ids), [Packed(renumbered(p.columns, ids), p.offsets) for p in parts]
