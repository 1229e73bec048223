"""A workspace: one ranker's prepared data, models and snapshots.

Each version is an immutable folder. It becomes the current one when a small pointer beside it
is replaced, last.
"""

import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

import yaml

from vista.config.load import Config, load_config, parse_yaml
from vista.errors import VistaError
from vista.files import Location
from vista.store.formats import MANIFEST, new_version

Kind = Literal["data", "runs", "models", "snapshots"]

_POINTER = "current.json"
_ABSENT = {
    "data": "has no prepared data. Run `vista prepare LOG -w {}` first.",
    "runs": "has no training run. Run `vista train -w {}` first.",
    "models": "has no model. Run `vista train -w {}` first.",
    "snapshots": "has no snapshot yet. Run `vista run LOG -w {0}` or `vista summarize -w {0}`.",
}


@dataclass(frozen=True)
class Workspace:
    root: Location

    @classmethod
    def at(cls, url: str | os.PathLike[str]) -> "Workspace":
        root = Location.of(url)
        if root.is_file():
            raise VistaError(f"{root} is a file, and a workspace is a folder.")
        return cls(root)

    def config(self, recipe: str | None = None, overrides: Sequence[str] = ()) -> Config:
        """The remembered configuration, under a recipe and overrides."""
        file = self.root / "config.yaml"
        remembered = parse_yaml(file.read_bytes(), str(file)) if file.is_file() else None
        return load_config(remembered, recipe, overrides)

    def remember(self, config: Config) -> None:
        (self.root / "config.yaml").write_bytes(yaml.safe_dump(config.chosen()).encode())

    def current(self, kind: Kind) -> Location | None:
        try:
            return self.root / kind / (self.root / kind / _POINTER).read_json()["version"]
        except FileNotFoundError:
            return None

    def require(self, kind: Kind) -> Location:
        folder = self.current(kind)
        if folder is None:
            raise VistaError(f"{self.root} {_ABSENT[kind].format(self.root)}")
        return folder

    def publish(self, kind: Kind, folder: Location) -> None:
        (self.root / kind / _POINTER).write_json({"version": folder.name})

    @contextmanager
    def draft(self, kind: Kind) -> Iterator[Location]:
        """A new folder, published if the block succeeds and removed if it fails."""
        before = self.current(kind)
        folder = self.root / kind / new_version()
        made = [each for each in (self.root / kind, self.root) if not each.exists()]
        try:
            yield folder
            if self.current(kind) != before:
                raise VistaError(
                    f"Another command published {kind} in {self.root} meanwhile. Run this again."
                )
        except BaseException:
            folder.remove()
            for parent in made:
                if not parent.children():
                    parent.remove()
            raise
        self.publish(kind, folder)

    def prune(self, kind: Kind, keep: Collection[Location | None]) -> None:
        """Remove the finished versions that are older than the current one and not in `keep`."""
        current = self.require(kind)
        for folder in (self.root / kind).children():
            if folder.name < current.name and folder not in keep and (folder / MANIFEST).is_file():
                folder.remove()
