"""The two primitives that every mode of QLA is made of, and the choice of their back end."""

from typing import Protocol

from torch import Tensor

from vista.ops.cpu import TiledSegments


class Segments(Protocol):
    """Packed rows divided into segments: users in full attention, blocks in causal attention."""

    def write(self, k: Tensor, v: Tensor, activation: str) -> Tensor:
        """Each segment's `φ(K)ᵀV`, `[segments, heads, head_dim, head_dim]`, at least float32."""

    def read(self, q: Tensor, states: Tensor, activation: str) -> Tensor:
        """Each row's `φ(q)` times its segment's state, with the shape and dtype of `q`."""


def segment(offsets: Tensor, rows: int, heads: int, backend: str = "auto") -> Segments:
    """Plan once for all the layers that share `offsets`."""
    return TiledSegments(offsets, rows, heads)
