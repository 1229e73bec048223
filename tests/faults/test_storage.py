"""Storage that fails from some write on. The failure is injected just above the file system."""

import errno
import itertools
import os
import random
import uuid
from contextlib import contextmanager

import pytest
from botocore.exceptions import EndpointConnectionError

import vista
from tests.faults.states import assert_no_debris, assert_whole
from tests.support import later_events, write
from vista.errors import VistaError
from vista.files import STORAGE_ERRORS, Location
from vista.platform.forget import forget
from vista.store.workspace import Workspace

SETTINGS = {"train.max_steps": 2, "summarize.lease_seconds": 1}


def full_disk(patch, workspace, fails):
    original = Location.create

    @contextmanager
    def create(file, **options):
        with original(file, **options) as out:
            yield out
            if fails():
                raise OSError(errno.ENOSPC, "No space left on device")

    patch.setattr(Location, "create", create)


def outage(patch, workspace, fails):
    original = type(workspace.root.fs)._call_s3

    async def call(self, method, *arguments, **options):
        if fails():
            raise EndpointConnectionError(endpoint_url="the test's S3")
        return await original(self, method, *arguments, **options)

    patch.setattr(type(workspace.root.fs), "_call_s3", call)


@pytest.mark.parametrize("command", ["prepare", "train", "summarize"])
@pytest.mark.parametrize("fault", [full_disk, outage])
@pytest.mark.parametrize("moments", [2, pytest.param(20, marks=pytest.mark.slow)])
def test_the_published_state_stays_whole_and_a_rerun_finishes(
    quick, copy, request, tmp_path, monkeypatch, command, fault, moments
):
    monkeypatch.setattr(
        "vista.platform.prepare.job.on_tasks", lambda f, n: enumerate(map(f, range(n)))
    )
    workspace = copy
    if fault is outage:
        workspace = Workspace.at(f"{request.getfixturevalue('s3_bucket')}/{uuid.uuid4().hex}")
        workspace.root.fs.put(copy.root.path + "/", workspace.root.path, recursive=True)

    def run(day, fails=lambda: False):
        logs = [write(tmp_path / f"{day}.parquet", later_events(10, day))] * (command == "prepare")
        with monkeypatch.context() as patch:
            fault(patch, workspace, fails)
            getattr(vista, command)(*logs, workspace.root.url, settings=SETTINGS)

    counter = itertools.count()
    run(0, lambda: next(counter) < 0)
    calls, failures = next(counter), 0
    for day in range(1, moments + 1):
        counter = itertools.count(-int(calls * (day - random.Random(day).random()) / moments))
        try:
            run(day, lambda counter=counter: next(counter) >= 0)
        except (VistaError, *STORAGE_ERRORS):
            failures += 1
        assert_whole(workspace)
        run(day)
        assert_whole(workspace)
        assert_no_debris(workspace)
    assert failures >= moments / 2
    added = 10 * (moments + 1) * (command == "prepare")
    assert vista.status(workspace.root.url)["events"] == 20_000 + added


def test_clearing_debris_spares_the_users_own_files(quick, copy):
    names = ["data/2024-01.csv", "data/2024/log.csv", "inbox/2020-01-01.parquet", ".env.20241201"]
    names += ["models/2024-best.pt", "runs/1/checkpoints/x", "snapshots/0.png", "rejects/0.csv"]
    ours = ["data/20200101T000000-0000abcd/staging/0", "inbox/20200101T000000-0000abcd/0"]
    ours += [".config.yaml.0000abcd.vista-tmp"]
    for name in names + ours:
        (copy.root / name).write_bytes(b"0")
        os.utime((copy.root / name).path, (0, 0))
    logs = write(f"{copy.root}-more.parquet", later_events(10))
    vista.run(logs, copy.root.url, settings=SETTINGS)
    assert [name for name in names + ours if (copy.root / name).exists()] == names
    forget(["0"], copy, copy.config())
    assert all((copy.root / name).read_bytes() == b"0" for name in names)
