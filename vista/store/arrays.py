"""Named arrays in safetensors files: writing them, and mapping them from a node's shared copy."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import safe_open

from vista.data.columns import Array, Columns
from vista.files import Location
from vista.store.mapped import NodeCopy, new_array
from vista.store.versioning.formats import on_disk

_CHUNK_BYTES = 1 << 19
"""Small, since a read holds the interpreter's lock, and a server answers while it loads."""


def write_arrays(file: Location, arrays: Columns) -> str:
    """Returns the checksum. The library's own writer would hold two more copies of the arrays."""
    arrays = {name: np.ascontiguousarray(each) for name, each in arrays.items()}
    # The widest types come first, so that each array is aligned.
    names, header, size = sorted(arrays, key=lambda name: -arrays[name].itemsize), {}, 0
    for name in names:
        each, kind = arrays[name], arrays[name].dtype.kind
        dtype = "BOOL" if kind == "b" else f"{kind.upper()}{8 * each.itemsize}"
        places = [size, size := size + each.nbytes]
        header[name] = {"dtype": dtype, "shape": each.shape, "data_offsets": places}
    text, digest = json.dumps(header).encode(), hashlib.sha256()
    text += b" " * (-len(text) % 8)
    with file.create() as stream:
        start = np.frombuffer(len(text).to_bytes(8, "little") + text, np.uint8)
        for each in (start, *(arrays[name].ravel().view(np.uint8) for name in names)):
            for at in range(0, len(each), _CHUNK_BYTES):
                digest.update(block := each[at : at + _CHUNK_BYTES].tobytes())
                stream.write(block)
    return digest.hexdigest()


def mapped_arrays(files: Mapping[Location, str]) -> Columns:
    """The read-only arrays of these files, which come with their checksums."""

    def build(copy: Path) -> None:
        for name, stored, shape in slices(files, copy):
            fill(new_array(copy, name, shape, stored[:1].dtype), stored)

    copy = NodeCopy(str(files), build)
    return {file.stem: copy.array(file.stem) for file in copy.path.glob("*.npy")}


def slices(
    files: Mapping[Location, str], downloads: Path
) -> Iterator[tuple[str, Any, tuple[int, ...]]]:
    """Each tensor's name, a reader of its rows, and its shape."""
    for file, checksum in files.items():
        with on_disk(file, downloads, checksum) as path, safe_open(path, "numpy") as tensors:
            for name in tensors.keys():  # noqa: SIM118
                stored = tensors.get_slice(name)
                shape = tuple(stored.get_shape())
                yield name, stored if all(shape) else tensors.get_tensor(name), shape


def fill(destination: Array, stored: Any) -> None:
    step = max(_CHUNK_BYTES // max(destination[:1].nbytes, 1), 1)
    for start in range(0, len(destination), step):
        stop = min(start + step, len(destination))
        destination[start:stop] = stored[start:stop]
