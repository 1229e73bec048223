"""Where a workspace's logs come from, and which users are to be left out of them."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np
import pyarrow as pa
from pydantic import BaseModel

from vista.data.columns import Array
from vista.data.hashing import user_key
from vista.store.versioning.formats import Document
from vista.store.versioning.workspace import FORGOTTEN, SET_ASIDE, SOURCES, Workspace


class Sources(Document):
    """Where the logs come from, so that a scheduled run can look there for more."""

    locations: tuple[str, ...] = ()
    """Files, folders, globs and Kafka topics, as they were given to `prepare`."""
    fingerprints: dict[str, tuple[str, str]] = {}  # noqa: RUF012
    """For each file, its stamp and fingerprint when it was last read, to spare reading it again."""

    @classmethod
    def of(cls, workspace: Workspace) -> "Sources":
        return cls.read(workspace.root / SOURCES)


def remember_sources(
    workspace: Workspace, locations: Iterable[str], fingerprints: Mapping[str, tuple[str, str]]
) -> None:
    given = tuple(locations)
    Sources.change(
        workspace.root / SOURCES,
        lambda old: Sources(
            locations=tuple(dict.fromkeys(old.locations + given)),
            fingerprints={**old.fingerprints, **fingerprints},
        ),
    )


def stop_watching(workspace: Workspace, locations: Collection[str]) -> None:
    Sources.change(
        workspace.root / SOURCES,
        lambda old: old.but(locations=tuple(e for e in old.locations if e not in locations)),
    )


class Unusual(BaseModel, frozen=True):
    """How a source is unlike the earlier batches."""

    evidence: str
    events: int
    lasts: bool
    """Whether it stays a fault however many more are like it."""
    retried: bool
    """Whether it may pass beside the next round's sources."""
    stamp: str = ""
    """Of its files, when it was set aside. With none, each round reads it again."""

    def is_new(self, before: "Unusual | None") -> bool:
        return not before or before.events != self.events or before.stamp not in ("", self.stamp)


class SetAside(Document):
    FORMAT = 2

    sources: dict[str, str] = {}  # noqa: RUF012
    """The locations, tables and files that the last scheduled round left out, each with why."""
    unusual: dict[str, Unusual] = {}  # noqa: RUF012
    """Those of them that can be read."""
    streak: tuple[tuple[str, ...], ...] = ()
    """The unusual sources that came in each round, since one brought only usual ones."""

    @classmethod
    def of(cls, workspace: Workspace) -> "SetAside":
        return cls.read(workspace.root / SET_ASIDE)

    def store(self, workspace: Workspace) -> None:
        SetAside.change(workspace.root / SET_ASIDE, lambda _: self)

    def after_accepting(self, names: Collection[str]) -> "SetAside":
        """Others may be usual beside these, so the next round judges them again."""
        update = {"stamp": ""} if self.unusual.keys() & names else {}
        return self.but(
            sources={name: each for name, each in self.sources.items() if name not in names},
            unusual={
                n: e.model_copy(update=update) for n, e in self.unusual.items() if n not in names
            },
        )


class _Forgotten(Document):
    """The users who are to stay forgotten. Their ids are not kept, only digests."""

    users: tuple[str, ...] = ()


def read_forgotten(workspace: Workspace) -> frozenset[str]:
    """Their `user_key`s."""
    return frozenset(_Forgotten.read(workspace.root / FORGOTTEN).users)


def add_forgotten(workspace: Workspace, users: Iterable[str]) -> None:
    keys = set(map(user_key, users))
    _Forgotten.change(
        workspace.root / FORGOTTEN, lambda old: old.but(users=tuple(sorted(keys.union(old.users))))
    )


def among(users: pa.Array, keys: Collection[str]) -> Array:
    """For each user, whether their key is one of `keys`."""
    if not keys:
        return np.zeros(len(users), bool)
    return np.array([user_key(user) in keys for user in users.to_pylist()], bool)
