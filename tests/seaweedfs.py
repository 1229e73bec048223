"""A real S3 server on loopback. Set VISTA_TEST_S3 to the URL of another to use that instead."""

import os
import socket
import subprocess
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.programs import program
from vista.files import filesystem


def _free_ports(count: int) -> list[int]:
    """SeaweedFS also listens 10,000 above each port. Both stay below the ephemeral range."""
    ports = []
    for port in range(11_000 + os.getpid() * 8 % 8000, 20_000):
        try:
            for each in (port, port + 10_000):
                socket.create_server(("127.0.0.1", each)).close()
        except OSError:
            continue
        ports.append(port)
        if len(ports) == count:
            return ports
    raise AssertionError("no free ports")


@contextmanager
def s3_environment() -> Iterator[list[int] | None]:
    """Yields the ports for `new_bucket` to start a server on, or None for an outside one."""
    ports = _free_ports(4)
    outside = os.environ.get("VISTA_TEST_S3")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_ENDPOINT_URL", outside or f"http://127.0.0.1:{ports[0]}")
        if not outside:
            patch.setenv("AWS_ACCESS_KEY_ID", "vista")
            patch.setenv("AWS_SECRET_ACCESS_KEY", uuid.uuid4().hex)
            patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
            patch.setenv("no_proxy", "127.0.0.1")
            for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3"):
                patch.delenv(name, raising=False)
        yield None if outside else ports


@contextmanager
def new_bucket(ports: list[int] | None, folder: Path) -> Iterator[str]:
    server = None
    if ports:
        parts = zip(("s3", "master", "volume", "filer"), ports, strict=True)
        command = [
            program("weed"),
            *("server", "-s3", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", f"-dir={folder}"),
            *("-master.telemetry=false", "-master.peers=none", "-master.volumeSizeLimitMB=64"),
            *("-s3.port.iceberg=0", "-volume.max=200"),
            *(f"-{part}.port={port}" for part, port in parts),
        ]
        with open(folder / "log", "w") as log:
            server = subprocess.Popen(command, stdout=log, stderr=log, cwd=folder)
    try:
        if server and ports:
            _wait_for(ports[0], server)
        fs, bucket = filesystem(f"s3://vista-{uuid.uuid4().hex[:12]}")
        fs.mkdir(bucket)
        yield f"s3://{bucket}"
        if not server:
            fs.rm(bucket, recursive=True)
    finally:
        if server:
            server.kill()
            server.wait()


def _wait_for(port: int, server: subprocess.Popen[bytes]) -> None:
    deadline = time.monotonic() + 60
    while server.poll() is None and time.monotonic() < deadline:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.2)
    raise AssertionError("the S3 server did not start")
