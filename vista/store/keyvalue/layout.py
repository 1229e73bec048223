"""The store's keys and values, and how to reach a node."""

import os
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel

from vista.errors import VistaError
from vista.store.formats import check_format
from vista.store.messages import Release

FORMAT = 1
HEADER = 22
"""A row's value is its sequence in 12 digits, its fingerprint in 10, and then the packed entry."""


@dataclass(frozen=True)
class Keys:
    prefix: str

    @property
    def state(self) -> str:
        """A hash with the fields of `State`."""
        return f"{self.prefix}:state"

    @property
    def totals(self) -> str:
        """A hash of `MODEL:rows` and `MODEL:checksum`, kept in step with the rows."""
        return f"{self.prefix}:totals"

    @property
    def forgotten(self) -> str:
        return f"{self.prefix}:forgotten"

    @property
    def ends(self) -> str:
        """A hash of the last sequence that each Kafka partition has finished."""
        return f"{self.prefix}:ends"

    def complete(self, model: str) -> str:
        """The last sequence at which the shard had all of a model's rows."""
        return f"{self.prefix}:complete:{model}"

    def row(self, model: str, user_key: str) -> str:
        return f"{self.prefix}:{model}:{user_key}"


class State(BaseModel):
    served: Release | None = None
    """What servers are to use."""
    switched: float = 0
    """When the served model last changed."""
    newest: int = 0
    """The highest sequence of any write."""
    writes: int = 0

    @classmethod
    def parse(cls, stored: dict[Any, Any], origin: str, shard: str, where: str) -> "State":
        """`shard` is the node's place as `NUMBER/COUNT`."""
        fields: dict[str, Any] = {key.decode(): value.decode() for key, value in stored.items()}
        check_format(where, int(fields.get("format", FORMAT)), FORMAT)
        if fields.get("origin", origin) != origin:
            raise VistaError(
                f"{where} holds another workspace's summaries. Give this one its own "
                "delivery.prefix."
            )
        if fields.get("shard", shard) != shard:
            raise VistaError(
                f"{where} was filled as shard {fields['shard']}, and delivery.store lists it as "
                f"{shard}. To reshard, deliver under a new delivery.prefix."
            )
        if "served" in fields:
            fields["served"] = Release.model_validate_json(fields["served"])
        return cls.model_validate(fields)


def shard_of(user_key: str, shards: int) -> int:
    return int(user_key[:8], 16) % shards


def connection(timeout: float) -> dict[str, Any]:
    return {
        "password": os.environ.get("VISTA_STORE_PASSWORD") or None,
        "socket_timeout": timeout,
        "socket_connect_timeout": timeout,
        "protocol": 2,
    }
