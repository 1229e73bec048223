import json
import re
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from tests.faults.states import ray_workers
from tests.support import refresh, started, train_here, until
from vista.platform.cluster import free_port
from vista.platform.serve.step import serving

REQUEST = {"user_id": 1, "items": list(range(100))}


def load(url, stop, codes):
    with httpx.Client(base_url=url, trust_env=False, timeout=60) as client:
        while not stop.wait(0.01):
            try:
                codes.append(client.post("/v1/score", json=REQUEST).status_code)
            except httpx.TransportError:
                codes.append(None)


def counted(url):
    """Hits, by replica."""
    page = httpx.get(f"{url}/metrics", trust_env=False).text
    return {
        name: float(n) for name, n in re.findall(r'total{replica="(\w+)",status="hit"} (\S+)', page)
    }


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
        clients = [pool.submit(load, url, stop, codes) for _ in range(4)]
        try:
            for swap in range(40):
                end = time.monotonic() + 15
                if swap % 5 == 4:
                    train_here(copy, "train.max_steps=1", f"train.seed={swap}")
                name = refresh(copy, day=swap).name
                until(lambda name=name: name in httpx.get(f"{url}/readyz", trust_env=False).text)
                time.sleep(max(end - time.monotonic(), 0))
                memory.append(replica.memory_full_info().uss / 1e6)
        finally:
            stop.set()
        for client in clients:
            client.result()
    print(f"{len(codes):,} requests; the replica's MB:", [round(each) for each in memory])
    assert set(codes) == {200}
    assert max(memory[-10:]) < 1.02 * max(memory[5:15])
