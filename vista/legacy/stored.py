"""The records and files that only legacy runs, models and snapshots have."""

import hashlib
import io
import json
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import Field

from vista.data.columns import from_arrow, to_arrow
from vista.files import Location
from vista.legacy.neighbours import Neighbours
from vista.legacy.signals import Inputs, Signals
from vista.legacy.signals.base import ItemTable, Span
from vista.store.arrays import mapped_arrays, write_arrays
from vista.store.models import manifests
from vista.store.versioning.formats import read_verified

_NEIGHBOURS = "neighbours.safetensors"


class RunState(manifests.RunState):
    best_lists: tuple[float, float] | None = None
    """NDCG and AUC, where they are the criterion in place of the loss."""
    base_logits: list[float] = Field(default_factory=list)
    """Of each task's rate among the held-out events."""
    recalibration: list[tuple[float, float, float]] = Field(default_factory=list)
    """For each task, the best checkpoint's mix, scale and shift: see `Vista.calibration`."""
    neighbours_weights: tuple[float, float] = (0, 0)
    """Chosen on the held-out events. 0 where they do not help, and the model then keeps none."""
    counts_held_out: bool = False
    """Whether penalties are spread over the held-out rows too, as in a run begun by 0.1.0."""


class ListPlan(manifests.ListPlan):
    requests_per_user: float
    """Lists that validation asks for, for each user who has held-out events."""


class RunManifest(manifests.RunManifest):
    span: Span | None = None
    """Set if the model reads trends."""
    lists: ListPlan | None = None
    state: RunState = Field(default_factory=RunState)


class ModelManifest(manifests.ModelManifest):
    span: Span | None = None
    lists: ListPlan | None = None
    compact: bool = True
    """Whether its snapshots may keep a bounded state. Those of 0.1.0 keep the counted events."""

    @property
    def signals(self) -> Signals:
        return Signals(self.events, self.model, self.span, compact=self.compact)

    @property
    def inputs(self) -> Inputs:
        return self.signals.inputs(self.upstream.dim if self.upstream else 0, self.vector_width)


def write_neighbours(folder: Location, neighbours: Neighbours) -> dict[str, str]:
    return {_NEIGHBOURS: write_arrays(folder / _NEIGHBOURS, vars(neighbours))}


def read_neighbours(
    folder: Location, weights: manifests.Weights = "published"
) -> Neighbours | None:
    from vista.store.models.weights import files_of

    files = files_of(folder, ModelManifest.read(folder), weights, _NEIGHBOURS)
    return Neighbours(**mapped_arrays(files)) if files else None


def write_item_tables(tables: Mapping[str, ItemTable], folder: Location) -> dict[str, str]:
    """Each signal's table, with one row per item row at each edge. Returns checksums by file."""
    checksums = {}
    for name, table in tables.items():
        out, file = io.BytesIO(), folder / f"{name}.parquet"
        rows = pa.table({name: to_arrow(table.values.reshape(-1, table.values.shape[2]))})
        notes = {"edges": json.dumps(table.edges.tolist()), "lag": str(table.lag)}
        pq.write_table(rows.replace_schema_metadata(notes), out, use_dictionary=False)
        file.write_bytes(out.getvalue())
        checksums[file.name] = hashlib.sha256(out.getvalue()).hexdigest()
    return checksums


def read_item_tables(
    signals: Signals, folder: Location, checksums: Mapping[str, str]
) -> dict[str, ItemTable]:
    tables = {}
    for name in (signal.name for signal in signals.with_tables):
        content = read_verified(folder / f"{name}.parquet", checksums[f"{name}.parquet"])
        table = pq.ParquetFile(pa.BufferReader(content)).read()
        notes = table.schema.metadata or {}  # Format 1 has one edge, and no notes.
        edges, values = np.array(json.loads(notes.get(b"edges", "[0]"))), from_arrow(table[name])
        values = values.reshape(len(edges), -1, values.shape[1])
        tables[name] = ItemTable(edges, values, int(notes.get(b"lag", 0)))
    return tables
