"""A trained model: safetensors and JSON, read without unpickling and without TorchRec."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass

import safetensors.torch
import torch
from torch import Tensor

from vista.errors import VistaError
from vista.files import Location
from vista.models.vista import Vista
from vista.store.model_manifest import ModelManifest, Weights

_DENSE = "dense.safetensors"


@dataclass(frozen=True)
class Piece:
    """The part of a table that starts at `row` and `column`."""

    table: str
    row: int
    column: int
    values: Tensor


def write_weights(
    folder: Location, rank: int, dense: Vista | None, pieces: Iterable[Piece]
) -> dict[str, str]:
    """Write what one worker holds, so that no table is gathered. Returns checksums by file."""
    files = {
        f"tables-{rank:05d}.safetensors": {
            f"{p.row},{p.column},{p.table}": p.values for p in pieces
        }
    }
    if dense is not None:
        files[_DENSE] = dense.state_dict()
    checksums = {}
    for name, tensors in files.items():
        if tensors:
            content = safetensors.torch.save({k: v.cpu().contiguous() for k, v in tensors.items()})
            (folder / name).write_bytes(content)
            checksums[name] = hashlib.sha256(content).hexdigest()
    return checksums


def read_model(
    folder: Location, device: torch.device, weights: Weights = "published"
) -> tuple[Vista, dict[str, Tensor]]:
    """The dense layers in evaluation mode, and the tables, whole."""
    manifest = ModelManifest.read(folder)
    if weights not in manifest.weights:
        weights = "validated"  # There was no refit.
    model = Vista(manifest.model, manifest.inputs)
    tables = {name: torch.empty(rows, manifest.model.dim) for name, rows in manifest.rows.items()}
    for name, checksum in manifest.weights[weights].items():
        file = folder / weights / name
        if not file.is_file():
            raise VistaError(f"{file} is missing.")
        content = file.read_bytes()
        if hashlib.sha256(content).hexdigest() != checksum:
            raise VistaError(f"{file} is damaged: its checksum is not the one in its manifest.")
        tensors = safetensors.torch.load(content)
        if name == _DENSE:
            model.load_state_dict(tensors)
            continue
        for key, values in tensors.items():
            row, column, table = key.split(",", 2)
            tables[table][int(row) :, int(column) :][: len(values), : values.shape[1]] = values
    model = model.to(device).eval().requires_grad_(False)
    return model, {name: table.to(device) for name, table in tables.items()}
