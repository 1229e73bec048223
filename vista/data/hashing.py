"""Hashes that are the same in every process and every release.

They place users in buckets and hashed ids in rows, so stored data depends on them.
"""

import hashlib

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike, NDArray

_MASK = (1 << 64) - 1
_STEP = 0x9E3779B97F4A7C15
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
_LOW_BYTES = np.array([(1 << (8 * count)) - 1 for count in range(9)], np.uint64)


def mix(values: ArrayLike) -> NDArray[np.uint64]:
    """SplitMix64's scrambler, elementwise."""
    state = np.array(values, ndmin=1).astype(np.uint64, copy=False)
    state += np.uint64(_STEP)
    for shift, factor in _ROUNDS:
        state ^= state >> np.uint64(shift)
        state *= np.uint64(factor)
    state ^= state >> np.uint64(31)
    return state


def combine(*keys: ArrayLike) -> NDArray[np.uint64]:
    """One hash of several integer keys, which broadcast."""
    state = mix(keys[0])
    for key in keys[1:]:
        state = mix(state ^ np.asarray(key).astype(np.uint64, copy=False))
    return state


def uniform(*keys: ArrayLike) -> NDArray[np.float64]:
    """Draws from [0, 1) that depend on the keys alone: not on call order, batch or worker."""
    return (combine(*keys) >> np.uint64(11)) / float(1 << 53)


def hash_ids(ids: pa.Array) -> NDArray[np.uint64]:
    """Hash strings: start from the length, and mix in the UTF-8 bytes eight at a time."""
    ids = ids.cast(pa.large_string())
    if len(ids) == 0:
        return np.empty(0, np.uint64)
    _, offsets, data = ids.buffers()
    bounds = np.frombuffer(offsets, np.int64, len(ids) + 1, 8 * ids.offset)
    text = np.zeros(bounds[-1] - bounds[0] + 8, np.uint8)
    text[:-8] = np.frombuffer(data or b"", np.uint8)[bounds[0] : bounds[-1]]
    words = np.ndarray(len(text) - 7, "<u8", text, strides=(1,))
    at, left = bounds[:-1] - bounds[0], np.diff(bounds)
    state = mix(left)
    live = np.flatnonzero(left)
    while len(live):
        state[live] = mix(state[live] ^ (words[at[live]] & _LOW_BYTES[np.minimum(left[live], 8)]))
        at += 8
        left -= 8
        live = live[left[live] > 0]
    return state


def hash_id(value: str) -> int:
    """`hash_ids` for one string, without its fixed cost."""
    data = value.encode(errors="surrogatepass")
    state = _mix_one(len(data))
    for at in range(0, len(data), 8):
        state = _mix_one(state ^ int.from_bytes(data[at : at + 8], "little"))
    return state


def _mix_one(state: int) -> int:
    state = (state + _STEP) & _MASK
    for shift, factor in _ROUNDS:
        state = ((state ^ (state >> shift)) * factor) & _MASK
    return state ^ (state >> 31)


def bucket_of(hashes: NDArray[np.uint64], buckets: int) -> NDArray[np.int64]:
    """Buckets are ranges of the hash, so doubling their number splits each in two."""
    return (((hashes >> np.uint64(32)) * np.uint64(buckets)) >> np.uint64(32)).astype(np.int64)


def user_key(user: str) -> str:
    """A user's name outside the workspace: safe in any key, and too long to collide."""
    return hashlib.blake2b(user.encode(), digest_size=16).hexdigest()


def overlapping(bucket: int, buckets: int, others: int) -> range:
    """Which of `others` buckets share users with this one of `buckets`. Both are powers of two."""
    first = bucket * others // buckets
    return range(first, max((bucket + 1) * others // buckets, first + 1))
