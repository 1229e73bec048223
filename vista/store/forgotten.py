"""The users who are to stay forgotten. Their ids are not kept, only digests."""

from collections.abc import Collection, Iterable

import numpy as np
import pyarrow as pa

from vista.data.columns import Array
from vista.data.hashing import user_key
from vista.store.documents import Document
from vista.store.workspace import Workspace

_FILE = "forgotten.json"


class _Forgotten(Document):
    users: tuple[str, ...] = ()


def read_forgotten(workspace: Workspace) -> frozenset[str]:
    """Their `user_key`s."""
    return frozenset(_Forgotten.read(workspace.root / _FILE).users)


def add_forgotten(workspace: Workspace, users: Iterable[str]) -> None:
    keys = set(map(user_key, users))
    _Forgotten.change(
        workspace.root / _FILE, lambda old: old.but(users=tuple(sorted(keys.union(old.users))))
    )


def among(users: pa.Array, keys: Collection[str]) -> Array:
    """For each user, whether their key is one of `keys`."""
    if not keys:
        return np.zeros(len(users), bool)
    return np.array([user_key(user) in keys for user in users.to_pylist()], bool)
