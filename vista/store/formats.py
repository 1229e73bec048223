"""Manifests: the versioned JSON that describes each stored thing."""

import hashlib
import json
import re
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Self, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from vista.errors import VistaError
from vista.files import Location

MANIFEST = "manifest.json"

Model = TypeVar("Model", bound=BaseModel)


class Damaged(VistaError):
    """A stored file is missing or not as it was written. One of a newer format is not damaged."""


def new_version() -> str:
    """A unique name that sorts by time."""
    now = time.time()
    stamp = time.strftime("%Y%m%dT%H%M%S", time.gmtime(now))
    return f"{stamp}-{int(now % 1 * 1000):03d}{uuid.uuid4().hex[:5]}"


def is_version(name: str) -> bool:
    """Whether `new_version` made it. A workspace may share its folders with the user's files."""
    return re.fullmatch(r"\d{8}T\d{6}-[0-9a-f]{8}", name) is not None


class Manifest(BaseModel):
    """Written last in its folder, so a folder without one is unfinished.

    It vouches for other files, so it carries a checksum of its own content.
    """

    model_config = ConfigDict(frozen=True)
    FORMAT: ClassVar[int]

    def write(self, folder: Location) -> None:
        content = {"format": self.FORMAT} | self.model_dump(mode="json")
        (folder / MANIFEST).write_bytes(as_json(content | {"sha256": _seal(content)}))

    @classmethod
    def read(cls, folder: Location) -> Self:
        file = folder / MANIFEST
        with _needed(file):
            text = file.read_bytes()
        content = _loaded(cls.FORMAT, file, text)
        manifest = _validated(cls, file, content)
        if content.pop("sha256", None) != _seal(content):
            raise Damaged(f"{file} is damaged: its content does not match its own checksum.")
        return manifest


def _seal(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def as_json(content: dict[str, Any]) -> bytes:
    return json.dumps(content, indent=2).encode() + b"\n"


def parse(model: type[Model], version: int, file: Location, text: bytes) -> Model:
    """A versioned JSON file's content. `file` is for the messages."""
    return _validated(model, file, _loaded(version, file, text))


def _loaded(version: int, file: Location, text: bytes) -> dict[str, Any]:
    try:
        content = json.loads(text)
    except ValueError as error:
        raise Damaged(f"{file} is damaged: it is not JSON ({error}).") from error
    check_format(file, content.get("format") if isinstance(content, dict) else None, version)
    return content


def _validated(model: type[Model], file: Location, content: dict[str, Any]) -> Model:
    try:
        return model.model_validate(content)
    except ValidationError as error:
        problem = error.errors()[0]
        field = ".".join(map(str, problem["loc"]))
        raise Damaged(f"{file} is damaged: {field}: {problem['msg']}.") from error


def check_format(what: object, found: object, version: int) -> None:
    if not isinstance(found, int):
        raise Damaged(f"{what} is damaged, or is not VISTA's: it has no format number.")
    if found != version:
        raise VistaError(
            f"{what} has format {found}, and this VISTA reads format {version}. "
            "Upgrade vista-recsys."
        )


def verify(file: Location, *sha256: str) -> None:
    """Raise unless the file has one of these checksums."""
    with _needed(file):
        _compare(file, file.sha256(), sha256)


def read_verified(file: Location, *sha256: str) -> bytes:
    with _needed(file):
        content = file.read_bytes()
    _compare(file, hashlib.sha256(content).hexdigest(), sha256)
    return content


@contextmanager
def decoding(file: Location) -> Iterator[bytes]:
    """The content of a file that has no checksum. What Arrow raises in the block names it."""
    with _needed(file):
        content = file.read_bytes()
    try:
        yield content
    except (ValueError, OSError) as error:
        raise Damaged(f"{file} is damaged: {error}") from error


def _compare(file: Location, found: str, expected: tuple[str, ...]) -> None:
    if found not in expected:
        raise Damaged(f"{file} is damaged: its checksum is not the one in its manifest.")


@contextmanager
def _needed(file: Location) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        raise Damaged(f"{file} is missing.") from error
