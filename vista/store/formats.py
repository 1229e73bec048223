"""Manifests: the versioned JSON that describes each stored thing."""

import hashlib
import json
import re
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar, Self, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from vista.errors import VistaError
from vista.files import Location

MANIFEST = "manifest.json"

Model = TypeVar("Model", bound=BaseModel)


def new_version() -> str:
    """A unique name that sorts by time."""
    now = time.time()
    stamp = time.strftime("%Y%m%dT%H%M%S", time.gmtime(now))
    return f"{stamp}-{int(now % 1 * 1000):03d}{uuid.uuid4().hex[:5]}"


def is_version(name: str) -> bool:
    """Whether `new_version` made it. A workspace may share its folders with the user's files."""
    return re.fullmatch(r"\d{8}T\d{6}-[0-9a-f]{8}", name) is not None


class Manifest(BaseModel):
    """Written last in its folder, so a folder without one is unfinished."""

    model_config = ConfigDict(frozen=True)

    FORMAT: ClassVar[int]

    def write(self, folder: Location) -> None:
        (folder / MANIFEST).write_json({"format": self.FORMAT} | self.model_dump(mode="json"))

    @classmethod
    def read(cls, folder: Location) -> Self:
        file = folder / MANIFEST
        try:
            return parse(cls, cls.FORMAT, file, file.read_bytes())
        except FileNotFoundError as error:
            raise VistaError(f"{file} is missing.") from error


def parse(model: type[Model], version: int, file: Location, text: bytes) -> Model:
    """A versioned JSON file's content. `file` is for the messages."""
    try:
        content = json.loads(text)
    except ValueError as error:
        raise VistaError(f"{file} is damaged: it is not JSON ({error}).") from error
    check_format(file, content.get("format") if isinstance(content, dict) else None, version)
    try:
        return model.model_validate(content)
    except ValidationError as error:
        problem = error.errors()[0]
        field = ".".join(map(str, problem["loc"]))
        raise VistaError(f"{file} is damaged: {field}: {problem['msg']}.") from error


def check_format(what: object, found: object, version: int) -> None:
    if found != version:
        raise VistaError(
            f"{what} has format {found}, and this VISTA reads format {version}. "
            "Upgrade vista-recsys."
        )


def verify(file: Location, *sha256: str) -> None:
    """Raise unless the file has one of these checksums."""
    with _checking(file, sha256) as found:
        found.append(file.sha256())


def read_verified(file: Location, *sha256: str) -> bytes:
    with _checking(file, sha256) as found:
        content = file.read_bytes()
        found.append(hashlib.sha256(content).hexdigest())
    return content


@contextmanager
def _checking(file: Location, expected: tuple[str, ...]) -> Iterator[list[str]]:
    found: list[str] = []
    try:
        yield found
    except FileNotFoundError as error:
        raise VistaError(f"{file} is missing.") from error
    if found[0] not in expected:
        raise VistaError(f"{file} is damaged: its checksum is not the one in its manifest.")
