"""A trained model: safetensors and JSON, read without unpickling and without TorchRec."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import safetensors.torch
import torch
from torch import Tensor

from vista.data.neighbours import Neighbours
from vista.files import Location
from vista.models.vista import Vista
from vista.store.models.manifests import ModelManifest, Weights
from vista.store.versioning.formats import read_verified

_DENSE = "dense.safetensors"
PRIOR = "prior.safetensors"
_NEIGHBOURS = "neighbours.safetensors"


@dataclass(frozen=True)
class Shard:
    """The part of a table that starts at `row` and `column`."""

    table: str
    row: int
    column: int
    values: Tensor
    squares: Tensor | None = None
    """Adagrad's sum for each row, which a continued run starts from."""


def write_weights(
    folder: Location, rank: int, dense: Vista | None, shards: Iterable[Shard]
) -> dict[str, str]:
    """Write what one worker holds, so that no table is gathered. Returns checksums by file."""
    named = {f"{p.row},{p.column},{p.table}": p for p in shards}
    files = {
        f"tables-{rank:05d}.safetensors": {key: p.values for key, p in named.items()},
        f"squares-{rank:05d}.safetensors": {
            key: p.squares for key, p in named.items() if p.squares is not None
        },
    }
    if dense is not None:
        files[_DENSE] = dense.state_dict()
    checksums = {}
    for name, tensors in files.items():
        if tensors:
            checksums[name] = write_tensors(folder / name, tensors)
    return checksums


def write_tensors(file: Location, tensors: Mapping[str, Tensor]) -> str:
    content = safetensors.torch.save({k: v.cpu().contiguous() for k, v in tensors.items()})
    file.write_bytes(content)
    return hashlib.sha256(content).hexdigest()


def write_neighbours(folder: Location, neighbours: Neighbours) -> dict[str, str]:
    tensors = {name: torch.from_numpy(each) for name, each in vars(neighbours).items()}
    return {_NEIGHBOURS: write_tensors(folder / _NEIGHBOURS, tensors)}


def read_neighbours(folder: Location, weights: Weights = "published") -> Neighbours | None:
    stored = {name: each.numpy() for name, each in read_tensors(folder, weights, _NEIGHBOURS)}
    return Neighbours(**stored) if stored else None


def read_model(
    folder: Location, device: torch.device, weights: Weights = "published"
) -> tuple[Vista, dict[str, Tensor]]:
    """The dense layers in evaluation mode, and the tables, whole."""
    manifest = ModelManifest.read(folder)
    tables = {name: torch.empty(rows, manifest.model.dim) for name, rows in manifest.rows.items()}
    load_shards(folder, [Shard(name, 0, 0, table) for name, table in tables.items()], weights)
    model = read_dense(folder, weights).to(device).eval().requires_grad_(False)
    return model, {name: table.to(device) for name, table in tables.items()}


def read_dense(
    folder: Location, weights: Weights = "published", *, checkpoint: bool = False
) -> Vista:
    manifest = ModelManifest.read(folder)
    model = Vista(manifest.model, manifest.inputs, checkpoint=checkpoint)
    model.load_state_dict(dict(read_tensors(folder, weights, _DENSE)))
    return model


@torch.no_grad()
def load_shards(folder: Location, shards: Sequence[Shard], weights: Weights = "published") -> None:
    """Fill in what the model has of each shard, however it was cut. Newer rows stay as they are."""
    kinds = ("tables", "squares") if any(p.squares is not None for p in shards) else ("tables",)
    for kind in kinds:
        for key, stored in read_tensors(folder, weights, kind):
            row, column, table = key.split(",", 2)
            for shard in (each for each in shards if each.table == table):
                to, of = _overlap(shard.row, len(shard.values), int(row), len(stored))
                if kind == "tables":
                    width = shard.values.shape[1]
                    across, within = _overlap(shard.column, width, int(column), stored.shape[1])
                    shard.values[to, across].copy_(stored[of, within])
                elif shard.squares is not None:
                    shard.squares[to].copy_(stored[of])


def _overlap(start: int, size: int, other: int, other_size: int) -> tuple[slice, slice]:
    """What two ranges share, as a slice of each."""
    low = max(start, other)
    high = max(min(start + size, other + other_size), low)
    return slice(low - start, high - start), slice(low - other, high - other)


def read_tensors(folder: Location, weights: Weights, prefix: str) -> Iterator[tuple[str, Tensor]]:
    checksums = ModelManifest.read(folder).weights
    if weights not in checksums:
        weights = "validated"  # There was no refit.
    for name, checksum in checksums[weights].items():
        if name.startswith(prefix):
            content = read_verified(folder / weights / name, checksum)
            yield from safetensors.torch.load(content).items()
