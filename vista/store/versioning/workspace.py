"""A workspace: one ranker's prepared data, models and snapshots.

Each version is an immutable folder. It becomes the current one when a small pointer beside it
is replaced, last.
"""

import fcntl
import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Literal, TypeVar, cast, get_args, overload

import yaml

from vista.config.load import Config, Override, load_config, parse_yaml
from vista.errors import VistaError
from vista.files import Location
from vista.store.versioning.formats import (
    MANIFEST,
    change_file,
    check_format,
    is_version,
    new_version,
)
from vista.store.versioning.pointer import ModelPointer, Pointer, RunPointer, SnapshotPointer

Kind = Literal["data", "runs", "models", "snapshots", "backfills", "inbox"]
Edited = TypeVar("Edited", bound=Pointer)

_POINTER = "current.json"
_POINTERS: dict[Kind, type[Pointer]] = {
    "snapshots": SnapshotPointer,
    "runs": RunPointer,
    "models": ModelPointer,
}
SOURCES, SET_ASIDE, FORGOTTEN = "sources.json", "set-aside.json", "forgotten.json"
ITEM_TABLES = "given-item-tables"
"""Those that came as DataFrames."""
SEGMENTS = ".segments"
"""Ends the name of the folder with the histories that a version of the data wrote."""
LIVE, ITEM_FILTERS = "live.json", "item-filters.parquet"
_OWN = ("config.yaml", LIVE, SOURCES, SET_ASIDE, FORGOTTEN, ITEM_TABLES, ITEM_FILTERS)
_SETTINGS_FORMAT = 1
_ABSENT = {
    "data": "has no prepared data. Run `vista prepare LOG -w {}` first.",
    "models": "has no model. Run `vista train -w {}` first.",
    "snapshots": "has no snapshot yet. Run `vista run LOG -w {0}` or `vista summarize -w {0}`.",
}


@dataclass(frozen=True)
class Workspace:
    root: Location

    @classmethod
    def at(cls, url: str | os.PathLike[str]) -> "Workspace":
        root = Location.of(Location(os.fspath(url)).writable().url)
        if root.is_file():
            raise VistaError(f"{root} is a file, and a workspace is a folder.")
        return cls(root)

    def config(self, recipe: str | None = None, overrides: Sequence[Override] = ()) -> Config:
        """The remembered configuration, under a recipe and overrides."""
        remembered = self._remembered()
        config = load_config(remembered, recipe, overrides)
        config._origin = self.root.url, remembered
        config._objective = (remembered.get("data") or {}).get("objective")
        return config

    def remember(self, config: Config) -> None:
        """Store what the command changed, and keep what others changed while it ran."""
        chosen = config.chosen()
        base = config._origin[1] if config._origin and config._origin[0] == self.root.url else None

        def content() -> bytes | None:
            stored = self._remembered()
            values = chosen if base is None else _merged(stored, base, config)
            text = f"format: {_SETTINGS_FORMAT}\n{yaml.safe_dump(values) if values else ''}"
            return None if values == stored else text.encode()

        change_file(self.root / "config.yaml", content)
        # A command's later steps have nothing more to store, and must not undo another's change.
        config._origin = self.root.url, chosen

    def _remembered(self) -> dict[str, Any]:
        file = self.root / "config.yaml"
        values = (parse_yaml(file.read_bytes(), str(file)) if file.is_file() else None) or {}
        if not isinstance(values, dict):
            raise VistaError(f"{file} is damaged: it should hold sections such as `data:`.")
        # People may write this file themselves, so the number is optional.
        check_format(file, values.pop("format", 1), _SETTINGS_FORMAT)
        # A table that the workspace keeps goes with it when it is moved or copied.
        if isinstance(data := values.get("data"), dict):
            _, kept, name = str(data.get("item_table")).rpartition(f"/{ITEM_TABLES}/")
            if kept and (own := self.root / ITEM_TABLES / name).is_file():
                data["item_table"] = own.url
        return values

    def owns(self, url: str) -> bool:
        """Whether this file is one that VISTA keeps here. The user's own may lie among them."""
        if not url.startswith(f"{self.root}/"):
            return False
        top, _, below = url.removeprefix(f"{self.root}/").partition("/")
        name = below.partition("/")[0].removesuffix(".csv").removesuffix(SEGMENTS)
        if top in (*get_args(Kind), "rejects"):
            return name == _POINTER or is_version(name)
        if top == "claims":
            return name.endswith(".json")
        return top in _OWN or (top.startswith("compare-") and is_version(top.partition("-")[2]))

    @overload
    def pointer(self, kind: Literal["snapshots"]) -> SnapshotPointer: ...
    @overload
    def pointer(self, kind: Literal["runs"]) -> RunPointer: ...
    @overload
    def pointer(self, kind: Literal["models"]) -> ModelPointer: ...
    @overload
    def pointer(self, kind: Kind) -> Pointer: ...
    def pointer(self, kind: Kind) -> Pointer:
        return _POINTERS.get(kind, Pointer).read(self.root / kind / _POINTER)

    def change(self, kind: Kind, edit: Callable[[Edited], Edited]) -> Edited:
        """Replace the pointer by `edit` of it, atomically."""
        pointer = cast(type[Edited], _POINTERS.get(kind, Pointer))
        return pointer.change(self.root / kind / _POINTER, edit)

    def current(self, kind: Kind) -> Location | None:
        version = self.pointer(kind).version
        return self.root / kind / version if version else None

    def versions(self, kind: Kind) -> list[Location]:
        """Oldest first, drafts included."""
        return [each for each in (self.root / kind).children() if is_version(each.name)]

    def finished(self, kind: Kind) -> list[Location]:
        return [folder for folder in self.versions(kind) if (folder / MANIFEST).is_file()]

    def require(self, kind: Kind) -> Location:
        folder = self.current(kind)
        if folder is None:
            raise VistaError(f"{self.root} {_ABSENT[kind].format(self.root)}")
        return folder

    @contextmanager
    def draft(
        self,
        kind: Kind,
        publish: Callable[[Location], object] | None = None,
        *,
        after: Pointer | None = None,
    ) -> Iterator[Location]:
        """A new folder, published if the block succeeds and removed if it fails.

        By default, publishing fails if the pointer has moved since `after`, or the block's start.
        """
        before = (after or self.pointer(kind)).sequence
        folder = self.root / kind / new_version()
        made = [each for each in (self.root / kind, self.root) if not each.exists()]

        def advance(pointer: Pointer) -> Pointer:
            if pointer.sequence != before and pointer.version != folder.name:
                raise VistaError(
                    f"Another command changed the {kind} in {self.root} meanwhile. Run this again."
                )
            return pointer.advanced(folder.name)

        try:
            with drafting(folder):
                yield folder
                if publish:
                    publish(folder)
                else:
                    self.change(kind, advance)
        except BaseException:
            # An interrupt, or a lost reply, can follow a write that took effect.
            if not self.pointer(kind).names(folder.name):
                folder.remove()
            for parent in made:
                if not parent.children():
                    parent.remove()
            raise

    def prune(self, kind: Kind, keep: Collection[Location | None]) -> None:
        """Remove the finished versions that are older than the current one and not in `keep`."""
        pointer = self.pointer(kind)
        current = pointer.version or ""
        for folder in self.finished(kind):
            if folder.name < current and folder not in keep and not pointer.names(folder.name):
                remove_finished(folder)


def _merged(stored: Mapping[str, Any], base: Mapping[str, Any], config: Config) -> dict[str, Any]:
    """The `stored` settings, with the changes that lead from `base` to `config`."""
    merged, chosen = dict(stored), config.chosen()
    for section in Config.model_fields:
        now, old, new = (layer.get(section) or {} for layer in (stored, base, chosen))
        unset = old.keys() - getattr(config, section).model_fields_set
        kept = {key: value for key, value in now.items() if key not in unset}
        changed = {key: value for key, value in new.items() if old.get(key) != value}
        merged[section] = kept | changed
    return {section: keys for section, keys in merged.items() if keys}


@contextmanager
def drafting(folder: Location) -> Iterator[None]:
    """Remove the abandoned drafts beside `folder`, and mark it as being written.

    Each writer holds a lock beside its draft, which the system frees when the writer dies. S3 has
    no such lock and does not fill up, so there a draft waits until a later version is published.
    """
    if not folder.is_local:
        yield
        return
    for lock in folder.parent.children():
        if is_version(name := lock.name[1:-5]) and lock == _lock_of(folder.parent / name):
            _clear_if_abandoned(folder.parent / name)
    os.makedirs(folder.parent.path, exist_ok=True)
    with open(_lock_of(folder).path, "w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        try:
            yield
        finally:
            _lock_of(folder).remove()


def remove_finished(folder: Location) -> None:
    (folder / MANIFEST).remove()  # First, so that what a crash leaves is only a draft.
    folder.remove()


def remove_draft(folder: Location) -> None:
    """With the rejects that a `prepare` has written for it."""
    (folder.parent.parent / "rejects" / f"{folder.name}.csv").remove()
    folder.remove()


def _clear_if_abandoned(folder: Location) -> None:
    with suppress(BlockingIOError, FileNotFoundError), open(_lock_of(folder).path, "r+") as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if not (folder / MANIFEST).is_file():
            remove_draft(folder)
        _lock_of(folder).remove()


def _lock_of(folder: Location) -> Location:
    return folder.parent / f".{folder.name}.lock"
