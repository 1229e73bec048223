"""Events from Kafka, as files of JSON lines for `prepare` to read.

The offsets that count are in the prepared data's manifest, and so are published with the events
or not at all. The consumer group's only show the lag.
"""

import hashlib
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import IO

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from vista.errors import VistaError
from vista.files import Location
from vista.platform.kafka import PATIENCE, Topic
from vista.progress import Progress
from vista.store.prepared.dataset import TopicMark
from vista.store.versioning.workspace import Workspace

Marks = dict[str, TopicMark]


def group_of(workspace: Workspace) -> str:
    return f"vista-prepare-{hashlib.sha256(workspace.root.url.encode()).hexdigest()[:12]}"


def drain(
    topic: Topic, group: str, known: Marks, folder: Location, progress: Progress
) -> tuple[Marks, list[str]]:
    """Write the messages from `known` to the topic's present end, if any, into one file."""
    settings = {"enable_partition_eof": True, "auto_offset_reset": "error"}
    with topic.consumer(group, **settings) as consumer, ExitStack() as stack:
        name, partitions = topic.describe(consumer)
        ends = {
            each: consumer.get_watermark_offsets(TopicPartition(topic.name, each), PATIENCE)
            for each in partitions
        }
        mark = known.get(name, TopicMark())
        if _made_anew(consumer, topic, mark, ends):
            _lost(topic, f"{topic} was made anew since it was last read", progress)
            mark = TopicMark()
        at = {each: _start(topic, each, mark, *ends[each], progress) for each in partitions}
        spans = {each: range(at[each], ends[each][1]) for each in partitions}
        file = folder / f"{topic.name}.jsonl"
        last = {each: place for each, place in mark.last.items() if place[0] < at.get(each, 0)}
        out: IO[bytes] | None = None
        for partition, offset, message in _read(consumer, topic, spans):
            # The last offsets may be a transaction's markers, which are never delivered.
            at[partition] = max(at[partition], offset + (message is not None))
            if message is not None:
                out = out or stack.enter_context(file.create(durable=False))
                line = (message.value() or b"null").replace(b"\n", b" ").replace(b"\r", b" ")
                out.write(line + b"\n")
                last[partition] = offset, message.timestamp()[1]
    return {name: TopicMark(offsets=mark.offsets | at, last=last)}, [file.url] if out else []


def commit(topic: Topic, group: str, marks: Marks) -> None:
    with topic.consumer(group) as consumer:
        at = marks[topic.describe(consumer)[0]].offsets
        places = [TopicPartition(topic.name, partition, offset) for partition, offset in at.items()]
        consumer.commit(offsets=places, asynchronous=False)


def _read(
    consumer: Consumer, topic: Topic, spans: Mapping[int, range]
) -> Iterator[tuple[int, int, Message | None]]:
    """Each partition's messages in its span, with their offsets. None stands for its end."""
    left = {partition: span for partition, span in spans.items() if span}
    consumer.assign([TopicPartition(topic.name, each, span.start) for each, span in left.items()])
    deadline = time.monotonic() + PATIENCE
    while left:
        if time.monotonic() > deadline:
            raise VistaError(f"{topic}: no message came for {PATIENCE:g} seconds.")
        for message in consumer.consume(10_000, 0.2):
            deadline = time.monotonic() + PATIENCE
            partition, offset = message.partition() or 0, message.offset() or 0
            error = message.error()
            if error and error.code() != KafkaError._PARTITION_EOF:
                raise KafkaException(error)
            if partition in left:
                yield partition, offset, None if error else message
                if error or offset + 1 >= left[partition].stop:
                    del left[partition]
    consumer.unassign()


def _made_anew(
    consumer: Consumer, topic: Topic, mark: TopicMark, ends: Mapping[int, tuple[int, int]]
) -> bool:
    """Whether another message stands where one was read. If those have expired, none can tell."""
    spans = {
        partition: range(offset, offset + 1)
        for partition, (offset, _) in mark.last.items()
        if partition in ends and offset in range(*ends[partition])
    }
    return any(
        offset == mark.last[partition][0] and message.timestamp()[1] != mark.last[partition][1]
        for partition, offset, message in list(_read(consumer, topic, spans))
        if message is not None
    )


def _start(
    topic: Topic, partition: int, mark: TopicMark, low: int, high: int, progress: Progress
) -> int:
    stored = mark.offsets.get(partition, low)
    if low <= stored <= high:
        return stored
    loss = f"offsets {stored:,} to {low - 1:,} were dropped before they were read"
    if stored > high:
        loss = f"it ends at offset {high:,}, and {stored:,} were read, so it was made anew"
    _lost(topic, f"{topic}, partition {partition}: {loss}", progress)
    return low


def _lost(topic: Topic, loss: str, progress: Progress) -> None:
    if not topic.config.skip_lost:
        raise VistaError(f"{loss}. Set kafka.skip_lost=true to read on from its oldest message.")
    progress.warn(f"{loss}. Reading on from its oldest message.")
