"""The `online`, `kafka` and `delivery` sections."""

import re
from urllib.parse import urlsplit

from pydantic import Field, PositiveFloat, PositiveInt, field_validator

from vista.config.base import Section

TOPIC = re.compile(r"kafka://([^/@\s]+)/([\w.-]{1,249})", re.ASCII)


class OnlineConfig(Section):
    scheduled: bool = False
    """Continue the model in each scheduled round, before the refresh."""
    min_events: PositiveInt = 1000
    """Wait until this many events are new to the model."""
    holdout: float = Field(default=0.2, gt=0, lt=1)
    """Share of the new events, the newest, on which the two models are compared."""
    margin: float = 0.002
    """A model is promoted if its NE is at most this far above the current one's, on every task."""
    rate: PositiveFloat = 0.25
    """The learning rates, as a multiple of `train`'s."""


class KafkaConfig(Section):
    properties: str | None = None
    """A file of librdkafka's `key=value` settings, such as for SASL. It is never copied."""
    skip_lost: bool = False
    """Carry on, and say how many, if a topic has dropped events that were never read."""


class DeliveryConfig(Section):
    topic: str | None = None
    """Publish changed summaries to `kafka://HOST:PORT/TOPIC`."""
    region: str = Field(default="default", pattern=r"^[\w.-]+$")
    """Names the consumer group of `vista deliver`."""
    store: list[str] = Field(default_factory=list)
    """Valkey or Redis. For each shard, `redis://PRIMARY,redis://REPLICA,...`."""
    prefix: str = Field(default="vista", pattern=r"^[\w.-]+$")
    """Begins every key. Workspaces that share a store each need their own."""
    timeout_seconds: PositiveFloat = 0.25
    """How long a request waits for one node of the store."""

    @field_validator("topic")
    @classmethod
    def _check_topic(cls, value: str | None) -> str | None:
        if value is not None and not TOPIC.fullmatch(value):
            raise ValueError("write it as kafka://HOST:PORT/TOPIC")
        return value

    @field_validator("store")
    @classmethod
    def _check_store(cls, shards: list[str]) -> list[str]:
        for url in (urlsplit(node.strip()) for shard in shards for node in shard.split(",")):
            if url.scheme not in ("redis", "rediss") or not url.hostname or url.port == 0:
                raise ValueError("write each node as redis://HOST:PORT or rediss://HOST:PORT")
            # A lone word before the `@` is a password to redis-cli, and a user's name to redis-py.
            if "@" in url.netloc or "password=" in url.query:
                raise ValueError(
                    "settings are stored, so put the password in VISTA_STORE_PASSWORD, and write "
                    "a user as redis://HOST:PORT?username=NAME"
                )
        return shards

    @property
    def shards(self) -> list[list[str]]:
        return [[node.strip() for node in shard.split(",")] for shard in self.store]
