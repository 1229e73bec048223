"""Each folder here is what a release stored. It must open, whole, for good: never change one."""

import asyncio
import json
import os
import re
import shutil
from contextlib import chdir
from pathlib import Path

import httpx
import msgpack
import numpy as np
import pyarrow as pa
import pytest
import redis

import vista
from benchmarks.tastes import rounds_of
from tests.platform.stored import assert_equal, is_up_to_date
from tests.released.earlier_code import unpack_release
from tests.released.record import INDEX_FROM, NOW
from tests.released.record_regimes import LOGS
from tests.support import Lines, running, started, until
from tests.valkey import valkey_server
from vista.errors import VistaError
from vista.platform.analysis.report.step import report
from vista.platform.batch_summarize.step import summarize
from vista.platform.cluster.connect import free_port
from vista.platform.delivery.step import deliver
from vista.platform.scoring.messages import Request
from vista.platform.serve.service import Service
from vista.platform.train.step import train
from vista.store.snapshots import index
from vista.store.snapshots.lookup import Entry
from vista.store.versioning.workspace import Workspace

RELEASES = sorted(file.parent for file in Path(__file__).parent.glob("*/expected.json"))


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / request.param.name)


@pytest.fixture
def expected(release):
    return json.loads((release / "expected.json").read_text())


@pytest.fixture
def delivery(release):
    return msgpack.unpackb((release / "delivery.msgpack").read_bytes())


def assert_recorded(score, expected):
    for request, recorded in expected["scores"]:
        reply = score(**request)
        assert reply["item_ids"] == recorded["item_ids"]
        assert (reply["summary"]["status"] == "miss") == (recorded["summary"]["status"] == "miss")
        for task, scores in recorded["scores"].items():
            assert reply["scores"][task] == pytest.approx(scores, abs=1e-5)


def test_the_first_release_is_here():
    assert RELEASES[0].name == "0.1.0"


def test_it_opens_and_gives_its_recorded_scores(release, expected):
    facts, recorded = vista.status(release / "ws"), expected["status"]
    del recorded["snapshot_age_seconds"]
    assert {key: facts[key] for key in recorded} == recorded
    assert_recorded(vista.Ranker(release / "ws").score, expected)
    found = vista.SnapshotReader(release / "ws").lookup([0, 0], ["2024-01-20", "2024-03-01"])
    np.testing.assert_allclose(found.tokens, expected["tokens"], atol=1e-6)

    workspace = Workspace.at(release / "ws")
    report(workspace, str(release / "report.html"), workspace.config())
    assert "Validation AUC" in (release / "report.html").read_text()


@pytest.mark.parametrize("release", RELEASES[1:], indirect=True, ids=lambda folder: folder.name)
def test_it_gives_its_recorded_lists_before_and_after_a_refresh(
    quick, release, expected, monkeypatch
):
    of_0_2_0 = release.name == "0.2.0"

    def assert_lists(root, asked, tolerance):
        ranker = vista.Ranker(root)
        for verb, request, recorded in asked:
            reply = getattr(ranker, verb)(**request)
            if of_0_2_0 and verb == "recommend" and not ranker._scorer.schema.positives_only:
                # With labels, 0.2.0 chose a list by one key and sorted it by another.
                assert len(reply["item_ids"]) == len(recorded["item_ids"])
                given = {k: v for k, v in request.items() if k in Request.model_fields}
                reply = ranker.score(**given | {"items": recorded["item_ids"], "top_k": None})
            assert reply["item_ids"] == recorded["item_ids"]
            for name, scores in recorded["scores"].items():
                assert reply["scores"][name] == pytest.approx(scores, abs=tolerance)

    monkeypatch.setattr(index, "EXACT_UP_TO", INDEX_FROM)
    for name, asked in expected["lists"].items():
        assert_lists(release / name, asked, 1e-5)
        vista.summarize(release / name, full=True)
        assert_lists(release / name, asked, 1e-3)


@pytest.mark.parametrize("release", RELEASES[1:], indirect=True, ids=lambda folder: folder.name)
@pytest.mark.parametrize(
    ("name", "more"), [("positives", {}), ("funnel", {"event": ["view"], "category": [2]})]
)
def test_its_other_workspaces_take_a_new_user_where_they_now_lie(quick, release, name, more):
    root, before = release / name, vista.status(release / name)["events"]
    event = {"user_id": [9999], "item_id": [2], "timestamp": [NOW]} | more
    vista.prepare(pa.table(event), root)
    vista.summarize(root)
    assert vista.status(root)["events"] == before + 1
    assert vista.Ranker(root).recommend(9999)["summary"]["status"] != "miss"


@pytest.mark.parametrize("release", RELEASES[2:], indirect=True, ids=lambda folder: folder.name)
def test_what_its_schedule_left_opens_and_goes_on(quick, release, expected):
    root, recorded = release / "running", expected["running"]["status"]
    facts = vista.status(root)
    del recorded["snapshot_age_seconds"]
    assert {key: facts[key] for key in recorded} == recorded
    assert all(recorded[key] for key in ("set_aside", "live", "held_model", "removed_files"))
    for verb, request, reply in expected["running"]["lists"]:
        found = getattr(vista.Ranker(root), verb)(**request)
        assert found["item_ids"] == reply["item_ids"]
        assert found.get("because") == reply.get("because")

    assert vista.promote(root) == recorded["held_model"]["version"]
    later = rounds_of(14, 15, 200, 100, 60).append_column("watch_time", [np.ones(200)])
    vista.prepare(later, root)
    vista.summarize(root)
    assert vista.status(root)["events"] == recorded["events"] + 200
    assert vista.status(root)["live"] != recorded["live"]
    listed = vista.Ranker(root).recommend(3, where={"in_stock": False}, seen="allow")["item_ids"]
    assert [int(each) % 3 for each in listed] == [0] * 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("version", "unknown_route", "refused"),
    [
        ("0.1.0", "/v1/recommend", "current.json has format 2"),
        ("0.2.0", "/v1/together", "[^/]+/manifest.json has format 3"),
    ],
)
def test_an_earlier_server_names_a_newer_snapshot_and_keeps_serving(
    quick, tmp_path, version, unknown_route, refused
):
    release = Path(__file__).parent / version
    root, port = shutil.copytree(release / "ws", tmp_path / "ws"), free_port()
    recorded = json.loads((release / "expected.json").read_text())
    unpack_release(version, tmp_path)
    old, output = os.environ | {"PYTHONPATH": str(tmp_path)}, tmp_path / "output"
    words = ["serve", "-w", root, "--port", port, "--set", "serve.poll_seconds=0.2"]
    with (
        chdir(tmp_path),
        started(*words, output=output, env=old) as server,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False) as client,
    ):
        until(lambda: "Serving" in output.read_text(), 180)
        assert client.post(unknown_route).status_code == 404  # So it is the old code.
        served = client.get("/readyz").json()["snapshot_id"]
        header = (release / "log.csv").read_text().partition("\n")[0]
        for number in range(5):  # More snapshots than retention keeps.
            file = tmp_path / f"{number}.csv"
            file.write_text(f"{header}\n0,1,{1_707_790_000 + number},1,1,0,t1|s1,1.5,0")
            vista.prepare(file, root)
            vista.summarize(root, settings={"summarize.keep": 2})
        refusal = until(lambda: client.get("/readyz").json()["load_error"])
        assert re.search(f"{root}/snapshots/{refused}.*Upgrade", refusal)
        assert_recorded(lambda **r: client.post("/v1/score", json=r).json(), recorded)
        assert client.get("/readyz").json()["snapshot_id"] == served
        server.terminate()
        server.wait(60)


def test_a_model_of_the_first_release_asks_to_be_trained_again_for_lists(quick, tmp_path):
    root = shutil.copytree(RELEASES[0] / "ws", tmp_path / "ws")
    with pytest.raises(VistaError, match="Train again"):
        vista.Ranker(root).recommend(0)
    shutil.rmtree(root / "runs")
    vista.train(root, settings={"train.max_steps": 2})
    vista.summarize(root)
    assert len(vista.Ranker(root).recommend(0, top_k=5)["item_ids"]) == 5


def test_its_model_makes_the_same_summaries_from_its_data(quick, release, expected):
    vista.summarize(release / "ws", full=True)
    found = vista.SnapshotReader(release / "ws").lookup([0], ["2024-03-01"])
    # One step of int8.
    step = np.abs(expected["tokens"][1]).max(1, keepdims=True) / 127
    assert (np.abs(found.tokens[0] - expected["tokens"][1]) <= 1.01 * step).all()


def test_its_interrupted_run_resumes(real_checkpoints, quick, release, expected):
    workspace, said = Workspace.at(release / "ws"), Lines()
    metrics = train(workspace, workspace.config(), said).metrics
    assert re.search("Resuming the interrupted run from step [1-9]", said.text)
    for task, recorded in expected["resumed"].items():
        assert metrics[task].log_loss == pytest.approx(recorded["log_loss"], abs=1e-3)


def test_it_takes_new_events_and_remembers_the_old_files_and_the_forgotten(
    quick, release, expected
):
    workspace, said = Workspace.at(release / "ws"), Lines()
    header = (release / "log.csv").read_text().partition("\n")[0]
    rows = [
        f"{u},{n},{1_707_790_000 + n},1,{n % 2},0,t1|s1,1.5,0" for u in (0, 11) for n in range(40)
    ]
    (release / "more.csv").write_text("\n".join([header, *rows]))
    vista.prepare([release / "log.csv", release / "more.csv"], release / "ws")
    assert vista.status(release / "ws")["events"] == expected["status"]["events"] + 40
    summarize(workspace, workspace.config(), said)
    assert "10 unchanged, 1 resumed" in said.text

    shutil.rmtree(release / "ws/runs")
    settings = {"online.min_events": 10, "online.margin": 9}
    assert vista.train(release / "ws", online=True, settings=settings)["label"]["rows"] == 8


def test_its_kafka_messages_fill_a_store(release, delivery, kafka, valkey, store):
    topic, workspace = kafka.topic(), Workspace.at(release / "ws")
    for key, value, headers in delivery["messages"]:
        kafka.producer.produce(topic.rpartition("/")[2], value, key, partition=0, headers=headers)
    assert kafka.producer.flush(30) == 0
    config = workspace.config(None, [*kafka.settings, *store, f"delivery.topic={topic}"])
    with running(deliver, workspace, config) as said:
        until(lambda: is_up_to_date(workspace, config))
    assert_equal(workspace, config)
    assert len(said.text.splitlines()) == 2  # From the topic alone.


def test_its_store_gives_the_recorded_scores(release, expected, delivery, tmp_path):
    workspace = Workspace.at(release / "ws")
    with valkey_server(tmp_path) as server, redis.Redis.from_url(server.url) as client:
        for key, value in delivery["store"].items():
            if isinstance(value, dict):
                client.hset(key, mapping=value)
            elif isinstance(value, list):
                client.sadd(key, *value)
            else:
                client.set(key, value)
        config = workspace.config(None, [("delivery.store", [server.url])])
        service = Service(workspace, config)
        try:
            with asyncio.Runner() as runner:
                assert_recorded(lambda **r: runner.run(service.score(Request(**r))), expected)
        finally:
            service.close()
        client.hset("vista:state", "format", 99)
        with pytest.raises(VistaError, match=r"format 99.*Upgrade"):
            Service(workspace, config)


def test_a_newer_format_of_any_file_is_refused(quick, release):
    root = release / "ws"

    def use():
        vista.Ranker(root), vista.SnapshotReader(root), vista.status(root)
        vista.prepare(release / "log.csv", root)
        vista.summarize(root)

    files = [root / "config.yaml", *sorted(root.rglob("*.json"), key=str, reverse=True)]
    files = [file for file in files if "ray-train" not in file.parts]  # Those are Ray's own.
    assert len(files) > 12
    for number, file in enumerate(files):
        root = shutil.copytree(release / "ws", release / str(number))
        file = root / file.relative_to(release / "ws")
        file.write_text(re.sub(r'(format"?: )\d+', r"\g<1>99", file.read_text(), count=1))
        with pytest.raises(VistaError, match=f"{file} has format 99.*Upgrade"):
            use()
    with pytest.raises(VistaError, match=r"format 99.*Upgrade"):
        Entry.from_bytes(msgpack.packb({"format": 99}))


@pytest.mark.parametrize("name", LOGS)
def test_a_model_of_each_regime_keeps_its_scores_refreshes_and_learns_online(quick, tmp_path, name):
    regimes = Path(__file__).parent / "0.2.0-regimes"
    root = shutil.copytree(regimes / name, tmp_path / name)
    asked = json.loads((regimes / "scores.json").read_text())[name]
    for tolerance in (1e-5, 1e-3):
        ranker = vista.Ranker(root)
        for request, recorded in asked:
            found = ranker.score(**request)["scores"]["label"]
            assert found == pytest.approx(recorded["label"], abs=tolerance)
        vista.summarize(root, full=True)

    later = pa.table(LOGS[name](np.random.default_rng(1), start=NOW, stop=NOW + 36_000))
    ndcg = vista.evaluate(root, rows=later)["label"]["ndcg"]
    vista.prepare(later, root)
    before = vista.status(root)["model_version"]
    vista.train(root, online=True, settings={"online.margin": 9})
    vista.summarize(root)
    reply = vista.Ranker(root).recommend(0, seen="allow")
    assert reply["model_version"] != before
    assert len(reply["item_ids"]) == 10
    assert vista.status(root)["live"]["ndcg"] == pytest.approx(ndcg, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["0.1.0/ws", "0.2.0/ws", "0.2.0-regimes/repeats"])
def test_a_new_model_is_compared_with_an_old_one(quick, tmp_path, name):
    workspace = Workspace.at(shutil.copytree(Path(__file__).parent / name, tmp_path / "ws"))
    (workspace.root / "runs").remove()
    old, settings = workspace.require("models").name, workspace.config().chosen()
    comparison = train(workspace, workspace.config(None, ["train.max_steps=1"]), Lines()).comparison
    assert (comparison.model_version, comparison.problem) == (old, None)
    assert all(change.difference.users for change in comparison.changes.values())
    vista.promote(workspace.root.url, old)
    assert workspace.config().train.max_steps != 1
    assert workspace.config().chosen()["model"] == settings["model"]


@pytest.mark.parametrize("name", ["0.2.0/ws", "0.2.0/positives", "0.2.0-regimes/repeats"])
def test_a_short_list_of_an_old_model_is_the_start_of_a_longer(name):
    ranker = vista.Ranker(Path(__file__).parent / name)
    for user in range(5):
        lists = [ranker.recommend(user, top_k=k, timestamp=NOW)["item_ids"] for k in (3, 10, 100)]
        assert lists[:2] == [lists[2][:3], lists[2][:10]]
