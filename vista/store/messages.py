"""What goes through Kafka: MessagePack maps with a format number."""

import re
from typing import Annotated, Any, Literal

import msgpack
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

from vista.errors import VistaError
from vista.store.formats import check_format

FORMAT = 1


class Release(BaseModel):
    """One state of the snapshots' pointer."""

    model_config = ConfigDict(frozen=True, protected_namespaces=())

    origin: str
    sequence: int
    snapshot_id: str
    model_version: str


class Totals(BaseModel):
    """Of a whole snapshot. A store that has the same ones holds the same rows."""

    model_config = ConfigDict(frozen=True)

    rows: int = 0
    checksum: int = 0
    """The sum of the rows' fingerprints."""

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(rows=self.rows + other.rows, checksum=self.checksum + other.checksum)


class Change(BaseModel):
    type: Literal["summary"] = "summary"
    release: Release
    user_id: str
    fingerprint: int = 0
    row: bytes | None = None
    """A packed `Entry`. None for a user who is no longer in the snapshot."""


class End(BaseModel):
    """Sent to every partition, after all of a release's changes."""

    type: Literal["end"] = "end"
    release: Release
    totals: Totals
    partitions: int


_MESSAGE: TypeAdapter[Change | End] = TypeAdapter(
    Annotated[Change | End, Field(discriminator="type")]
)


def encode(message: Change | End) -> bytes:
    return msgpack.packb({"format": FORMAT} | message.model_dump())


def decode(content: bytes, where: str) -> Change | End:
    try:
        fields = msgpack.unpackb(content)
        check_format(where, fields["format"], FORMAT)
        return _MESSAGE.validate_python(fields)
    except VistaError:
        raise
    except (ValueError, TypeError, KeyError) as error:
        raise _foreign(where) from error


def tombstone_headers(origin: str) -> dict[str, str]:
    """A message that says to forget its key has no value, so that compaction drops the user."""
    return {"format": str(FORMAT), "origin": origin}


def decode_tombstone(key: bytes | None, headers: Any, where: str) -> tuple[str, str]:
    """The user's key, and the workspace that forgot them."""
    try:
        fields = dict(headers)
        found, origin = int(fields["format"]), fields["origin"].decode()
    except (ValueError, TypeError, KeyError) as error:
        raise _foreign(where) from error
    check_format(where, found, FORMAT)
    if key is None or not re.fullmatch(b"[0-9a-f]{32}", key):
        raise _foreign(where)
    return key.decode(), origin


def _foreign(where: str) -> VistaError:
    return VistaError(f"{where} is not one of VISTA's summary messages.")
