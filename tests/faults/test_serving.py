import json
import re
import socket
import sys
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import httpx
import psutil
import pytest

from tests.faults.states import is_alive, ray_workers
from tests.support import HEAVY_REQUESTS, REQUESTS, refresh, started, train_here, until
from vista.errors import VistaError
from vista.files import scratch
from vista.platform.cluster.connect import free_port
from vista.platform.serve.step import serving
from vista.store.delivery.keyvalue_writer import StoreWriter

REQUEST = REQUESTS["/v1/score"]


def load(url, stop, codes, request=REQUEST, route="/v1/score"):
    with httpx.Client(base_url=url, trust_env=False, timeout=60) as client:
        while not stop.wait(0.01):
            try:
                codes.append(client.post(route, json=request).status_code)
            except httpx.TransportError:
                codes.append(None)


def megabytes(processes):
    """All but the libraries' code. USS would count that whenever no other process shares it."""
    maps = [part for each in processes for part in each.memory_maps()]
    return round(sum(m.anonymous if ".so" in m.path else m.rss for m in maps) / 1e6, 1)


def counted(url):
    """Hits, by replica."""
    page = httpx.get(f"{url}/metrics", trust_env=False).text
    return {
        name: float(n) for name, n in re.findall(r'total{replica="(\w+)",status="hit"} (\S+)', page)
    }


@pytest.mark.slow
def test_metrics_cover_all_replicas_and_a_killed_one_is_replaced(copy):
    config = copy.config(
        None, ["serve.replicas=2", "serve.max_replicas=2", "serve.poll_seconds=0.2"]
    )
    stop, codes = threading.Event(), []
    with serving(copy, config, "127.0.0.1", free_port()) as url, ThreadPoolExecutor(2) as pool:
        for _ in range(20):
            httpx.post(f"{url}/v1/score", json=REQUEST, trust_env=False).raise_for_status()
        until(lambda: sum(counted(url).values()) == 20)
        before = counted(url)
        assert len(before) == 2
        assert (
            f'model_version="{copy.current("models").name}"'
            in httpx.get(f"{url}/metrics", trust_env=False).text
        )

        clients = [pool.submit(load, url, stop, codes) for _ in range(2)]
        try:
            until(lambda: len(codes) > 20)
            ray_workers("ServeRep")[0].kill()
            until(
                lambda: any(hits for name, hits in counted(url).items() if name not in before), 180
            )
        finally:
            stop.set()
        for client in clients:
            client.result()
    # Only a request that was inside the replica can fail.
    assert len(codes) - codes.count(200) <= 2


@pytest.mark.slow
def test_sigterm_lets_a_request_that_has_begun_finish(copy, tmp_path):
    port, body, output = free_port(), json.dumps(REQUEST).encode(), tmp_path / "output"
    with started("serve", "-w", copy.root, "--port", port, output=output) as server:
        until(lambda: "Serving" in output.read_text(), 180)
        with socket.create_connection(("127.0.0.1", port), 60) as connection:
            head = f"POST /v1/score HTTP/1.1\r\nHost: x\r\nContent-Length: {len(body)}\r\n\r\n"
            connection.sendall(head.encode() + body[:10])
            time.sleep(0.5)
            server.terminate()
            time.sleep(2)
            connection.sendall(body[10:])
            assert connection.recv(12) == b"HTTP/1.1 200"
        assert server.wait(60) == 143


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_ten_minutes_of_load_and_swaps_fail_no_request_and_grow_no_memory(quick, copy):
    stop, codes, memory = threading.Event(), [], []
    config = copy.config(None, ["serve.poll_seconds=0.5"])
    with serving(copy, config, "127.0.0.1", free_port()) as url, ThreadPoolExecutor(4) as pool:
        (replica,) = ray_workers("ServeRep")
        around = ray_workers("ServeContr") + ray_workers("HAProxy")
        clients = [pool.submit(load, url, stop, codes, REQUESTS[each], each) for each in REQUESTS]
        try:
            for swap in range(40):
                end = time.monotonic() + 15
                if swap % 5 == 4:
                    train_here(copy, "train.max_steps=1", f"train.seed={swap}")
                name = refresh(copy, day=swap).name
                until(lambda name=name: name in httpx.get(f"{url}/readyz", trust_env=False).text)
                time.sleep(max(end - time.monotonic(), 0))
                rest = [each for process in around for each in (process, *process.children())]
                memory.append([megabytes([replica]), megabytes(rest)])
        finally:
            stop.set()
        for client in clients:
            client.result()
    print(f"{len(codes):,} requests. MB in the replica, and in Serve: {memory}", file=sys.stderr)
    assert set(codes) == {200}
    # The first few models add the most, so the comparison begins after them.
    for series in zip(*memory, strict=True):
        assert 0 < max(series[-10:]) < 1.01 * max(series[15:25])


@pytest.mark.slow
def test_replicas_are_added_under_load(copy):
    settings = ["serve.max_replicas=2", "serve.target_pending=2", "serve.poll_seconds=0.5"]
    stop, codes = threading.Event(), []
    with (
        serving(copy, copy.config(None, settings), "127.0.0.1", free_port()) as url,
        ThreadPoolExecutor(16) as pool,
    ):
        assert len(ray_workers("ServeRep")) == 1
        request = REQUEST | {"items": list(range(3000))}
        clients = [pool.submit(load, url, stop, codes, request) for _ in range(16)]
        try:
            until(lambda: time.sleep(1) or sum(map(bool, counted(url).values())) == 2, 180)
        finally:
            stop.set()
        for client in clients:
            client.result()
    assert set(codes) == {200}


@pytest.mark.slow
def test_a_burst_is_refused_through_the_proxy_in_our_own_words(copy):
    with (
        serving(copy, copy.config(None, ["serve.max_pending=4"]), "127.0.0.1", free_port()) as url,
        httpx.Client(base_url=url, trust_env=False, timeout=60) as client,
    ):
        for route, request in HEAVY_REQUESTS.items():
            post = partial(client.post, content=json.dumps(request))
            with ThreadPoolExecutor(14) as pool:
                replies = list(pool.map(post, [route] * 200))
            assert {reply.status_code for reply in replies} == {200, 503}, route
            refusals = [reply for reply in replies if reply.status_code == 503]
            assert all(each.json()["error"] and each.headers["Retry-After"] for each in refusals)
            # Far past Ray's own bounds too, where the refusal may be its own.
            with ThreadPoolExecutor(100) as crowd:
                assert {reply.status_code for reply in crowd.map(post, [route] * 400)} == {200, 503}
            assert post(route).status_code == 200


@pytest.mark.slow
def test_a_killed_server_leaves_no_process_and_no_secret(copy, tmp_path):
    port, output, secret = free_port(), tmp_path / "output", uuid.uuid4().hex
    words = ["serve", "-w", copy.root, "--port", port, "--set", f"serve.api_key={secret}"]
    with started(*words, output=output) as server:
        until(lambda: "Serving" in output.read_text(), 180)
        for key, code in ((secret, 200), (f"{secret}0", 401)):
            reply = httpx.post(
                f"http://127.0.0.1:{port}/v1/score",
                json=REQUEST,
                headers={"Authorization": f"Bearer {key}"},
                trust_env=False,
            )
            assert reply.status_code == code
        family = psutil.Process(server.pid).children(recursive=True)
        (ray,) = (each for each in family if each.name() == "raylet")
        token = Path(ray.environ()["RAY_AUTH_TOKEN_PATH"])
        assert token.exists()
    try:
        until(lambda: not any(map(is_alive, family)), 30)
        assert not token.exists()
    finally:
        for process in filter(is_alive, family):
            print("Left behind:", process.cmdline()[:3], file=sys.stderr)
            process.kill()

    (log,) = scratch().glob(f"ray-*-{server.pid}.log")
    logs = Path(re.search("own logs are in (.*)", log.read_text())[1])
    files = [output, log, *logs.rglob("*"), *Path(copy.root.path).rglob("*")]
    assert any("replica" in file.name for file in files)
    assert [f for f in files if f.is_file() and secret.encode() in f.read_bytes()] == []


@pytest.mark.slow
def test_a_replica_that_cannot_start_gives_its_reason(copy, store):
    config = copy.config(None, store)
    with StoreWriter.open(config.delivery, "theirs"):
        pass
    with pytest.raises(VistaError, match=r"did not start: redis.*another workspace's"):
        serving(copy, config, "127.0.0.1", free_port()).__enter__()
