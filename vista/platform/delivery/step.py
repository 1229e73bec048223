"""`vista deliver`: keep a region's store filled, from Kafka or straight from the workspace."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import partial

from confluent_kafka import Consumer, KafkaError, KafkaException, Message

from vista.config.load import Config
from vista.config.steps import DeliveryConfig
from vista.errors import VistaError
from vista.files import STORAGE_ERRORS
from vista.platform.delivery.announce import spread
from vista.platform.kafka import Topic
from vista.progress import QUIET, Progress
from vista.store.delivery.keyvalue import connection
from vista.store.delivery.keyvalue_writer import StoreDown, StoreWriter
from vista.store.delivery.messages import Change, Changes, Release, Totals, decode, decode_tombstone
from vista.store.prepared.sources import read_forgotten
from vista.store.snapshots.snapshot import SnapshotManifest
from vista.store.versioning.formats import MANIFEST
from vista.store.versioning.lease import Claim, claimed
from vista.store.versioning.pointer import SnapshotPointer
from vista.store.versioning.workspace import Workspace
from vista.timetable import ticking

GRACE_SECONDS = 120.0
"""An old model's rows stay this long after a switch, for servers that could not claim them."""

Reopen = Callable[[], AbstractContextManager[StoreWriter]]
"""Opens a region's store in any process."""


@dataclass
class Region:
    """One region's store: keeping it up to date, and deciding what it serves."""

    workspace: Workspace
    store: StoreWriter
    reopen: Reopen
    claim: Claim
    progress: Progress
    forgotten: frozenset[str] = field(default_factory=frozenset)

    @classmethod
    @contextmanager
    def open(
        cls, workspace: Workspace, config: DeliveryConfig, claim: Claim, progress: Progress
    ) -> Iterator["Region"]:
        origin = workspace.pointer("snapshots").origin
        assert origin
        reopen = partial(StoreWriter.open, config, origin, connection())
        with reopen() as store:
            store.check_eviction()
            yield cls(workspace, store, reopen, claim, progress)

    def maintain(self) -> None:
        """Apply forgettings, keep the served snapshot from retention, and drop unused models."""
        forgotten = read_forgotten(self.workspace)
        self.store.forget(forgotten - self.forgotten)
        self.forgotten = forgotten
        state = self.store.state()
        if state.served is None:
            return
        self.claim.on([state.served.snapshot_id])
        others = self.store.models() - {state.served.model_version}
        settled = state.newest <= state.served.sequence
        if others and settled and time.time() > state.switched + GRACE_SECONDS:
            for name in claimed(self.workspace):
                folder = self.workspace.root / "snapshots" / name
                if (folder / MANIFEST).is_file():
                    others.discard(SnapshotManifest.read(folder).model_version)
            for model in others:
                self.store.drop(model)
                self.progress.say(f"Dropped the summaries of model {model}.")

    def behind(self, sequence: int) -> bool:
        served = self.store.state().served
        return served is None or served.sequence < sequence

    def settle(self) -> None:
        """Serve the newest release in the topic, if all of it has arrived."""
        end = self.store.ended()
        if end is None or not self.behind(end.release.sequence):
            return
        if self.store.totals(end.release.model_version) == end.totals:
            self._serve(end.release, end.totals)
        elif self.store.state().newest <= end.release.sequence:
            self.progress.say("The store missed some changes, so it is loaded from the workspace.")
            self.load(whole=True)

    def load(self, *, whole: bool) -> None:
        """Write the current snapshot: every row, or only those that the served one lacks."""
        store, served = self.store, self.store.state().served
        since = served.snapshot_id if served and not whole else None
        changes = Changes.of(self.workspace, self.workspace.pointer("snapshots"), since)
        release, buckets = changes.release, changes.snapshot.manifest.buckets
        store.flush()
        store.begin(release)
        renew = partial(self.claim.on, {release.snapshot_id, (served or release).snapshot_id})
        renew()
        try:
            with ticking(60, renew):
                write = partial(_write_bucket, self.reopen, changes)
                parts = spread(write, buckets, changes, self.workspace, self.progress)
                totals = sum(parts, Totals())
        except VistaError:
            if changes.forgotten == read_forgotten(self.workspace):
                raise
            # `vista forget` has rewritten a part.
            self.load(whole=True)
            return
        self.maintain()
        if store.state().newest > release.sequence:
            self.progress.say(f"A newer snapshot than {release.snapshot_id} is arriving.")
            return
        if store.totals(release.model_version) != totals:
            if changes.base or changes.forgotten != self.forgotten:
                self.load(whole=True)
                return
            recount, servers = partial(_recount, self.reopen, release), len(store.servers)
            counts = list(spread(recount, servers, changes, self.workspace, self.progress))
            store.set_totals(release.model_version, counts)
            if (found := store.totals(release.model_version)) != totals:
                raise VistaError(
                    f"After a load, the store has {found.rows:,} rows that do not match the "
                    f"snapshot's {totals.rows:,}. Its maxmemory-policy must be noeviction."
                )
        self._serve(release, totals)

    def _serve(self, release: Release, totals: Totals) -> None:
        self.store.serve(release)
        self.claim.on([release.snapshot_id])
        self.progress.say(
            f"The store serves snapshot {release.snapshot_id}: {totals.rows:,} users."
        )


def _write_bucket(reopen: Reopen, changes: Changes, bucket: int) -> Totals:
    with reopen() as store:
        totals, _ = changes.send(bucket, store.put)
        store.flush()
    return totals


def _recount(reopen: Reopen, release: Release, server: int) -> dict[int, Totals]:
    with reopen() as store:
        return store.recount(release, server)


STALL_SECONDS = 20.0
"""After this long behind the workspace with no write by anyone, the store is loaded instead."""
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0
_REFUSALS = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.GROUP_AUTHORIZATION_FAILED)


def load(workspace: Workspace, config: Config, progress: Progress = QUIET) -> None:
    """Write the whole current snapshot, and have servers use it."""
    _check(workspace, config)
    # The claim is left to lapse: it covers the time until servers make their own.
    with Region.open(workspace, config.delivery, Claim(workspace), progress) as region:
        region.load(whole=True)


def deliver(
    workspace: Workspace,
    config: Config,
    progress: Progress = QUIET,
    stop: threading.Event | None = None,
) -> None:
    """Run until `stop` is set. A store that goes away is waited for, unless it never was there."""
    _check(workspace, config)
    if config.delivery.topic:
        # Only now: later, the store is kept up to date from the workspace while Kafka is down.
        topic = Topic.parse(config.delivery.topic, config.kafka)
        with topic.consumer(_group(config)) as consumer:
            topic.describe(consumer)
    stop, claim, reached = stop or threading.Event(), Claim(workspace), False
    pause = _FIRST_PAUSE
    while not stop.is_set():
        start = time.monotonic()
        try:
            with Region.open(workspace, config.delivery, claim, progress) as region:
                reached = True
                follow = _follow_topic if config.delivery.topic else _follow_workspace
                follow(region, config, stop)
        except (StoreDown, *STORAGE_ERRORS) as error:
            if not reached:
                raise
            if time.monotonic() > start + _LONGEST_PAUSE:
                pause = _FIRST_PAUSE
            progress.say(f"{error} Trying again in {pause:g} seconds.")
            stop.wait(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)


def _check(workspace: Workspace, config: Config) -> None:
    if not config.delivery.store:
        raise VistaError("Name the key-value store, with --store redis://HOST:PORT.")
    workspace.require("snapshots")


def _group(config: Config) -> str:
    return f"{config.delivery.prefix}-deliver-{config.delivery.region}"


def _follow_workspace(region: Region, config: Config, stop: threading.Event) -> None:
    region.progress.say(f"Delivering from {region.workspace.root}.")
    while not stop.is_set():
        region.maintain()
        if region.behind(region.workspace.pointer("snapshots").sequence):
            region.load(whole=False)
        stop.wait(config.serve.poll_seconds)


def _follow_topic(region: Region, config: Config, stop: threading.Event) -> None:
    assert config.delivery.topic
    topic = Topic.parse(config.delivery.topic, config.kafka)
    group = _group(config)
    with topic.consumer(group, auto_offset_reset="earliest") as consumer:
        consumer.subscribe([topic.name])
        region.progress.say(f"Delivering from {topic}, as the group {group}.")
        maintained, moved, writes = 0.0, time.monotonic(), -1
        while not stop.is_set():
            if time.monotonic() > maintained + config.serve.poll_seconds:
                region.maintain()
                region.settle()
                maintained, state = time.monotonic(), region.store.state()
                waiting = region.behind(_expected(region.workspace.pointer("snapshots")))
                if state.writes != writes or not waiting:
                    moved, writes = maintained, state.writes
                elif maintained > moved + STALL_SECONDS:
                    region.progress.say("The topic has not brought the store up to date.")
                    region.load(whole=False)
            if messages := consumer.consume(256, 0.1):
                _apply(region, topic, consumer, messages)


def _expected(pointer: SnapshotPointer) -> int:
    """The sequence that the store should have reached, whether or not Kafka is working."""
    being_sent = pointer.holder and not pointer.held
    return pointer.announced.sequence if being_sent and pointer.announced else pointer.sequence


def _apply(region: Region, topic: Topic, consumer: Consumer, messages: list[Message]) -> None:
    store, ended, forgotten = region.store, False, set()
    for message in messages:
        if error := message.error():
            # The consumer mends the others by itself, as after a load that outlasts its group.
            if error.fatal() or error.code() in _REFUSALS:
                raise KafkaException(error)
            region.progress.say(f"{topic}: {error.str()}")
            continue
        content, partition = message.value(), message.partition()
        assert partition is not None
        where = f"{topic}, partition {partition}, offset {message.offset()}"
        if content is None:
            key, origin = decode_tombstone(message.key(), message.headers(), where)
            _check_origin(region, origin, where)
            forgotten.add(key)
            continue
        decoded = decode(content, where)
        _check_origin(region, decoded.release.origin, where)
        if isinstance(decoded, Change):
            store.put(decoded)
        else:
            store.note_end(decoded, partition)
            ended = True
    if forgotten:
        store.forget(forgotten)
    # The offsets follow the writes, so a crash between the two only repeats some.
    store.flush()
    try:
        consumer.commit(asynchronous=False)
    except KafkaException as error:
        region.progress.say(f"Some messages will be read again: {error.args[0].str()}")
    if ended:
        region.settle()


def _check_origin(region: Region, origin: str, where: str) -> None:
    if origin != region.store.origin:
        raise VistaError(f"{where} is from another workspace. Each needs a topic of its own.")
