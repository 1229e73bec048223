"""A trained model: safetensors and JSON, read without unpickling and without TorchRec."""

import hashlib
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from safetensors import safe_open
from torch import Tensor

from vista.data.columns import Array
from vista.data.neighbours import Neighbours
from vista.files import Location
from vista.models.vista import Vista
from vista.store.mapped import NodeCopy, new_array
from vista.store.models.manifests import ModelManifest, Weights
from vista.store.versioning.formats import on_disk, read_verified

_DENSE = "dense.safetensors"
PRIOR = "prior.safetensors"
_NEIGHBOURS = "neighbours.safetensors"
_CHUNK_BYTES = 1 << 19
"""Small, since a read holds the interpreter's lock, and a server answers while it loads."""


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
    """Memory-mapped, from a copy that the node shares."""
    files = _files(folder, weights, _NEIGHBOURS)

    def build(copy: Path) -> None:
        for name, stored, shape in _slices(files, copy):
            _fill(new_array(copy, name, shape, stored[:1].dtype), stored)

    if not files:
        return None
    copy = NodeCopy(str(files), build)
    return Neighbours(*(copy.array(each.name) for each in fields(Neighbours)))


def read_model(
    folder: Location, device: torch.device, weights: Weights = "published"
) -> tuple[Vista, dict[str, Tensor]]:
    """The dense layers in evaluation mode, and the tables.

    The tables stay on the host. They are read-only memory maps of a copy that the node shares.
    """
    manifest, files = ModelManifest.read(folder), _files(folder, weights, "tables")
    # A column's name need not suit a file.
    numbers = {name: str(number) for number, name in enumerate(manifest.rows)}

    def build(copy: Path) -> None:
        tables = {
            name: new_array(copy, numbers[name], (rows, manifest.model.dim), np.float32)
            for name, rows in manifest.rows.items()
        }
        for key, stored, (rows, width) in _slices(files, copy):
            row, column, name = key.split(",", 2)
            _fill(tables[name][int(row) :, int(column) :][:rows, :width], stored)

    copy = NodeCopy(str(files), build)
    model = read_dense(folder, weights).to(device).eval().requires_grad_(False)
    # Torch has no read-only tensors, and warns of that.
    with warnings.catch_warnings(action="ignore"):
        return model, {name: torch.from_numpy(copy.array(each)) for name, each in numbers.items()}


def _slices(
    files: Mapping[Location, str], downloads: Path
) -> Iterator[tuple[str, Any, tuple[int, ...]]]:
    """Each tensor's name, a reader of its rows, and its shape."""
    for file, checksum in files.items():
        with on_disk(file, downloads, checksum) as path, safe_open(path, "numpy") as tensors:
            for name in tensors.keys():  # noqa: SIM118
                stored = tensors.get_slice(name)
                shape = tuple(stored.get_shape())
                yield name, stored if all(shape) else tensors.get_tensor(name), shape


def _fill(destination: Array, stored: Any) -> None:
    step = max(_CHUNK_BYTES // max(destination[:1].nbytes, 1), 1)
    for start in range(0, len(destination), step):
        stop = min(start + step, len(destination))
        destination[start:stop] = stored[start:stop]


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
    for file, checksum in _files(folder, weights, prefix).items():
        yield from safetensors.torch.load(read_verified(file, checksum)).items()


def _files(folder: Location, weights: Weights, prefix: str) -> dict[Location, str]:
    """With their checksums."""
    checksums = ModelManifest.read(folder).weights
    if weights not in checksums:
        weights = "validated"  # There was no refit.
    named = checksums[weights].items()
    return {folder / weights / name: each for name, each in named if name.startswith(prefix)}
