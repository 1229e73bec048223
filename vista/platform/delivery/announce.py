"""Publish to Kafka what has changed since the last snapshot that went there."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

from vista.config.load import Config
from vista.data.hashing import user_key
from vista.platform.cluster.connect import cluster
from vista.platform.kafka import Topic
from vista.progress import Progress
from vista.store.delivery.messages import Changes, End, Totals, encode
from vista.store.versioning.lease import Lease
from vista.store.versioning.pointer import Publication, SnapshotPointer
from vista.store.versioning.workspace import Workspace

FEW_BUCKETS = 8
"""A snapshot with up to this many takes less time here than Ray takes to start."""

Result = TypeVar("Result")


def unannounced(pointer: SnapshotPointer, config: Config) -> bool:
    behind = pointer.announced is None or pointer.announced.sequence < pointer.sequence
    return bool(config.delivery.topic and pointer.version and behind)


def announce(lease: Lease, config: Config, progress: Progress) -> None:
    """Does nothing if there is no topic, or it is up to date. Safe to repeat."""
    workspace = lease.workspace
    pointer = workspace.pointer("snapshots")
    if not config.delivery.topic or not unannounced(pointer, config):
        return
    topic = Topic.parse(config.delivery.topic, config.kafka)
    last = pointer.announced.version if pointer.announced else None
    changes = Changes.of(workspace, pointer, last)
    release, buckets = changes.release, changes.snapshot.manifest.buckets
    with topic.sender() as sender:
        _, partitions = topic.describe(sender.producer)
        send = partial(_send, topic, changes)
        results = list(spread(send, buckets, changes, workspace, progress))
        totals = sum((totals for totals, _ in results), Totals())
        end = encode(End(release=release, totals=totals, partitions=len(partitions)))
        for partition in partitions:
            sender.send("end", end, partition)
    done = Publication(version=release.snapshot_id, sequence=release.sequence)
    lease.change(lambda pointer: pointer.but(announced=done))
    progress.say(f"Sent {sum(count for _, count in results):,} changed summaries to {topic}.")


def _send(topic: Topic, changes: Changes, bucket: int) -> tuple[Totals, int]:
    with topic.sender() as sender:
        return changes.send(bucket, lambda each: sender.send(user_key(each.user_id), encode(each)))


def spread(
    work: Callable[[int], Result],
    count: int,
    changes: Changes,
    workspace: Workspace,
    progress: Progress,
) -> Iterator[Result]:
    """The result for each number below `count`, in any order: on Ray, if there is enough work."""
    if changes.snapshot.manifest.buckets <= FEW_BUCKETS:
        yield from map(work, range(count))
        return
    with cluster(progress, workspace):
        from vista.platform.cluster.workers import on_tasks

        yield from (result for _, result in on_tasks(work, count, "announce"))
