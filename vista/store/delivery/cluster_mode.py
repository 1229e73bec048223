"""Valkey and Redis in cluster mode, where one command may touch the keys of one slot only.

A row changes together with its shard's totals. So a cluster is used as many small shards, each
under a hash tag of its own, which the cluster places and moves as it likes.
"""

import asyncio
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import count
from typing import Any

import redis
import redis.asyncio
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot
from redis.exceptions import ClusterCrossSlotError, RedisClusterException

from vista.config.steps import DeliveryConfig
from vista.errors import VistaError

SHARDS = 256
"""Part of the stored format."""

STORE_ERRORS = (redis.RedisError, RedisClusterException)


@cache
def hash_tags() -> Sequence[str]:
    """Each shard's: the least number in its share of the slots, so that nodes fill evenly."""
    tags: dict[int, str] = {}
    numbers = map(str, count())
    while len(tags) < SHARDS:
        tag = next(numbers)
        tags.setdefault(key_slot(tag.encode()) * SHARDS // REDIS_CLUSTER_HASH_SLOTS, tag)
    return [tags[shard] for shard in range(SHARDS)]


def find_cluster(config: DeliveryConfig, options: Mapping[str, Any]) -> str | None:
    """The URL of a node that answers, if the store is in cluster mode. Raises if none answers."""
    *others, last = config.shards[0]
    for url in others:
        try:
            return _if_clustered(url, config, options)
        except (redis.ConnectionError, redis.TimeoutError):
            continue
    return _if_clustered(last, config, options)


def _if_clustered(url: str, config: DeliveryConfig, options: Mapping[str, Any]) -> str | None:
    # A server's user may have the right to read our keys and nothing else, such as `INFO`.
    names = [f"{config.prefix}:{{{tag}}}:state" for tag in hash_tags()[:2]]
    with redis.Redis.from_url(url, **options) as client:
        try:
            client.mget(names)
        except ClusterCrossSlotError:
            if len(config.shards) > 1:
                raise VistaError(
                    f"{url} is in cluster mode, and spreads users by itself. Give one --store, "
                    "with commas between any of the cluster's nodes."
                ) from None
            return url
    return None


_FIRST_SECONDS = 5.0
"""A client's first command also fetches the cluster's slots and its table of commands."""


class ClusterLookups:
    """A server's reads from the slots' primaries, or from their replicas if they have any."""

    def __init__(
        self, url: str, known: redis.RedisCluster, options: Mapping[str, Any], *, replicas: bool
    ) -> None:
        """It connects at its first read, when `url` may be down, so any `known` node will do."""
        seeds = [redis.asyncio.cluster.ClusterNode(e.host, e.port) for e in known.get_nodes()]
        strategy = redis.cluster.LoadBalancingStrategy.ROUND_ROBIN_REPLICAS if replicas else None
        self.client = redis.asyncio.RedisCluster.from_url(
            url,
            startup_nodes=seeds,
            load_balancing_strategy=strategy,
            require_full_coverage=False,
            retry=Retry(NoBackoff(), 0),
            **options,
        )
        self.used = False

    async def __call__(self, names: list[str], timeout: float) -> list[Any]:
        try:
            async with asyncio.timeout(timeout if self.used else max(timeout, _FIRST_SECONDS)):
                # Left to fail by itself, since that is how the client learns of a failover.
                return await asyncio.shield(self.client.mget(names))
        finally:
            self.used = True
