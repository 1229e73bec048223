"""Kafka topics, and clients for them."""

import logging
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, Producer

from vista.config.steps import TOPIC, KafkaConfig
from vista.errors import VistaError
from vista.files import STORAGE_ERRORS, Location

PATIENCE = 30.0
"""Seconds to wait for a broker's answer."""

# librdkafka logs each retry. What it cannot get past comes back as an exception.
_log = logging.getLogger("vista.librdkafka")
_log.addHandler(logging.NullHandler())


def is_topic(location: str) -> bool:
    return location.startswith("kafka://")


@dataclass(frozen=True)
class Topic:
    servers: str
    name: str
    config: KafkaConfig
    properties: Mapping[str, str] = field(repr=False, compare=False)
    """Read where the command runs, since Ray's workers may lack the file. They hold secrets."""
    _complaint: deque[str] = field(default_factory=lambda: deque(maxlen=1), compare=False)
    """Why a connection last failed. librdkafka's exceptions say only that it did."""

    @classmethod
    def parse(cls, url: str, config: KafkaConfig) -> "Topic":
        match = TOPIC.fullmatch(url)
        if match is None:
            raise VistaError(
                "Write a topic as kafka://HOST:PORT/TOPIC. Credentials go in kafka.properties."
            )
        return cls(match[1], match[2], config, _read_properties(config.properties))

    def __str__(self) -> str:
        return f"kafka://{self.servers}/{self.name}"

    @contextmanager
    def consumer(self, group: str, **settings: Any) -> Iterator[Consumer]:
        """It commits only when told to."""
        ours = {"group.id": group, "enable.auto.commit": False}
        ours |= {key.replace("_", "."): value for key, value in settings.items()}
        # Under the newer protocol the broker sets the time-out, and librdkafka refuses ours.
        classic = self.properties.get("group.protocol", "classic").lower() == "classic"
        defaults = {"session.timeout.ms": 15_000} if classic else {}
        with self._named_errors(), closing(Consumer(self._settings(defaults) | ours)) as consumer:
            yield consumer

    @contextmanager
    def sender(self) -> Iterator["Sender"]:
        """All that was sent has been acknowledged when the block ends."""
        defaults = {"compression.type": "lz4", "linger.ms": 20, "message.timeout.ms": 120_000}
        defaults["queue.buffering.max.kbytes"] = 65_536
        # Idempotence keeps one user's messages in order through retries.
        ours = {"enable.idempotence": True, "allow.auto.create.topics": False}
        with self._named_errors():
            sender = Sender(self.name, Producer(self._settings(defaults) | ours))
            yield sender
            sender.flush()

    def describe(self, client: Consumer | Producer) -> tuple[str, list[int]]:
        """A name for the topic that any of its brokers' addresses gives, and its partitions."""
        try:
            cluster = client.list_topics(self.name, PATIENCE)
        except KafkaException:
            client.poll(0)  # Delivers the complaints.
            raise
        topic = cluster.topics[self.name]
        if topic.error:
            raise KafkaException(topic.error)
        return f"{cluster.cluster_id}/{self.name}", sorted(topic.partitions)

    def _settings(self, defaults: dict[str, Any]) -> dict[str, Any]:
        ours = {"bootstrap.servers": self.servers, "logger": _log, "error_cb": self._note}
        return {**defaults, **ours, **self.properties}

    def _note(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._complaint.append(error.str())

    @contextmanager
    def _named_errors(self) -> Iterator[None]:
        try:
            yield
        except KafkaException as error:
            cause = "".join(f" ({each})" for each in self._complaint)
            raise VistaError(f"{self}: {error.args[0].str()}{cause}") from error


def _read_properties(path: str | None) -> dict[str, str]:
    """With the certificates and the key that they name put in as text."""
    if path is None:
        return {}
    try:
        lines = Location.of(path).read_bytes().decode().splitlines()
    except STORAGE_ERRORS as error:
        raise VistaError(f"kafka.properties: cannot read {path}: {error}") from error
    properties = {}
    for number, line in enumerate(map(str.strip, lines), 1):
        key, equals, value = line.partition("=")
        if line and not line.startswith("#"):
            if not equals:
                raise VistaError(f"{path}, line {number}: no `=`.")
            properties[key.strip()] = value.strip()
    for name in ("ssl.ca", "ssl.certificate", "ssl.key"):
        # The authorities may be a folder, or `probe`, which are each machine's own.
        if (file := Path(properties.get(f"{name}.location", ""))).is_file():
            properties[f"{name}.pem"] = file.read_text(errors="replace")
            del properties[f"{name}.location"]
    return properties


class Sender:
    def __init__(self, topic: str, producer: Producer) -> None:
        self.topic, self.producer = topic, producer
        self.error: KafkaError | None = None

    def send(self, key: str, value: bytes | None, partition: int = -1, headers: Any = None) -> None:
        """By default, the key picks the partition."""
        while self.error is None:
            try:
                self.producer.produce(
                    self.topic,
                    value,
                    key,
                    partition=partition,
                    on_delivery=self._note,
                    headers=headers,
                )
            except BufferError:
                self.producer.poll(0.1)
            else:
                self.producer.poll(0)
                return
        raise KafkaException(self.error)

    def flush(self) -> None:
        # In short waits, so that a signal is not held up. `message.timeout.ms` ends it.
        while self.producer.flush(0.5):
            pass
        if self.error:
            raise KafkaException(self.error)

    def _note(self, error: KafkaError | None, _: Message) -> None:
        self.error = self.error or error
