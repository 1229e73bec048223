"""Manifests: the versioned JSON that describes each stored thing."""

import time
import uuid
from typing import ClassVar, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from vista.errors import VistaError
from vista.files import Location

MANIFEST = "manifest.json"


def new_version() -> str:
    """A unique name that sorts by time."""
    now = time.time()
    stamp = time.strftime("%Y%m%dT%H%M%S", time.gmtime(now))
    return f"{stamp}-{int(now % 1 * 1000):03d}{uuid.uuid4().hex[:5]}"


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
            content = file.read_json()
        except FileNotFoundError as error:
            raise VistaError(f"{file} is missing.") from error
        found = content.get("format") if isinstance(content, dict) else None
        if found != cls.FORMAT:
            raise VistaError(
                f"{file} has format {found}, and this VISTA reads format {cls.FORMAT}. "
                "Upgrade vista-recsys."
            )
        try:
            return cls.model_validate(content)
        except ValidationError as error:
            problem = error.errors()[0]
            field = ".".join(map(str, problem["loc"]))
            raise VistaError(f"{file} is damaged: {field}: {problem['msg']}.") from error


def verify(file: Location, sha256: str) -> None:
    try:
        found = file.sha256()
    except FileNotFoundError as error:
        raise VistaError(f"{file} is missing.") from error
    if found != sha256:
        raise VistaError(f"{file} is damaged: its checksum is not the one in its manifest.")
