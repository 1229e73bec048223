"""Delivery to, and serving from, a real Valkey cluster on loopback."""

import asyncio

import pytest
import redis

from tests.platform.stored import assert_equal, in_store, is_up_to_date, key_of
from tests.servers import valkey_cluster
from tests.support import endpoint, refresh, running, until
from vista.errors import VistaError
from vista.platform.admin.forget import forget
from vista.platform.admin.rollback import rollback
from vista.platform.delivery import step
from vista.store.delivery.cluster_mode import hash_tags
from vista.store.delivery.keyvalue import StoreReader, Unavailable
from vista.store.delivery.keyvalue_writer import StoreWriter
from vista.store.snapshots.lookup import MappedSummaries
from vista.store.snapshots.snapshot import Snapshot


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    with valkey_cluster(tmp_path_factory.mktemp("cluster")) as nodes:
        yield nodes


def test_several_stores_cannot_be_one_cluster(workspace, nodes):
    config = workspace.config(None, [("delivery.store", [each.url for each in nodes[:2]])])
    with pytest.raises(VistaError, match="one --store"), StoreWriter.open(config.delivery, "ours"):
        pass


def test_every_run_of_64_slots_has_one_shard(nodes):
    with redis.Redis.from_url(nodes[1].url) as client:
        slots = [client.execute_command("CLUSTER", "KEYSLOT", tag) for tag in hash_tags()]
    assert [slot // 64 for slot in slots] == list(range(256))


def test_a_cluster_is_filled_from_kafka_mended_and_forgotten_from(quick, copy, nodes, kafka):
    settings = [f'delivery.store=["{nodes[1].url}"]', f"delivery.topic={kafka.topic()}"]
    refresh(copy, *settings, *kafka.settings, "serve.poll_seconds=0.5", users=[777])
    config, model = copy.config(), copy.current("models").name
    with running(step.deliver, copy, config) as said:
        until(lambda: is_up_to_date(copy, config))
    assert len(said.text.splitlines()) == 2  # From the topic alone.
    assert_equal(copy, config)

    with redis.RedisCluster.from_url(nodes[1].url) as client:
        client.delete(*client.keys(f"*{key_of('3')}", target_nodes="primaries"))
    rollback(copy, config)
    step.load(copy, config)
    assert_equal(copy, config)

    forget(["3"], copy, config)
    assert len(in_store(config, model)) == 149
    with StoreWriter.open(config.delivery, copy.pointer("snapshots").origin) as store:
        store.drop(model)
        assert (in_store(config, model), store.models()) == ({}, set())


@pytest.mark.slow
def test_readyz_says_that_reads_fail_while_polls_do_not(copy, nodes):
    settings = [f'delivery.store=["{nodes[1].url}"]', "delivery.prefix=lost"]
    step.load(copy, copy.config(None, settings))
    request = {"user_id": "3", "items": ["1"]}
    with endpoint(copy, *settings, "delivery.timeout_seconds=5") as client:
        assert client.post("/v1/score", json=request).json()["summary"]["status"] != "miss"
        assert client.get("/readyz").json()["store_error"] is None
        with redis.RedisCluster.from_url(nodes[1].url) as store:
            store.delete(*store.keys("lost:*:complete:*", target_nodes="primaries"))
        until(lambda: client.post("/v1/score", json=request).json()["summary"].get("degraded"))
        assert "No node of the shard" in client.get("/readyz").json()["store_error"]


def test_servers_read_every_user_and_follow_a_failover(copy, nodes):
    """The last, since it kills a node."""
    settings = [f'delivery.store=["{nodes[0].url},{nodes[1].url}"]', "delivery.prefix=served"]
    config = copy.config(None, [*settings, "delivery.timeout_seconds=5"])
    step.load(copy, config)
    users, origin = list(map(str, range(150))), copy.pointer("snapshots").origin
    stored = MappedSummaries(Snapshot.open(copy.current("snapshots")))
    expected = [stored.get(user).to_bytes() for user in users]
    reader, idle = (StoreReader(config.delivery, origin) for _ in range(2))
    release = reader.served()
    idle.served()  # Through the node that is to die before its first read.

    async def read_all(reader=reader):
        try:
            return [
                (await reader.get(release.model_version, release.sequence, user)).to_bytes()
                for user in users
            ]
        except Unavailable:
            return None

    with asyncio.Runner() as runner, redis.Redis.from_url(nodes[3].url) as replica:
        assert runner.run(read_all()) == expected
        assert runner.run(reader.get(release.model_version, release.sequence, "nobody")) is None
        until(lambda: replica.dbsize() == redis.Redis.from_url(nodes[0].url).dbsize())
        assert reader.problem is None
        with pytest.raises(Unavailable):
            runner.run(reader.get(release.model_version, release.sequence + 1, users[0]))
        assert "No node of the shard" in reader.problem
        nodes[0].process.kill()
        replica.execute_command("CLUSTER", "FAILOVER", "TAKEOVER")
        assert until(lambda: runner.run(read_all())) == expected
        assert until(lambda: runner.run(read_all(idle))) == expected
    assert idle.served() == release
    assert StoreReader(config.delivery, origin).served() == release
    step.load(copy, config)
