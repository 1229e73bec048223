"""Jobs on two nodes, with an S3 workspace. Minutes long, so `make test-slow` runs it."""

import json
import subprocess
from contextlib import suppress
from pathlib import Path

import httpx
import psutil
import pyarrow.parquet as pq
import pytest
import yaml

from tests.support import SMALL, log, until
from tests.two_nodes import BIN, two_nodes
from vista.config.load import load_config
from vista.files import Location
from vista.platform.cluster.connect import free_port
from vista.platform.scoring.messages import Request
from vista.platform.scoring.requests import answer, encode
from vista.platform.scoring.scorer import open_scorer
from vista.store.models.manifests import ModelManifest
from vista.store.versioning.workspace import Workspace

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]
REQUEST = {"user_id": 3, "items": [1, 2, 3], "timestamp": 1_800_000_000}


@pytest.fixture(scope="module")
def nodes(s3_bucket):
    with two_nodes() as cluster:
        yield cluster


def call(nodes, *words, cwd=None, **env):
    command = [BIN / words[0], *map(str, words[1:])]
    options = {"capture_output": True, "text": True, "cwd": cwd, "check": False}
    return subprocess.run(command, env=nodes.env | env, **options)


def with_token(nodes):
    return {
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN_PATH": str(nodes.token_file),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    }


def submit(nodes, *words, options=(), cwd=None):
    address = ["--address", nodes.dashboard, "--token-file", nodes.token_file]
    return call(nodes, "vista", "submit", *address, *options, "--", *words, cwd=cwd)


def succeeded(result):
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def ranker(nodes, s3_bucket, tmp_path_factory):
    folder, workspace = tmp_path_factory.mktemp("client"), Workspace.at(f"{s3_bucket}/jobs")
    with Location.of(f"{s3_bucket}/job-logs/0.parquet").create() as file:
        pq.write_table(log(3000), file)
    recipe = load_config(overrides=[*SMALL, "train.max_steps=5", "train.workers=2"]).chosen()
    (folder / "mine.yaml").write_text(yaml.safe_dump(recipe))
    words = ["train", f"{s3_bucket}/job-logs", "-w", workspace.root, "-c", "mine.yaml"]
    assert "Training on 2 cpu worker(s)" in succeeded(submit(nodes, *words, cwd=folder))
    assert "Published snapshot" in succeeded(submit(nodes, "summarize", "-w", workspace.root))
    return workspace


def assert_served(port, workspace):
    def reply():
        with suppress(httpx.TransportError):
            found = httpx.post(f"http://127.0.0.1:{port}/v1/score", json=REQUEST, trust_env=False)
            return found.status_code == 200 and found.json()

    scorer = open_scorer(workspace, workspace.current("snapshots"), "auto")
    (expected,) = answer(scorer, [encode(scorer, Request(**REQUEST))], 3600)
    assert until(reply, 180)["scores"]["label"] == pytest.approx(
        expected["scores"]["label"], abs=1e-5
    )


def test_jobs_train_summarize_and_leave_the_endpoint_running(nodes, ranker):
    assert ModelManifest.read(ranker.current("models")).model.dim == 16
    actors = nodes.get("/api/v0/actors")["data"]["result"]["result"]
    assert len({each["node_id"] for each in actors if "TrainWorker" in each["class_name"]}) == 2

    port = free_port()
    succeeded(submit(nodes, "serve", "-w", ranker.root, "--port", port, "--detach"))
    assert_served(port, ranker)
    addresses = set()
    for process in nodes.family():
        with suppress(psutil.NoSuchProcess):
            addresses |= {
                each.laddr.ip.removeprefix("::ffff:") for each in process.net_connections()
            }
    assert addresses == {"127.0.0.1"}
    assert "Stopped" in succeeded(submit(nodes, "serve", "-w", ranker.root, "--stop"))
    with pytest.raises(httpx.ConnectError):
        httpx.get(f"http://127.0.0.1:{port}/healthz", trust_env=False)


def test_serve_deploy_works_from_the_shipped_config(nodes, ranker, tmp_path):
    text, port = (Path(__file__).parents[1] / "configs/cluster/serve.yaml").read_text(), free_port()
    text = text.replace("s3://my-bucket/ws", ranker.root.url).replace("8000", str(port))
    (tmp_path / "serve.yaml").write_text(text)
    address = ["--address", nodes.dashboard]
    succeeded(
        call(nodes, "serve", "deploy", tmp_path / "serve.yaml", *address, **with_token(nodes))
    )
    assert_served(port, ranker)
    succeeded(call(nodes, "serve", "shutdown", "--yes", *address, **with_token(nodes)))


def test_plain_ray_job_submit_and_a_detached_job(nodes, ranker):
    words = ["ray", "job", "submit", "--address", nodes.dashboard, "--", "vista", "status"]
    output = succeeded(call(nodes, *words, "-w", ranker.root, **with_token(nodes)))
    before = ranker.current("snapshots")
    assert before.name in output

    job = succeeded(result := submit(nodes, "summarize", "-w", ranker.root, options=["--detach"]))
    assert (job, ranker.current("snapshots")) == ("", before)
    assert "It goes on running" in result.stderr
    until(lambda: ranker.current("snapshots") != before, 180)
    facts = json.loads(succeeded(submit(nodes, "status", "-w", ranker.root, "--json")))
    assert facts["events"] == 3000


def test_failures_come_back_with_their_cause_and_status(nodes, s3_bucket, tmp_path):
    result = submit(nodes, "train", "-w", f"{s3_bucket}/absent")
    assert (result.returncode, "no prepared data" in result.stdout) == (1, True)
    assert submit(nodes, "train", "--bogus").returncode == 2
    result = call(nodes, "vista", "submit", "--address", nodes.dashboard, "--", "doctor")
    assert (result.returncode, "token" in result.stderr) == (1, True)


def test_a_workspace_that_the_nodes_cannot_reach_is_refused(nodes, tmp_path):
    pq.write_table(log(100), tmp_path / "log.parquet")
    # Each process has its own folder of this name, as each machine has its own disk.
    words = ["prepare", tmp_path / "log.parquet", "-w", "/proc/self/cwd/ws"]
    result = submit(nodes, *words, cwd=tmp_path)
    assert (result.returncode, "cluster cannot reach" in result.stdout) == (1, True)
    result = call(
        nodes, "vista", *words, cwd=tmp_path, RAY_ADDRESS=nodes.address, **with_token(nodes)
    )
    assert (result.returncode, "Node 127.0.0.1" in result.stderr) == (1, True)
    assert not (tmp_path / "ws").exists()
