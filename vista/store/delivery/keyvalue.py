"""The key-value store's keys and values, and reading them for a server."""

import asyncio
import os
import time
from dataclasses import dataclass
from typing import Any

import redis
import redis.asyncio
from pydantic import BaseModel

from vista.config.steps import DeliveryConfig
from vista.data.hashing import user_key
from vista.errors import VistaError
from vista.store.delivery.messages import Release
from vista.store.snapshots.lookup import Entry
from vista.store.versioning.formats import check_format

FORMAT = 1
HEADER = 22
"""A row's value is its sequence in 12 digits, its fingerprint in 10, and then the encoded entry."""


@dataclass(frozen=True)
class Keys:
    prefix: str

    @property
    def state(self) -> str:
        """A hash with the fields of `StoreState`."""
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


class StoreState(BaseModel):
    served: Release | None = None
    """What servers are to use."""
    switched: float = 0
    """When the served model last changed."""
    newest: int = 0
    """The highest sequence of any write."""
    writes: int = 0

    @classmethod
    def parse(cls, stored: dict[Any, Any], origin: str, shard: str, where: str) -> "StoreState":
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


_FAILURES, _REST_SECONDS = 2, 1.0
"""A node that fails so often in a row is left alone this long, so that not every request waits."""


class Unavailable(VistaError):
    pass


@dataclass
class _Node:
    url: str
    lookups: redis.asyncio.Redis
    polls: redis.Redis
    failures: int = 0
    resting_until: float = 0

    async def read(self, names: list[str], timeout: float) -> list[Any] | None:
        """None if it is resting, or does not answer."""
        for attempt in range(2 * (self.resting_until <= time.monotonic())):
            start = time.monotonic()
            try:
                async with asyncio.timeout(timeout):
                    found = await self.lookups.mget(names)
            except (redis.RedisError, OSError):
                # If the time-out came late, it was this process that was busy and not the node.
                if attempt or time.monotonic() - start < 1.1 * timeout:
                    break
            else:
                self.failures = 0
                return found
        else:
            return None
        self.failures += 1
        if self.failures >= _FAILURES:
            self.resting_until = time.monotonic() + _REST_SECONDS
        return None


class StoreReader:
    def __init__(self, config: DeliveryConfig, origin: str) -> None:
        self.keys, self.origin, self.timeout = Keys(config.prefix), origin, config.timeout_seconds
        options = connection(self.timeout)
        self.shards = [
            [
                _Node(
                    url,
                    redis.asyncio.Redis.from_url(url, max_connections=1024, **options),
                    redis.Redis.from_url(url, **options),
                )
                for url in nodes
            ]
            for nodes in config.shards
        ]
        self._turn = 0

    def served(self) -> Release:
        """The newest release that the first shard's nodes know of. This blocks."""
        found, problem = [], "has no summaries yet. Run `vista deliver`."
        for node in self.shards[0]:
            try:
                stored = node.polls.hgetall(self.keys.state)
            except redis.RedisError as error:
                problem = f"does not answer: {error}"
                continue
            state = StoreState.parse(stored, self.origin, f"1/{len(self.shards)}", node.url)
            found += [state.served] if state.served else []
        if not found:
            raise Unavailable(f"The store at {self.shards[0][0].url} {problem}")
        return max(found, key=lambda release: release.sequence)

    async def get(self, model: str, sequence: int, user: str) -> Entry | None:
        """None for a user who has no row. Raises unless a node has reached `sequence`."""
        key = user_key(user)
        primary, *replicas = self.shards[shard_of(key, len(self.shards))]
        self._turn += 1
        first = self._turn % max(len(replicas), 1)
        names = [self.keys.row(model, key), self.keys.complete(model)]
        for node in (*replicas[first:], *replicas[:first], primary):
            row, complete = await node.read(names, self.timeout) or (None, None)
            # A node that lags, or was emptied, may have old rows or none.
            if complete and int(complete) >= sequence:
                return Entry.from_bytes(row[HEADER:]) if isinstance(row, bytes) else None
        raise Unavailable(f"No node of the shard at {primary.url} has model {model}'s summaries.")
