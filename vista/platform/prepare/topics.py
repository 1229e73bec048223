"""Events from Kafka, as files of JSON lines for `prepare` to read.

The offsets that count are in the prepared data's manifest, and so are published with the events
or not at all. The consumer group's only show the lag.
"""

import hashlib
import time
from collections.abc import Mapping
from contextlib import ExitStack
from typing import IO

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from vista.errors import VistaError
from vista.files import Location
from vista.platform.kafka import PATIENCE, Topic
from vista.progress import Progress
from vista.store.workspace import Workspace

Offsets = dict[str, dict[int, int]]
"""The next offset to read, by topic and partition."""


def group_of(workspace: Workspace) -> str:
    return f"vista-prepare-{hashlib.sha256(workspace.root.url.encode()).hexdigest()[:12]}"


def drain(
    topic: Topic, group: str, known: Offsets, folder: Location, progress: Progress
) -> tuple[Offsets, list[str]]:
    """Write the messages from `known` to the topic's present end, if any, into one file."""
    settings = {"enable_partition_eof": True, "auto_offset_reset": "error"}
    with topic.consumer(group, **settings) as consumer, ExitStack() as stack:
        name, partitions = topic.describe(consumer)
        at, ends = {}, {}
        for partition in partitions:
            stored = known.get(name, {}).get(partition)
            at[partition], end = _range(consumer, topic, partition, stored, progress)
            if at[partition] < end:
                ends[partition] = end
        consumer.assign([TopicPartition(topic.name, each, at[each]) for each in ends])
        file = folder / f"{topic.name}.jsonl"
        out: IO[bytes] | None = None
        deadline = time.monotonic() + PATIENCE
        while ends:
            if time.monotonic() > deadline:
                raise VistaError(f"{topic}: no message came for {PATIENCE:g} seconds.")
            for message in consumer.consume(10_000, 0.2):
                deadline = time.monotonic() + PATIENCE
                partition, offset = message.partition() or 0, message.offset() or 0
                error = message.error()
                if error and error.code() != KafkaError._PARTITION_EOF:
                    raise KafkaException(error)
                if partition not in ends:
                    continue
                if error is None:
                    out = out or stack.enter_context(file.create(durable=False))
                    line = (message.value() or b"null").replace(b"\n", b" ").replace(b"\r", b" ")
                    out.write(line + b"\n")
                # The last offsets may be a transaction's markers, which are never delivered.
                at[partition] = max(at[partition], offset + (error is None))
                if error or at[partition] >= ends[partition]:
                    del ends[partition]
    return {name: known.get(name, {}) | at}, [file.url] if out else []


def commit(topic: Topic, group: str, offsets: Mapping[str, Mapping[int, int]]) -> None:
    with topic.consumer(group) as consumer:
        at = offsets[topic.describe(consumer)[0]]
        places = [TopicPartition(topic.name, partition, offset) for partition, offset in at.items()]
        consumer.commit(offsets=places, asynchronous=False)


def _range(
    consumer: Consumer, topic: Topic, partition: int, stored: int | None, progress: Progress
) -> tuple[int, int]:
    low, high = consumer.get_watermark_offsets(TopicPartition(topic.name, partition), PATIENCE)
    if stored is None or low <= stored <= high:
        return low if stored is None else stored, high
    loss = f"offsets {stored:,} to {low - 1:,} were dropped before they were read"
    if stored > high:
        loss = f"it ends at offset {high:,}, and {stored:,} were read, so it was made anew"
    if not topic.config.skip_lost:
        raise VistaError(
            f"{topic}, partition {partition}: {loss}. "
            "Set kafka.skip_lost=true to read on from its oldest message."
        )
    progress.say(f"{topic}, partition {partition}: {loss}. Reading on from {low:,}.")
    return low, high
