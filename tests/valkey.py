"""A real Valkey server on loopback."""

import subprocess
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import redis

from tests.programs import program
from vista.platform.cluster.connect import free_port


@dataclass
class Valkey:
    port: int
    process: subprocess.Popen[bytes]

    @property
    def url(self) -> str:
        return f"redis://127.0.0.1:{self.port}"

    def is_up(self) -> bool:
        try:
            with redis.Redis.from_url(self.url) as client:
                return bool(client.info("replication").get("master_link_status", "up") == "up")
        except redis.ConnectionError:
            return False


@contextmanager
def valkey_server(
    folder: Path,
    primary: Valkey | None = None,
    port: int | None = None,
    options: Sequence[str] = (),
) -> Iterator[Valkey]:
    port = port or free_port()
    command = [program("valkey-server"), "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
    command += ["--dir", str(folder), "--dbfilename", f"{uuid.uuid4().hex}.rdb"]
    command += ["--repl-diskless-sync-delay", "0", *options]
    command += ["--replicaof", "127.0.0.1", str(primary.port)] if primary else []
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            server, deadline = Valkey(port, process), time.monotonic() + 90
            while not server.is_up():
                assert time.monotonic() < deadline, "Valkey did not start"
                time.sleep(0.02)
            yield server
        finally:
            process.kill()
