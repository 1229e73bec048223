"""A snapshot and the model that made it, loaded as a pair."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch

from vista.config.steps import Precision
from vista.data.batches import timing
from vista.data.columns import Array, concatenate, offsets_of, owners, take
from vista.data.counts import Counts
from vista.data.histories import Packed
from vista.data.schema import TIME
from vista.data.statistics import statistics
from vista.files import Location
from vista.models.inputs import STATISTICS
from vista.platform.inference import Inference
from vista.store.catalog import read_catalog
from vista.store.entry import Entry
from vista.store.formats import verify
from vista.store.mapped import MappedSummaries
from vista.store.quantization import dequantize
from vista.store.snapshot import Snapshot
from vista.store.trends import TRENDS, read_trends
from vista.store.workspace import Workspace


class Scorer:
    def __init__(self, workspace: Workspace, snapshot: Location, precision: Precision) -> None:
        self.snapshot, self.snapshot_id = Snapshot.open(snapshot), snapshot.name
        self.manifest = manifest = self.snapshot.manifest
        self.layout, self.schema = manifest.layout, manifest.layout.events
        self.inputs = self.schema.inputs
        for name, checksum in manifest.checksums.items():
            if name.startswith("catalog/"):
                verify(snapshot / name, checksum)
        self.catalog = read_catalog(self.schema, snapshot / "catalog")
        self.inference = Inference.load(
            workspace.root / "models" / manifest.model_version, "cpu", precision
        )
        trends = manifest.checksums.get(TRENDS)
        self.trends = read_trends(snapshot, trends) if trends else None
        self.unknown = Entry.unknown(self.snapshot)

    @cached_property
    def summaries(self) -> MappedSummaries:
        """Copied to this node on first use. A server with a key-value store never asks."""
        return MappedSummaries(self.snapshot)

    def now(self, entry: Entry) -> int:
        """The time of a candidate that states none.

        The log's clock runs on from its newest event, so an old log scores as it did then.
        """
        if not self.schema.clock:
            return entry.last_time + 1
        return max(
            self.manifest.newest_time + int(self.manifest.age_seconds * 1e6), entry.last_time
        )

    def logits(self, entries: Sequence[Entry], candidates: Packed) -> Array:
        """`[candidates, tasks]`, for candidates with their time, item and context features."""
        owner = owners(candidates.offsets)
        last_time, depth = np.array([(e.last_time, e.events) for e in entries])[owner].T
        columns = take(concatenate([entry.profile for entry in entries]), owner)
        columns |= candidates.columns
        columns |= timing(columns[TIME], last_time, np.ascontiguousarray(depth), self.catalog)

        config = self.inference.model.config
        kept = Packed(
            concatenate([entry.recent for entry in entries]),
            offsets_of([len(entry.recent[TIME]) for entry in entries]),
        )
        counts = Counts(kept.columns, self.schema) if config.counted else None
        stops = kept.offsets[1:][owner]
        starts = np.maximum(kept.offsets[owner], stops - config.counted)
        inputs = {name: columns[name] for name in self.inputs.candidate}
        inputs[STATISTICS] = statistics(columns, counts, starts, stops, self.trends)

        scale = np.stack([entry.scale for entry in entries])
        values = np.stack([entry.values for entry in entries]).reshape(*scale.shape, -1)
        summaries = torch.from_numpy(dequantize(values, scale))
        recent = kept.last(np.arange(len(entries)), config.recent)
        return self.inference.rank(summaries, recent, Packed(inputs, candidates.offsets))


def probabilities(logits: Array) -> Array:
    return np.exp(-np.logaddexp(0, -logits))
