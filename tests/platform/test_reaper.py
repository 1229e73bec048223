import subprocess
import sys
import time

import psutil

from tests.faults.states import is_alive
from tests.support import until

OWNER = """
import psutil, subprocess, sys, time
from vista.platform.cluster.reaper import reaper
server = subprocess.Popen(["sh", "-c", "read line; sleep 300 & echo $$ $!; wait"])
with reaper([psutil.Process(server.pid)], sys.argv[1]):
    print("waiting", flush=True)
    time.sleep(300)
"""


def test_a_process_that_started_later_and_lost_its_parent_ends_with_the_owner(tmp_path):
    (folder := tmp_path / "cluster").mkdir()
    command, pipe = [sys.executable, "-c", OWNER, folder], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as owner:
        try:
            assert owner.stdout.readline() == "waiting\n"
            print(file=owner.stdin, flush=True)
            server, orphan = (psutil.Process(int(pid)) for pid in owner.stdout.readline().split())
            time.sleep(4)  # The reaper looks once a second.
            server.kill()
            until(lambda: orphan.ppid() != server.pid)
        finally:
            owner.kill()
    try:
        until(lambda: not folder.exists() and not is_alive(orphan), 20)
    finally:
        if is_alive(orphan):
            orphan.kill()
