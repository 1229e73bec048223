"""A trained model: safetensors and JSON, read without unpickling and without TorchRec."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from vista.files import Location
from vista.store.arrays import fill, slices
from vista.store.mapped import NodeCopy, new_array
from vista.store.models.manifests import ModelManifest, Weights
from vista.store.versioning.formats import read_verified, write_checked

DENSE = "dense.safetensors"
PRIOR = "prior.safetensors"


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
    folder: Location, rank: int, dense: nn.Module | None, shards: Iterable[Shard]
) -> dict[str, str]:
    """Write what one worker holds, so that no table is gathered. Returns checksums by file."""
    named = {f"{p.row},{p.column},{p.table}": p for p in shards}
    squares = {key: p.squares for key, p in named.items() if p.squares is not None}
    files = {
        f"tables-{rank:05d}.safetensors": {key: p.values for key, p in named.items()},
        f"squares-{rank:05d}.safetensors": squares,
        DENSE: {} if dense is None else dense.state_dict(),
    }
    return {name: write_tensors(folder / name, each) for name, each in files.items() if each}


def write_tensors(file: Location, tensors: Mapping[str, Tensor]) -> str:
    content = safetensors.torch.save({k: v.cpu().contiguous() for k, v in tensors.items()})
    return write_checked(file, content)


def read_tables(
    folder: Location, manifest: ModelManifest, weights: Weights = "published"
) -> dict[str, Tensor]:
    """They stay on the host, as read-only memory maps of a copy that the node shares."""
    files = files_of(folder, manifest, weights, "tables")
    # A column's name need not suit a file.
    numbers = {name: str(number) for number, name in enumerate(manifest.rows)}

    def build(copy: Path) -> None:
        tables = {
            name: new_array(copy, numbers[name], (rows, manifest.model.dim), np.float32)
            for name, rows in manifest.rows.items()
        }
        for key, stored, (rows, width) in slices(files, copy):
            row, column, name = key.split(",", 2)
            fill(tables[name][int(row) :, int(column) :][:rows, :width], stored)

    copy = NodeCopy(str(files), build)
    # Torch has no read-only tensors, and warns of that.
    with warnings.catch_warnings(action="ignore"):
        return {name: torch.from_numpy(copy.array(each)) for name, each in numbers.items()}


@torch.no_grad()
def load_shards(folder: Location, shards: Sequence[Shard]) -> None:
    """Fill in what the model has of each shard, however it was cut. Newer rows stay as they are."""
    kinds = ("tables", "squares") if any(p.squares is not None for p in shards) else ("tables",)
    for kind in kinds:
        for key, stored in read_tensors(folder, "published", kind):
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
    for file, checksum in files_of(folder, ModelManifest.read(folder), weights, prefix).items():
        yield from safetensors.torch.load(read_verified(file, checksum)).items()


def files_of(
    folder: Location, manifest: ModelManifest, weights: Weights, prefix: str
) -> dict[Location, str]:
    """With their checksums."""
    if weights not in manifest.weights:
        weights = "validated"  # There was no refit.
    named = manifest.weights[weights].items()
    return {folder / weights / name: each for name, each in named if name.startswith(prefix)}
