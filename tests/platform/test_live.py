"""The running system, from events to HTTP."""

import re
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import cycle, product

import httpx
import numpy as np
import pytest
import redis

from tests.support import END, copy_of, later_events, refresh, running, train_here, until
from tests.valkey import Valkey, valkey_server
from vista.platform.admin.rollback import release, rollback
from vista.platform.admin.status import status
from vista.platform.batch_summarize.step import summarize
from vista.platform.cluster.connect import free_port
from vista.platform.delivery.step import deliver
from vista.platform.prepare.step import prepare
from vista.platform.schedule import run_schedule
from vista.platform.scoring.messages import RecommendRequest, Request, SimilarRequest
from vista.platform.scoring.related import related
from vista.platform.scoring.requests import answer, encode
from vista.platform.scoring.scorer import open_scorer
from vista.platform.serve.step import serving
from vista.store.versioning.workspace import Workspace

USERS = ["0", "1", "40"]
POLL = "serve.poll_seconds=0.1"
KINDS = {"score": Request, "recommend": RecommendRequest, "similar": SimilarRequest}


def request(user, route="score"):
    if route == "similar":
        return {"item_id": user}
    asked = {"items": [1, 2, 3, 900]} if route == "score" else {"top_k": 4}
    return {"user_id": user, "timestamp": END + 30 * 86_400} | asked


@dataclass
class System:
    workspace: Workspace
    client: httpx.Client
    nodes: list[Valkey]

    def score(self, user, route="score"):
        return self.client.post(f"/v1/{route}", json=request(user, route)).raise_for_status().json()

    def catch_up(self):
        snapshot = self.workspace.current("snapshots").name
        until(lambda: self.score("0")["snapshot_id"] == snapshot)


@contextmanager
def system_of(workspace, nodes=()):
    with (
        serving(workspace, workspace.config(None, [POLL]), "127.0.0.1", free_port()) as url,
        httpx.Client(base_url=url, trust_env=False, timeout=30) as client,
    ):
        yield System(workspace, client, list(nodes))


def swap_under_load(system):
    """Five snapshots, a model and a rollback, each awaited at the endpoint."""
    workspace, scorers, stop = system.workspace, {}, threading.Event()

    def note():
        folder = workspace.current("snapshots")
        scorer = scorers[folder.name] = open_scorer(workspace, folder, "auto")
        assert scorer.summaries.get("0").known
        system.catch_up()

    def client():
        turns = zip(cycle(product(USERS, KINDS)), iter(lambda: stop.wait(0.02), True))
        return [(user, route, system.score(user, route)) for (user, route), _ in turns]

    note()
    with ThreadPoolExecutor(3) as pool:
        clients = [pool.submit(client) for _ in range(3)]
        try:
            for day in range(1, 7):
                if day == 6:
                    train_here(workspace, "train.max_steps=2", "train.seed=1")
                refresh(workspace, "summarize.keep=2", day=day)
                note()
            rollback(workspace, workspace.config())
            note()
        finally:
            stop.set()
    release(workspace)
    replies = [each for client in clients for each in client.result()]
    for kind in KINDS:
        own = [reply for _, route, reply in replies if route == kind]
        assert len({reply["snapshot_id"] for reply in own}) >= 6
        assert len({reply["model_version"] for reply in own}) == 2

    distinct = {(u, route, r["snapshot_id"], str(r["scores"])): r for u, route, r in replies}
    for (user, route, snapshot, _), reply in distinct.items():
        scorer, model = scorers[snapshot], reply["model_version"]
        assert model == scorer.manifest.model_version
        asked = KINDS[route](**request(user, route))
        if route == "similar":
            allowed = [related(scorer, asked)]
        else:
            assert reply["summary"]["status"] == "hit"
            # A store's rows are updated in place, so they may be another snapshot's of that model.
            origins = scorers.values() if system.nodes else [scorer]
            entries = [s.summaries.get(user) for s in origins if s.manifest.model_version == model]
            allowed = answer(scorer, [encode(scorer, asked, entry) for entry in entries], 0)
        assert any(is_same(reply, each) for each in allowed)


def is_same(reply, other):
    scores = (list(each["scores"].values()) for each in (reply, other))
    return reply["item_ids"] == other["item_ids"] and np.allclose(*scores, rtol=0, atol=1e-5)


@pytest.mark.slow
def test_swaps_and_a_rollback_under_load_fail_no_request_and_mix_no_pair(quick, copy):
    with system_of(copy) as system:
        swap_under_load(system)
    assert (copy.root / "claims").children() == []


@pytest.fixture(scope="module")
def streaming(trained, kafka, tmp_path_factory):
    """A server that reads a replica, whose primary is filled from Kafka."""
    folder = tmp_path_factory.mktemp("live")
    workspace = copy_of(trained, folder)
    with ExitStack() as stack:
        primary = stack.enter_context(valkey_server(folder))
        replica = stack.enter_context(valkey_server(folder, primary))
        settings = [*kafka.settings, POLL, f"delivery.topic={kafka.topic()}"]
        settings += [
            f'delivery.store=["{primary.url},{replica.url}"]',
            "delivery.timeout_seconds=1",
        ]
        workspace.remember(workspace.config(None, settings))
        system = stack.enter_context(system_of(workspace, [primary, replica]))
        assert system.score("0")["summary"]["degraded"]
        assert "vista deliver" in system.client.get("/readyz").json()["load_error"]
        stack.enter_context(running(deliver, workspace, workspace.config()))
        summarize(workspace, workspace.config())
        system.catch_up()
        yield system


def reads(node):
    stats = redis.Redis.from_url(node.url).info("commandstats")
    return stats.get("cmdstat_mget", {}).get("calls", 0)


@pytest.mark.slow
def test_events_go_from_kafka_through_training_and_a_refresh_to_a_changed_score(streaming, kafka):
    workspace, topic = streaming.workspace, kafka.topic()
    prepare([topic], workspace, workspace.config())
    before = streaming.score("777")
    assert before["summary"] == {"status": "miss", "age_seconds": None}

    rows = later_events(2000).to_pylist()
    for row in rows[::5]:
        row |= {"item_id": 900, "label": 1}
    for row in rows[1::50]:
        row["user_id"] = 777
    kafka.send(topic, rows)
    settings = ["summarize.every=0 0 1 1 *", "online.scheduled=true", "online.margin=0.05"]
    settings += ["train.batch_size=64"]
    with running(run_schedule, workspace, lambda: workspace.config(None, settings)) as said:
        until(lambda: "changed summaries" in said.text or "failed" in said.text, 240)
    assert "Published model" in said.text
    assert status(workspace)["events"] == 22_000

    streaming.catch_up()
    counts = list(map(reads, streaming.nodes))
    after = streaming.score("777")
    assert list(map(reads, streaming.nodes)) == [counts[0], counts[1] + 1]
    assert after["summary"]["status"] == "hit"
    assert before["model_version"] != after["model_version"] == workspace.current("models").name
    # The user's first events lower all their scores, so the new item is set against the others.
    old, new = (reply["scores"]["label"] for reply in (before, after))
    assert new[3] - sum(new[:3]) / 3 > old[3] - sum(old[:3]) / 3 + 0.1
    scorer = open_scorer(workspace, workspace.current("snapshots"), "auto")
    (expected,) = answer(scorer, [encode(scorer, Request(**request("777")))], 0)
    assert after["scores"]["label"] == pytest.approx(expected["scores"]["label"], abs=1e-5)


@pytest.mark.slow
def test_swaps_through_the_store_fail_no_request_and_mix_no_pair(quick, streaming):
    swap_under_load(streaming)


@pytest.mark.slow
def test_a_hung_replica_falls_to_the_primary_and_a_dead_store_to_marked_cold_starts(streaming):
    warm, cold = streaming.score("0"), streaming.score("nobody")
    primary, replica = streaming.nodes
    replica.process.send_signal(signal.SIGSTOP)
    assert streaming.score("0")["scores"] == warm["scores"]

    def degraded():
        lines = streaming.client.get("/metrics").text.splitlines()
        return sum(float(line.split()[1]) for line in lines if re.search('total.*"degraded"', line))

    count = degraded()
    primary.process.send_signal(signal.SIGSTOP)
    try:
        reply = streaming.score("0")
    finally:
        for node in streaming.nodes:
            node.process.send_signal(signal.SIGCONT)
    assert reply["summary"] == {"status": "miss", "age_seconds": None, "degraded": True}
    assert (reply["scores"], degraded()) == (cold["scores"], count + 1)
    until(lambda: streaming.score("0")["scores"] == warm["scores"])
