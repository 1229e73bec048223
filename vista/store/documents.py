"""Small JSON files that several processes change, each change applied to the one before."""

import errno
import fcntl
import os
import random
import time
from collections.abc import Callable
from typing import ClassVar, Self

from pydantic import BaseModel, ConfigDict

from vista.errors import VistaError
from vista.files import Location
from vista.store.formats import as_json, parse

_ATTEMPTS = 50
_CONFLICTS = {"PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey"}


class Document(BaseModel):
    """A missing file reads as the defaults.

    A new field needs a new `FORMAT`, or an older process would drop it at its next change.
    """

    model_config = ConfigDict(frozen=True)

    FORMAT: ClassVar[int] = 1

    @classmethod
    def read(cls, file: Location) -> Self:
        try:
            return parse(cls, cls.FORMAT, file, file.read_bytes())
        except FileNotFoundError:
            return cls()

    @classmethod
    def change(cls, file: Location, edit: Callable[[Self], Self]) -> Self:
        """Replace the document by `edit` of it, with no other change between the two.

        `edit` may run several times, and on S3 even on its own result, if a reply was lost.
        """
        if file.is_local:
            folder = os.path.dirname(file.path)
            os.makedirs(folder, exist_ok=True)
            with open(os.path.join(folder, f".{file.name}.lock"), "w") as turn:
                fcntl.flock(turn, fcntl.LOCK_EX)
                old = cls.read(file)
                if (new := edit(old)) != old:
                    new.write(file)
                return new
        bucket, _, key = file.path.partition("/")
        for attempt in range(_ATTEMPTS):
            # The tag is read first. If the content is newer than it, the write below is refused.
            try:
                tag = file.fs.call_s3("head_object", Bucket=bucket, Key=key)["ETag"]
                condition = {"IfMatch": tag}
            except FileNotFoundError:
                condition = {"IfNoneMatch": "*"}
            old = cls.read(file)
            if (new := edit(old)) == old:
                return new
            try:
                body = new._encoded()
                file.fs.call_s3("put_object", Bucket=bucket, Key=key, Body=body, **condition)
            except OSError as error:
                reply = getattr(error.__cause__, "response", {})
                if reply.get("Error", {}).get("Code") not in _CONFLICTS:
                    if error.errno == errno.ENOSYS:
                        raise VistaError(f"{file}: this S3 lacks conditional writes.") from error
                    raise
                time.sleep(random.uniform(0, 0.01 * (attempt + 1)))
            else:
                return new
        raise VistaError(f"{file} changed under each of {_ATTEMPTS} attempts to write it.")

    def write(self, file: Location) -> None:
        """For a file that has one writer."""
        file.write_bytes(self._encoded())

    def but(self, **changes: object) -> Self:
        return self.model_copy(update=changes)

    def _encoded(self) -> bytes:
        return as_json({"format": self.FORMAT} | self.model_dump(mode="json"))
