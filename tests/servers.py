"""Valkey and Kafka on loopback. VISTA_TEST_VALKEY and VISTA_TEST_KAFKA name others to use."""

import json
import os
import subprocess
import sys
import uuid
from contextlib import ExitStack, closing, contextmanager, nullcontext
from ctypes import CDLL, c_char_p, c_size_t, c_void_p
from dataclasses import dataclass
from itertools import combinations

import psutil
import pytest
import redis
from confluent_kafka import Producer

from tests.support import until
from tests.valkey import valkey_server
from vista.platform.cluster.connect import free_port


@contextmanager
def valkey_cluster(folder):
    """Three primaries in cluster mode, and then a replica of the first."""
    with ExitStack() as stack:
        nodes, clients, buses = [], [], []
        for number in range(4):
            buses.append(str(free_port()))
            options = ["--cluster-enabled", "yes", "--cluster-port", buses[-1]]
            options += ["--cluster-config-file", f"nodes-{number}.conf"]
            options += ["--cluster-announce-ip", "127.0.0.1", "--cluster-node-timeout", "2000"]
            nodes.append(stack.enter_context(valkey_server(folder, options=options)))
            clients.append(stack.enter_context(redis.Redis.from_url(nodes[-1].url)))

        def tell(number, *words):
            return clients[number].execute_command("CLUSTER", *words)

        for number, slots in enumerate([(0, 5460), (5461, 10_922), (10_923, 16_383)]):
            tell(number, "SET-CONFIG-EPOCH", number + 1)
            tell(number, "ADDSLOTSRANGE", *slots)
        for one, other in combinations(range(4), 2):
            tell(one, "MEET", "127.0.0.1", nodes[other].port, buses[other])
        until(lambda: len(tell(3, "SLOTS")) == 3)
        tell(3, "REPLICATE", tell(0, "MYID"))
        until(nodes[3].is_up)
        until(lambda: all("cluster_state:ok" in str(tell(each, "INFO")) for each in range(4)))
        yield nodes


@pytest.fixture(scope="session")
def valkey(tmp_path_factory):
    with ExitStack() as stack:
        yield (
            os.environ.get("VISTA_TEST_VALKEY")
            or stack.enter_context(valkey_server(tmp_path_factory.mktemp("valkey"))).url
        )


@pytest.fixture
def store(valkey):
    """The settings for an empty part of the store."""
    return [f'delivery.store=["{valkey}"]', f"delivery.prefix=test-{uuid.uuid4().hex[:8]}"]


@dataclass
class Kafka:
    servers: str
    producer: Producer
    settings: list[str]

    def topic(self):
        name = f"vista-{uuid.uuid4().hex[:8]}"
        until(lambda: self.producer.list_topics(name, 10).topics[name].partitions)
        return f"kafka://{self.servers}/{name}"

    def send(self, topic, rows):
        for row in rows:
            content = row if isinstance(row, bytes) else json.dumps(row).encode()
            self.producer.produce(topic.rpartition("/")[2], content)
        assert self.producer.flush(30) == 0


@contextmanager
def mock_cluster():
    """librdkafka's test cluster, which speaks the protocol over TCP. Yields its address.

    Only its C interface can spare each new consumer group a wait of three seconds.
    """
    (path,) = {each.path for each in psutil.Process().memory_maps() if "librdkafka" in each.path}
    library = CDLL(path)

    def call(name, *arguments, returns=c_void_p):
        function = getattr(library, f"rd_kafka_{name}")
        function.restype = returns
        result = function(*arguments)
        return c_void_p(result) if returns is c_void_p else result

    settings = call("conf_new")
    call("conf_set", settings, b"log_level", b"0", None, c_size_t(0))
    client = call("new", 0, settings, None, c_size_t(0))
    cluster = call("mock_cluster_new", client, 1)
    call("mock_group_initial_rebalance_delay_ms", cluster, 100)
    try:
        yield call("mock_cluster_bootstraps", cluster, returns=c_char_p).decode()
    finally:
        call("mock_cluster_destroy", cluster)
        call("destroy", client)


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    outside = os.environ.get("VISTA_TEST_KAFKA")
    properties = tmp_path_factory.mktemp("kafka") / "client.properties"
    quick = "" if outside else "session.timeout.ms=4000\nheartbeat.interval.ms=500\n"
    properties.write_text(f"# For tests\n{quick}fetch.wait.max.ms=50\n")
    with (
        nullcontext(outside) if outside else mock_cluster() as servers,
        closing(Producer({"bootstrap.servers": servers, "log_level": 0})) as producer,
    ):
        yield Kafka(servers, producer, [f"kafka.properties={properties}"])


@contextmanager
def kafka_process():
    """A test cluster in a process of its own, which a test can freeze. Yields it and a topic."""
    code = """
import sys
from confluent_kafka import Producer
cluster = Producer({"test.mock.num.brokers": 1, "log_level": 0})
(broker,) = cluster.list_topics("changes", 30).brokers.values()
print(f"kafka://{broker.host}:{broker.port}/changes", flush=True)
sys.stdin.read()
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
        try:
            yield process, process.stdout.readline().strip()
        finally:
            process.kill()
