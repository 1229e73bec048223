"""Versioned JSON: manifests that describe a folder, and documents that processes share."""

import errno
import fcntl
import hashlib
import json
import os
import random
import re
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from vista.errors import VistaError
from vista.files import Location

MANIFEST = "manifest.json"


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


Migration = Callable[[dict[str, Any]], dict[str, Any]]


class Versioned(BaseModel):
    """JSON with a format number. Every earlier format is read, and a later one refused."""

    model_config = ConfigDict(frozen=True)

    FORMAT: ClassVar[int] = 1
    MIGRATIONS: ClassVar[dict[int, Migration]] = {}
    """From each earlier format to the next. One needs none if the fields' defaults suit it."""

    def content(self) -> dict[str, Any]:
        return {"format": self.FORMAT} | self.model_dump(mode="json", by_alias=True)

    @classmethod
    def load(cls, file: Location, text: bytes) -> dict[str, Any]:
        """The content as it was written. `file` is for the messages."""
        try:
            content = json.loads(text)
        except ValueError as error:
            raise Damaged(f"{file} is damaged: it is not JSON ({error}).") from error
        check_format(file, content.get("format") if isinstance(content, dict) else None, cls.FORMAT)
        return content

    @classmethod
    def migrated(cls, file: Location, content: dict[str, Any]) -> Self:
        for number in range(content.pop("format"), cls.FORMAT):
            content = cls.MIGRATIONS.get(number, dict)(content)
        try:
            return cls.model_validate(content)
        except ValidationError as error:
            problem = error.errors()[0]
            field = ".".join(map(str, problem["loc"]))
            raise Damaged(f"{file} is damaged: {field}: {problem['msg']}.") from error


class Manifest(Versioned):
    """Written last in its folder, so a folder without one is unfinished.

    It vouches for other files, so it carries a checksum of its own content.
    """

    def write(self, folder: Location) -> None:
        content = self.content()
        (folder / MANIFEST).write_bytes(_as_json(content | {"sha256": _checksum(content)}))

    @classmethod
    def read(cls, folder: Location) -> Self:
        file = folder / MANIFEST
        with needed(file):
            content = cls.load(file, file.read_bytes())
        if content.pop("sha256", None) != _checksum(content):
            raise Damaged(f"{file} is damaged: its content does not match its own checksum.")
        return cls.migrated(file, content)


def _checksum(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _as_json(content: dict[str, Any]) -> bytes:
    return json.dumps(content, indent=2).encode() + b"\n"


def check_format(what: object, found: object, newest: int) -> None:
    """Raise unless `found` is a format from 1 to `newest`."""
    if type(found) is not int or found < 1:
        raise Damaged(f"{what} is damaged, or is not VISTA's: it has no format number.")
    if found > newest:
        raise VistaError(
            f"{what} has format {found}, and this VISTA reads formats up to {newest}. "
            "Upgrade vista-recsys."
        )


def verify(file: Location, *sha256: str) -> None:
    """Raise unless the file has one of these checksums."""
    with needed(file):
        _compare(file, file.sha256(), sha256)


def write_checked(file: Location, content: bytes) -> str:
    """Returns the checksum, for a manifest."""
    file.write_bytes(content)
    return hashlib.sha256(content).hexdigest()


def read_verified(file: Location, *sha256: str) -> bytes:
    with needed(file):
        content = file.read_bytes()
    _compare(file, hashlib.sha256(content).hexdigest(), sha256)
    return content


@contextmanager
def on_disk(file: Location, folder: Path, *sha256: str) -> Iterator[Path]:
    """The file, checked. One from elsewhere is downloaded to `folder`, once, for the block."""
    if file.is_local:
        verify(file, *sha256)
        yield Path(file.path)
        return
    with tempfile.NamedTemporaryFile(dir=folder) as copy:
        digest = hashlib.sha256()
        with needed(file), file.open() as source:
            while block := source.read(1 << 22):
                digest.update(block)
                copy.write(block)
        copy.flush()
        _compare(file, digest.hexdigest(), sha256)
        yield Path(copy.name)


@contextmanager
def decoding(file: Location) -> Iterator[bytes]:
    """The content of a file that has no checksum. What Arrow raises in the block names it."""
    with needed(file):
        content = file.read_bytes()
    try:
        yield content
    except (ValueError, OSError) as error:
        raise Damaged(f"{file} is damaged: {error}") from error


def _compare(file: Location, found: str, expected: tuple[str, ...]) -> None:
    if found not in expected:
        raise Damaged(f"{file} is damaged: its checksum is not the one in its manifest.")


@contextmanager
def needed(file: Location) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        raise Damaged(f"{file} is missing.") from error


_ATTEMPTS = 50
_CONFLICTS = {"PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey"}


def change_file(file: Location, content: Callable[[], bytes | None]) -> None:
    """Write what `content` makes of the file, with no other change since it read the file.

    None leaves the file alone. `content` may run several times, and on S3 even on its own
    result, if a reply was lost.
    """
    if file.is_local:
        folder = os.path.dirname(file.path)
        os.makedirs(folder, exist_ok=True)
        with open(os.path.join(folder, f".{file.name}.lock"), "w") as turn:
            fcntl.flock(turn, fcntl.LOCK_EX)
            if (body := content()) is not None:
                file.write_bytes(body)
        return
    bucket, _, key = file.path.partition("/")
    for attempt in range(_ATTEMPTS):
        # The tag is read first. If the content is newer than it, the write below is refused.
        try:
            condition = {"IfMatch": file.fs.call_s3("head_object", Bucket=bucket, Key=key)["ETag"]}
        except FileNotFoundError:
            condition = {"IfNoneMatch": "*"}
        if (body := content()) is None:
            return
        try:
            file.fs.call_s3("put_object", Bucket=bucket, Key=key, Body=body, **condition)
        except OSError as error:
            reply = getattr(error.__cause__, "response", {})
            if reply.get("Error", {}).get("Code") not in _CONFLICTS:
                if error.errno == errno.ENOSYS:
                    raise VistaError(f"{file}: this S3 lacks conditional writes.") from error
                raise
            time.sleep(random.uniform(0, 0.01 * (attempt + 1)))
        else:
            return
    raise VistaError(f"{file} changed under each of {_ATTEMPTS} attempts to write it.")


class Document(Versioned):
    """A small file that several processes change. A missing one reads as the defaults.

    A new field needs a new `FORMAT`, or an older process would drop it at its next change.
    """

    @classmethod
    def read(cls, file: Location) -> Self:
        try:
            return cls.migrated(file, cls.load(file, file.read_bytes()))
        except FileNotFoundError:
            return cls()

    @classmethod
    def change(cls, file: Location, edit: Callable[[Self], Self]) -> Self:
        """Replace the document by `edit` of it, with no other change between the two.

        `edit` may run several times, as in `change_file`.
        """
        new = cls()

        def content() -> bytes | None:
            nonlocal new
            new = edit(old := cls.read(file))
            return None if new == old else _as_json(new.content())

        change_file(file, content)
        return new

    def write(self, file: Location) -> None:
        """For a file that has one writer."""
        file.write_bytes(_as_json(self.content()))

    def but(self, **changes: object) -> Self:
        return self.model_copy(update=changes)
