import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import httpx
import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support import REQUESTS, copy_of, prepared, rich_log, train_here, write
from vista.data.holdout import Holdout
from vista.errors import VistaError
from vista.platform.batch_summarize.step import summarize
from vista.platform.cluster.connect import free_port
from vista.platform.evaluate.validation import validated
from vista.platform.inference import Inference
from vista.platform.scoring.step import score
from vista.platform.serve.step import serving
from vista.store.models.manifests import ModelManifest
from vista.store.versioning.workspace import Workspace


@dataclass
class Server:
    workspace: Workspace
    client: httpx.Client

    def score(self, **request):
        return self.client.post("/v1/score", json={"user_id": 1, "items": [1]} | request)

    def snapshots(self):
        """Those that the routes answer from."""
        replies = (self.client.post(route, json=body) for route, body in REQUESTS.items())
        return {reply.raise_for_status().json()["snapshot_id"] for reply in replies}

    def wait_for(self, condition):
        deadline = time.monotonic() + 60
        while not condition(ready := self.client.get("/readyz").json()):
            self.snapshots()
            assert time.monotonic() < deadline
            time.sleep(0.05)
        return ready


@pytest.fixture(scope="module")
def server(trained, tmp_path_factory):
    workspace = copy_of(trained, tmp_path_factory.mktemp("served"))
    config = workspace.config(None, ["serve.api_key=1234", "serve.poll_seconds=0.1"])
    with (
        serving(workspace, config, "127.0.0.1", free_port()) as url,
        httpx.Client(
            base_url=url, headers={"Authorization": "Bearer 1234"}, trust_env=False
        ) as client,
    ):
        yield Server(workspace, client)


def test_trainer_files_and_http_agree(server, tmp_path):
    rows = rich_log()[:60]
    rows = rows.set_column(2, "timestamp", pa.array(1_708_000_000 + 5000 * np.arange(60)))
    file, out = write(tmp_path / "rows.parquet", rows), str(tmp_path / "out.parquet")
    score([file], server.workspace, out, server.workspace.config())
    from_file = np.array(pq.read_table(out, columns=["score_label", "score_like"])).reshape(60, 2)

    for row, expected in zip(rows.to_pylist(), from_file, strict=True):
        reply = server.score(
            user_id=row["user_id"],
            items=[row["item_id"]],
            context={"tab": row["tab"]},
            timestamp=row["timestamp"],
        ).json()
        assert reply["summary"]["status"] == "hit"
        assert [reply["scores"][task][0] for task in ("label", "like")] == pytest.approx(
            expected, abs=1e-5
        )

    # As training replays them, with these rows appended to the histories and held out.
    copy = copy_of(server.workspace, tmp_path)
    dataset, model = prepared(copy, rows), copy.current("models")
    changes = {"holdout": Holdout(share=0.1, since=1_708_000_000 * 10**6), "tuning": None}
    plan = ModelManifest.read(model).model_copy(update=changes | {"lists": None})
    replayed = validated(dataset, plan, Inference.load(model, "cpu", "float32"), lambda done: None)
    scores = dataset.schema.typed_tasks.scores(replayed.outputs)
    np.testing.assert_allclose(np.sort(scores, 0), np.sort(from_file, 0), atol=5e-3)


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"user_id": None}, "user_id"),
        ({"items": "a"}, "items"),
        ({"items": [1, [2]]}, "items[1].item_id"),
        ({"items": [{"item_id": 1, "colour": "red"}]}, "items[0].colour"),
        ({"items": [{"item_id": 1, "price": "dear"}]}, "items[0].price"),
        ({"items": [0] * 10_001}, "items"),
        ({"context": {"tap": 1}}, "context.tap"),
        ({"recent": [{"item_id": 1, "timestamp": "soon"}]}, "recent[0].timestamp"),
        ({"recent": [{"item_id": 1, "label": 7}]}, "recent[0]"),
        ({"top_k": 0}, "top_k"),
        ({"topk": 1}, "topk"),
    ],
)
def test_errors_name_the_field(server, change, field):
    response = server.score(**change)
    assert (response.status_code, response.json()["error"]["field"]) == (422, field)


def test_scoring_needs_the_key_and_the_other_routes_do_not(server):
    wrong = {"Authorization": "Bearer 1235"}
    for route, body in REQUESTS.items():
        assert server.client.post(route, json=body, headers=wrong).status_code == 401
    for path in ("/healthz", "/readyz", "/docs", "/openapi.json"):
        assert server.client.get(path, headers=wrong).status_code == 200
    assert server.score(user_id="nobody").json()["summary"]["status"] == "miss"
    assert 'status="miss"} 1.0' in server.client.get("/metrics").text


def test_every_port_of_the_cluster_is_on_loopback(server):
    addresses = set()
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):  # Idle workers come and go.
            addresses |= {
                each.laddr.ip.removeprefix("::ffff:") for each in process.net_connections()
            }
    assert addresses == {"127.0.0.1"}


def test_a_busy_port_and_an_ipv6_host_are_named(server):
    port = server.client.base_url.port
    for host, message in (("127.0.0.1", f"Cannot listen on 127.0.0.1:{port}"), ("::1", "IPv4")):
        with pytest.raises(VistaError, match=message):
            serving(server.workspace, server.workspace.config(), host, port).__enter__()


@pytest.mark.usefixtures("brief_validation")
def test_a_running_server_takes_a_new_snapshot_with_its_model_and_refuses_a_damaged_one(server):
    workspace, before = server.workspace, server.score().json()
    model = train_here(workspace, "model.dim=8", "train.max_steps=2")
    assert server.score().json()["model_version"] == before["model_version"]
    summarize(workspace, workspace.config())
    snapshot = workspace.current("snapshots")
    server.wait_for(lambda ready: ready["snapshot_id"] == snapshot.name)
    after = server.score().json()
    assert (after["model_version"], after["snapshot_id"]) == (model.name, snapshot.name)
    assert after["scores"] != before["scores"]

    with workspace.draft("snapshots") as damaged:
        snapshot.fs.copy(snapshot.path, damaged.path, recursive=True)
        Path(damaged.path, "summaries/part-00002.parquet").write_bytes(b"")
    ready = server.wait_for(lambda ready: ready["load_error"])
    assert "part-00002.parquet is damaged" in ready["load_error"]
    assert server.snapshots() == {snapshot.name}
