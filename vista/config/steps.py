"""The sections that set how each step runs."""

import ipaddress
import os
import re
from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, PositiveFloat, PositiveInt, SecretStr, field_validator, model_validator

from vista.config.base import Section
from vista.errors import VistaError
from vista.timetable import Timetable

Precision = Literal["auto", "float32", "bfloat16"]
Sharding = Literal["auto", "planner", "table_wise", "row_wise", "column_wise", "replicated"]

NOT_OF_THE_MODEL = {
    "workers",
    "device",
    "checkpoint_every",
    "retries",
    "activation_checkpointing",
    "every",
}
"""Training's settings that change where, when and how a run computes, and not what."""
FREE_TO_CHANGE = {*NOT_OF_THE_MODEL, "minutes"}
"""A run is resumed whatever these are."""


class TrainConfig(Section):
    workers: PositiveInt | None = None
    """Data-parallel workers. Unset means one per free GPU, or one."""
    device: Literal["auto", "cpu", "cuda"] = "auto"
    """`auto` takes GPUs if the cluster has any that PyTorch can use."""
    precision: Precision = "auto"
    """`auto` is bfloat16 where the hardware has it and the model is wide enough to gain."""
    sharding: Sharding = "auto"
    """How tables are spread. `auto` is TorchRec's `planner`, or `replicated` without TorchRec."""
    seed: int = Field(default=0, ge=0)
    """The random seed, for the first weights, the examples and their order."""
    epochs: PositiveInt = 20
    """At most this many passes over the log. Unset means 1 to 20, by the log's size."""
    max_steps: PositiveInt | None = None
    """At most this many steps, and as many again for the refit and for each head."""
    minutes: PositiveFloat | None = None
    """A time budget for all of training, with its validation and the refit.

    The model then depends on the machine's speed.
    """
    every: str | None = None
    """A period, or a cron expression in UTC, at which `vista summarize --every` trains afresh.

    The new model is published only if it is no worse than the current one.
    """
    patience: PositiveInt = 2
    """Stop after this many validations that fail to improve.

    Each of them lowers the learning rates.
    """
    batch_size: PositiveInt | None = None
    """Logged rows per step and worker. Unset means 128 to 2,048, by the log's size."""
    batch_events: PositiveInt = 65_536
    """History events per step and worker."""
    max_history: int = Field(default=16_384, ge=2)
    """Longer histories are trained on in windows this long. Summaries always read all events.

    Unset means 16,384, or 2,048 for a log without labels.
    """
    cuts: PositiveInt = 24
    """At how many random places an epoch summarizes each history, to predict what follows.

    Unset means 24, or fewer for short histories without labels.
    """
    negatives: PositiveInt = 2
    """For a ranking network on a log without labels: the random negatives for each event."""
    sampled_items: int = Field(default=1024, ge=2)
    """About how many items the next-item softmax is taken over in each step."""
    horizon: PositiveInt = 32
    """How many of a user's next events a list is trained and judged on, besides the very next.

    Events that share a time with the last of them count too.
    """
    next_item_weight: PositiveFloat = 1
    """Weight of the next-item loss, beside the ranker's. Unset means 1, or 0.1 with labels."""
    learning_rate: PositiveFloat = 3e-3
    """The learning rate of the dense layers, which use AdamW."""
    embedding_learning_rate: PositiveFloat = 0.15
    """The learning rate of the embedding tables, which use row-wise Adagrad."""
    embedding_l2: float | None = Field(default=None, ge=0)
    """Penalty per epoch on each embedding's squared norm. Unset means 4 to 15, by the log."""
    embedding_regularizer: float = Field(default=0, ge=0)
    """As in FuxiCTR: half of this times the tables' squared norm is added to the mean loss."""
    embedding_init: PositiveFloat | None = None
    """Standard deviation of the first embeddings. Unset means 0.01, or 0.25 in a small table."""
    cooccurrence: float | None = Field(default=None, ge=0)
    """How strongly an item's embedding is pulled toward those of items with the same users.

    0 turns it off. Unset means 2, or 0 with `model.factors=false`.
    """
    weight_decay: float = Field(default=0.1, ge=0)
    """AdamW's weight decay, on the linear layers."""
    unknown_rate: float = Field(default=0.1, ge=0, lt=1)
    """Share of ids hidden in training, so that it learns an embedding for unknown ones.

    Unset means 0.1, or down to 0.03 for a log without labels.
    """
    holdout: float = Field(default=0.1, gt=0, lt=1)
    """Share of events, the newest, held out for validation."""
    holdout_by: Literal["auto", "time", "user"] = "auto"
    """Hold out all events after one `time`, or the last ones of each `user`.

    `auto` takes `time` if the log has a clock.
    """
    refit: bool = True
    """After validation, also learn from the held-out events."""
    validate_every: PositiveInt | None = None
    """Steps between validations. Unset means each epoch."""
    checkpoint_every: PositiveInt = 1000
    """Steps between checkpoints. Each validation also writes one."""
    retries: int = Field(default=2, ge=0)
    """Times to resume from the last checkpoint when a worker dies."""
    activation_checkpointing: bool = False
    """Recompute stage 1 in the backward pass, to save memory."""

    @field_validator("every")
    @classmethod
    def _check_every(cls, value: str | None) -> str | None:
        return value and Timetable.parse(value).text


class SummarizeConfig(Section):
    actors: PositiveInt | None = None
    """Actors that summarize. Unset means one per free GPU, or else per free CPU."""
    device: Literal["auto", "cpu", "cuda"] = "auto"
    """As `train.device`."""
    precision: Precision = "auto"
    """As `train.precision`."""
    batch_events: PositiveInt = 16_384
    """Events and seed tokens per forward pass. `qla` streams histories of four times this."""
    stream_from: PositiveInt = 4096
    """`qla_causal` streams histories this long, and stores their state for the next refresh."""
    every: str = "2h"
    """The schedule of a bare `--every`: a period, or a cron expression in UTC."""
    keep: int = Field(default=5, ge=2)
    """Snapshots to keep, besides those being served. Backfills stay as long as their model."""
    lease_seconds: float = Field(default=60, ge=1)
    """How long after its holder dies another run may take over."""
    retry_seconds: PositiveFloat = 30
    """The wait after a failed round. It doubles with each failure, until the next round is due."""

    @field_validator("every")
    @classmethod
    def _check_every(cls, value: str) -> str:
        return Timetable.parse(value).text


class ServeConfig(Section):
    replicas: PositiveInt = 1
    """Ray Serve replicas: the fewest, if `max_replicas` is set."""
    max_replicas: PositiveInt | None = None
    """Add replicas under load, up to this many."""
    target_pending: PositiveFloat = 4
    """Autoscaling aims at this many requests in each replica."""
    max_pending: PositiveInt = 128
    """A replica that is working on this many requests answers any more with 503."""
    cpus: PositiveInt = 1
    """CPUs per replica. A compiled ranker uses one, and any other a thread for each."""
    device: Literal["cpu", "cuda"] = "cpu"
    """With `cuda`, each replica takes a GPU. This has never been run on one."""
    precision: Precision = "auto"
    """As `train.precision`. `vista score` uses it too."""
    api_key: SecretStr | None = None
    """If set, scoring needs `Authorization: Bearer KEY`. Never stored. Or set `VISTA_API_KEY`."""
    open: bool = False
    """Listen beyond loopback with no API key. Never stored."""
    page: bool = False
    """Offer a page for trying lists, at `/page`. It shows users' last events. Never stored."""
    stale_seconds: PositiveFloat = 4 * 3600
    """A summary from an older snapshot is reported as `stale`."""
    poll_seconds: PositiveFloat = 5
    """How often a replica looks for a new snapshot, and for new item filters."""

    @model_validator(mode="after")
    def _room_to_scale(self) -> Self:
        if self.max_replicas is not None and self.max_replicas < self.replicas:
            raise ValueError(f"max_replicas must be at least replicas ({self.replicas})")
        return self


def api_key_of(config: ServeConfig) -> SecretStr | None:
    return config.api_key or SecretStr(os.environ.get("VISTA_API_KEY", "")) or None


def check_exposure(host: str, config: ServeConfig) -> None:
    try:
        private = ipaddress.ip_address(host).is_loopback
    except ValueError:
        private = host == "localhost"
    if not (private or config.open or api_key_of(config)):
        raise VistaError(
            f"On {host}, anyone who can reach the port could read scores. Set VISTA_API_KEY, or "
            "pass --open (serve.open=true) if something else guards it."
        )


TOPIC = re.compile(r"kafka://([^/@\s]+)/([\w.-]{1,249})", re.ASCII)


class OnlineConfig(Section):
    scheduled: bool = False
    """Train online in each scheduled round, before the refresh."""
    min_events: PositiveInt = 1000
    """Wait until this many events are new to the model."""
    holdout: float = Field(default=0.2, gt=0, lt=1)
    """Share of the new events, the newest, on which the two models are compared."""
    margin: float = 0.002
    """An update is published if no task's NE is more than this above the current model's."""
    rate: PositiveFloat = 0.25
    """The learning rates, as a multiple of `train`'s."""


class KafkaConfig(Section):
    properties: str | None = None
    """A file of librdkafka's `key=value` settings, such as for SASL. It is never stored.

    Only the machine that runs the command needs it, and any certificates that it names.
    """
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
