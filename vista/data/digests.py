"""Fingerprints of histories and of their beginnings, to tell what a refresh can reuse."""

from collections.abc import Sequence

import numpy as np

from vista.data.columns import Array
from vista.data.hashing import combine, mix
from vista.data.histories import Packed


class Digests:
    """Covers all that the model reads, so a late event or a changed item feature shows."""

    def __init__(self, events: Packed, names: Sequence[str]) -> None:
        self.offsets = events.offsets
        state = np.arange(self.offsets[-1]) - np.repeat(self.offsets[:-1], events.lengths)
        for number, name in enumerate(names):
            values = events.columns[name]
            bits = values.view(np.int32) if values.dtype == np.float32 else values
            # A padded slot is 0 and adds nothing, so a column's width does not matter.
            bits = bits if bits.ndim == 2 else bits[:, None]
            factors = combine(number, np.arange(bits.shape[1])).view(np.int64) | 1
            state += bits[:, 0] * factors if len(factors) == 1 else bits @ factors
        self.running = np.zeros(len(state) + 1, np.int64)
        np.cumsum(mix(state).view(np.int64), out=self.running[1:])

    def of(self, users: Array, lengths: Array) -> Array:
        """The digest of each user's first `lengths` events."""
        starts = self.offsets[users]
        return self.running[starts + lengths] - self.running[starts]
