"""The key-value store's keys and values, and reading them for a server."""

import asyncio
import os
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import redis
import redis.asyncio
from pydantic import BaseModel

from vista.config.steps import DeliveryConfig
from vista.data.hashing import user_key
from vista.errors import VistaError
from vista.store.delivery.cluster_mode import STORE_ERRORS, ClusterLookups, find_cluster, hash_tags
from vista.store.delivery.messages import Release
from vista.store.snapshots.lookup import Entry
from vista.store.versioning.formats import check_format

FORMAT = 1
HEADER = 22
"""A row's value is its sequence in 12 digits, its fingerprint in 10, and then the encoded entry."""


@dataclass(frozen=True)
class Keys:
    """Those of one shard."""

    prefix: str

    @classmethod
    def of_shards(cls, config: DeliveryConfig, *, clustered: bool) -> list["Keys"]:
        if clustered:
            return [cls.tagged(config.prefix, tag) for tag in hash_tags()]
        return [cls(config.prefix)] * len(config.shards)

    @classmethod
    def tagged(cls, prefix: str, tag: str) -> "Keys":
        return cls(f"{prefix}:{{{tag}}}")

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


def connection(timeout: float = 30.0) -> dict[str, Any]:
    return {
        "password": os.environ.get("VISTA_STORE_PASSWORD") or None,
        "socket_timeout": timeout,
        "socket_connect_timeout": timeout,
        "protocol": 2,
    }


_FAILURES, _REST_SECONDS = 2, 1.0
"""A node that fails so often in a row is left alone this long, so that not every request waits."""
_REMEMBERED_SECONDS = 60.0


class Unavailable(VistaError):
    pass


async def _look_up(client: redis.asyncio.Redis, names: list[str], timeout: float) -> list[Any]:
    async with asyncio.timeout(timeout):
        return await client.mget(names)


@dataclass
class _Node:
    url: str
    look_up: Callable[[list[str], float], Awaitable[list[Any]]]
    failures: int = 0
    resting_until: float = 0
    error: str = ""
    """Of its last read, if that failed."""

    async def read(self, names: list[str], timeout: float) -> list[Any] | None:
        """None if it is resting, or does not answer."""
        for attempt in range(2 * (self.resting_until <= time.monotonic())):
            start = time.monotonic()
            try:
                found = await self.look_up(names, timeout)
            except (*STORE_ERRORS, OSError) as error:
                self.error = f" {type(error).__name__}: {error}".rstrip(": ")
                # If the time-out came late, it was this process that was busy and not the node.
                if attempt or time.monotonic() - start < 1.1 * timeout:
                    break
            else:
                self.failures, self.error = 0, ""
                return found
        else:
            return None
        self.failures += 1
        if self.failures >= _FAILURES:
            self.resting_until = time.monotonic() + _REST_SECONDS
        return None


class StoreReader:
    def __init__(self, config: DeliveryConfig, origin: str) -> None:
        self.config, self.origin, self.timeout = config, origin, config.timeout_seconds
        self.shards: list[tuple[Keys, list[_Node]]] = []
        """Empty until the store has answered, and so shown whether it is a cluster."""
        self._polls: dict[str, redis.Redis | redis.RedisCluster] = {}
        self._turn = 0
        self._failed: tuple[float, str | None] = 0, None

    @property
    def problem(self) -> str | None:
        """Why a read failed in the last minute, if one did. Other shards may answer meanwhile."""
        when, why = self._failed
        return why if time.monotonic() - when < _REMEMBERED_SECONDS else None

    def _connect(self) -> None:
        polling = connection(self.timeout)
        options: dict[str, Any] = polling | {"max_connections": 1024}
        if url := find_cluster(self.config, polling):
            cluster = redis.RedisCluster.from_url(url, require_full_coverage=False, **polling)
            self._polls = {url: cluster}
            both = [ClusterLookups(url, cluster, options, replicas=each) for each in (False, True)]
            nodes = [[_Node(url, each) for each in both] for _ in hash_tags()]
        else:

            def node(url: str) -> _Node:
                return _Node(url, partial(_look_up, redis.asyncio.Redis.from_url(url, **options)))

            urls = self.config.shards
            self._polls = {each: redis.Redis.from_url(each, **polling) for each in urls[0]}
            nodes = [list(map(node, shard)) for shard in urls]
        keys = Keys.of_shards(self.config, clustered=bool(url))
        self.shards = list(zip(keys, nodes, strict=True))

    def served(self) -> Release:
        """The newest release that the first shard's nodes know of. This blocks."""
        found, problem = [], "has no summaries yet. Run `vista deliver`."
        try:
            if not self.shards:
                self._connect()
        except STORE_ERRORS as error:
            problem = f"does not answer: {error}"
        for url, client in self._polls.items():
            try:
                stored = client.hgetall(self.shards[0][0].state)
            except STORE_ERRORS as error:
                problem = f"does not answer: {error}"
                continue
            state = StoreState.parse(stored, self.origin, f"1/{len(self.shards)}", url)
            found += [state.served] if state.served else []
        if not found:
            raise Unavailable(f"The store at {self.config.shards[0][0]} {problem}")
        return max(found, key=lambda release: release.sequence)

    async def get(self, model: str, sequence: int, user: str) -> Entry | None:
        """None for a user who has no row. Raises unless a node has reached `sequence`."""
        if not self.shards:
            raise Unavailable(f"The store at {self.config.shards[0][0]} has not answered yet.")
        key = user_key(user)
        keys, (primary, *replicas) = self.shards[shard_of(key, len(self.shards))]
        self._turn += 1
        first = self._turn % max(len(replicas), 1)
        names = [keys.row(model, key), keys.complete(model)]
        for node in (*replicas[first:], *replicas[:first], primary):
            row, complete = await node.read(names, self.timeout) or (None, None)
            # A node that lags, or was emptied, may have old rows or none.
            if complete and int(complete) >= sequence:
                return Entry.from_bytes(row[HEADER:]) if isinstance(row, bytes) else None
        why = f"No node of the shard at {primary.url} has model {model}'s summaries.{primary.error}"
        self._failed = time.monotonic(), why
        raise Unavailable(why)
