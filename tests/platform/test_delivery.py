import math
import signal

import msgpack
import pytest
import redis
from confluent_kafka import TopicPartition
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.platform.stored import assert_equal, in_store, is_up_to_date, key_of, served
from tests.servers import kafka_process
from tests.support import (
    Lines,
    later_events,
    prepared,
    refresh,
    running,
    started,
    train_here,
    until,
)
from tests.valkey import valkey_server
from vista.errors import VistaError
from vista.platform.admin.forget import forget
from vista.platform.admin.rollback import rollback
from vista.platform.batch_summarize.step import summarize
from vista.platform.delivery import announce as announcing
from vista.platform.delivery import step
from vista.platform.kafka import Topic
from vista.store.delivery.keyvalue_writer import StoreWriter
from vista.store.delivery.messages import Change, Changes, Release, Totals, decode, decode_tombstone
from vista.store.versioning.lease import Claim

pytestmark = pytest.mark.usefixtures("quick", "brief_validation")
QUICK = ["serve.poll_seconds=0.1"]


@pytest.fixture
def streamed(copy, kafka, store):
    """The configuration, remembered, of a workspace with a topic and a store."""
    config = copy.config(None, [*kafka.settings, *store, *QUICK, f"delivery.topic={kafka.topic()}"])
    copy.remember(config)
    return config


def test_each_region_gets_just_the_changes_and_follows_a_rollback(
    copy, streamed, tmp_path, monkeypatch
):
    with valkey_server(tmp_path) as first, valkey_server(tmp_path) as second:
        other = copy.config(
            None, [f'delivery.store=["{first.url}", "{second.url}"]', "delivery.region=eu"]
        )
        with (
            running(step.deliver, copy, streamed) as here,
            running(step.deliver, copy, other) as there,
        ):

            def check():
                for config in (streamed, other):
                    until(lambda config=config: is_up_to_date(copy, config))
                    assert_equal(copy, config)

            summarize(copy, streamed, said := Lines())
            assert "Sent 150 changed" in said.text
            check()
            prepared(copy, later_events(3, users=[1, 2, 777]), name="more")
            monkeypatch.setattr(announcing, "FEW_BUCKETS", 0)
            summarize(copy, streamed, said)
            assert "Sent 3 changed" in said.text
            check()
            rollback(copy, streamed)
            check()
        assert all(redis.Redis.from_url(each.url).dbsize() > 50 for each in (first, second))
    assert "missed" not in here.text + there.text
    assert "up to date" not in here.text + there.text


@pytest.mark.slow
def test_a_deliver_that_is_killed_mid_stream_and_restarted_ends_equal(copy, streamed, tmp_path):
    prepared(copy, later_events(4000, users=list(range(1000, 5000))), name="many")
    step.load(copy, streamed)
    old, client = served(streamed), redis.Redis.from_url(streamed.delivery.store[0])
    model = train_here(copy, "train.max_steps=1").name
    summarize(copy, streamed)
    with started("deliver", "-w", copy.root, output=tmp_path / "first") as process:
        totals = f"{streamed.delivery.prefix}:totals"
        until(lambda: int(client.hget(totals, f"{model}:rows") or 0) > 300)
        process.kill()
    assert 300 < len(in_store(streamed, model)) < 4150
    assert served(streamed) == old

    with started("deliver", "-w", copy.root, output=tmp_path / "second"):
        until(lambda: is_up_to_date(copy, streamed))
    assert_equal(copy, streamed)
    assert len((tmp_path / "second").read_text().splitlines()) <= 2  # From the topic alone.


def test_a_store_that_missed_changes_is_mended_from_the_workspace(
    copy, streamed, kafka, monkeypatch
):
    summarize(copy, streamed)
    later = f"delivery.topic={kafka.topic()}"
    refresh(copy, later)
    config = copy.config()
    with running(step.deliver, copy, config) as said:
        until(lambda: is_up_to_date(copy, config))
        assert "missed some changes" in said.text
        assert_equal(copy, config)

        monkeypatch.setattr(step, "STALL_SECONDS", 0.3)
        client = redis.Redis.from_url(config.delivery.store[0])
        client.delete(*client.keys(f"{config.delivery.prefix}:*"))
        until(lambda: is_up_to_date(copy, config))
        assert_equal(copy, config)


@pytest.mark.slow
def test_deliver_keeps_the_store_level_through_a_kafka_outage(copy, streamed, monkeypatch):
    monkeypatch.setattr("vista.platform.kafka.PATIENCE", 8)
    with kafka_process() as (broker, topic):
        copy.remember(config := copy.config(None, [f"delivery.topic={topic}"]))
        summarize(copy, config)
        with running(step.deliver, copy, config) as said:
            until(lambda: is_up_to_date(copy, config))
            broker.send_signal(signal.SIGSTOP)
            try:
                with pytest.raises(VistaError, match=topic):
                    refresh(copy, day=1)
                until(lambda: is_up_to_date(copy, config))
            finally:
                broker.send_signal(signal.SIGCONT)
            assert_equal(copy, config)
            assert "has not brought the store up to date" in said.text

            monkeypatch.setattr(step, "STALL_SECONDS", math.inf)  # So only the topic can do it.
            refresh(copy, users=[5, 777], day=2)
            until(lambda: is_up_to_date(copy, config))
            assert_equal(copy, config)


def test_after_forgetting_compaction_keeps_no_row_in_any_partition(copy, streamed):
    topic, key = Topic.parse(streamed.delivery.topic, streamed.kafka), key_of("3")
    with topic.sender() as sender:
        partitions = topic.describe(sender.producer)[1]
        # Where the key may have gone, when the topic had other numbers of partitions.
        for partition in partitions:
            sender.send(key, b"a row", partition)
    forget(["3"], copy, streamed)
    compacted, ends = {}, 0
    with topic.consumer("tests", enable_partition_eof=True) as consumer:
        consumer.assign([TopicPartition(topic.name, each, 0) for each in partitions])
        while ends < len(partitions):
            message = consumer.poll(30)
            ends += bool(message.error())
            if message.key() == key.encode():
                compacted[message.partition()] = message.value()
    assert len(partitions) > 1
    assert compacted == dict.fromkeys(partitions)


@pytest.fixture
def guarded(tmp_path, monkeypatch):
    """A store with a user whose password this process has, and Ray's workers do not."""
    with valkey_server(tmp_path) as server, redis.Redis.from_url(server.url) as client:
        client.execute_command("ACL", "SETUSER", "vista", "on", ">secret", "~*", "+@all")
        monkeypatch.setenv("VISTA_STORE_PASSWORD", "secret")
        yield server


def test_a_load_on_ray_drops_extra_rows_and_restores_lost_ones(copy, guarded, monkeypatch):
    config = copy.config(None, [f'delivery.store=["{guarded.url}?username=vista"]'])
    refresh(copy, users=[777])
    step.load(copy, config)
    model, client = copy.current("models").name, redis.Redis.from_url(guarded.url)
    client.delete(f"{config.delivery.prefix}:{model}:{key_of('3')}")
    rollback(copy, copy.config())
    monkeypatch.setattr(announcing, "FEW_BUCKETS", 0)
    monkeypatch.delattr(Changes, "send")  # Only other processes can do the work now.
    monkeypatch.delattr(StoreWriter, "recount")
    step.load(copy, config)
    assert_equal(copy, copy.config(None, [f'delivery.store=["{guarded.url}"]']))


def test_with_no_topic_it_follows_the_workspace_and_drops_a_model_nobody_serves(
    copy, store, monkeypatch
):
    monkeypatch.setattr(step, "GRACE_SECONDS", 0)
    config, server = copy.config(None, [*store, *QUICK]), Claim(copy)
    old = copy.current("models").name
    server.on([copy.current("snapshots").name])
    with running(step.deliver, copy, config):
        for change in (lambda: None, lambda: train_here(copy, "train.max_steps=1")):
            until(lambda: is_up_to_date(copy, config))
            change()
            refresh(copy, day=copy.pointer("snapshots").sequence)
            until(lambda: is_up_to_date(copy, config))
            assert_equal(copy, config)
        assert len(in_store(config, old)) == 150
        server.drop()
        until(lambda: not in_store(config, old))


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(1, 5)), min_size=1), st.uuids())
def test_an_older_summary_never_overwrites_a_newer_one(workspace, store, writes, model):
    config = workspace.config(None, store).delivery
    with StoreWriter.open(config, "ours") as writer:
        writer.drop(model.hex)
        for user, sequence in writes:
            release = Release(
                origin="ours", sequence=sequence, snapshot_id="s", model_version=model.hex
            )
            writer.put(
                Change(
                    release=release,
                    user_id=user,
                    fingerprint=2**32 - sequence,
                    row=b"%d" % sequence,
                )
            )
        writer.flush()
        newest = dict(sorted(writes))
        for user, sequence in newest.items():
            assert (
                writer.shards[0].get(f"{config.prefix}:{model.hex}:{key_of(user)}")[22:]
                == b"%d" % sequence
            )
        checksum = sum(2**32 - sequence for sequence in newest.values())
        assert writer.totals(model.hex) == Totals(rows=len(newest), checksum=checksum)


def test_a_store_of_another_workspace_or_shape_is_refused(workspace, store, valkey):
    config = workspace.config(None, store).delivery
    with StoreWriter.open(config, "ours"):
        pass
    with pytest.raises(VistaError, match="another workspace"), StoreWriter.open(config, "theirs"):
        pass
    wider = config.model_copy(update={"store": [valkey, valkey]})
    with pytest.raises(VistaError, match="shard 1/1"), StoreWriter.open(wider, "ours"):
        pass


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (msgpack.packb({"format": 2}), "format 2.*Upgrade"),
        (b"{}", "not one of"),
        (b"", "not one of"),
    ],
)
def test_a_newer_or_foreign_message_is_refused(content, message):
    with pytest.raises(VistaError, match=message):
        decode(content, "offset 7")


@pytest.mark.parametrize(
    ("key", "headers", "message"),
    [
        (b"0" * 32, [("format", b"2"), ("origin", b"x")], "format 2.*Upgrade"),
        (b"0" * 32, None, "not one of"),
        (b"u42", [("format", b"1"), ("origin", b"x")], "not one of"),
    ],
)
def test_a_newer_or_foreign_tombstone_forgets_nobody(key, headers, message):
    with pytest.raises(VistaError, match=message):
        decode_tombstone(key, headers, "offset 7")


def test_a_store_that_evicts_is_refused_and_a_full_one_still_deletes(copy, tmp_path):
    with valkey_server(tmp_path) as server, redis.Redis.from_url(server.url) as client:
        config = copy.config(None, [f'delivery.store=["{server.url}"]'])
        step.load(copy, config)
        model = served(config)["model_version"]
        client.config_set("maxmemory", 1)
        with pytest.raises(VistaError, match="maxmemory"):
            forget(["3"], copy, config)
        assert len(in_store(config, model)) == 149
        client.config_set("maxmemory", "1gb", "maxmemory-policy", "allkeys-lru")
        with pytest.raises(VistaError, match="noeviction"):
            step.load(copy, config)
