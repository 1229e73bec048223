"""A full disk, an outage of S3, and files that are damaged where they lie."""

import math
import os
import random
import shutil
import signal
import sys
import time
from pathlib import Path

import pytest

import vista
from tests.faults.commands import SHORT, watch
from tests.faults.states import assert_no_debris, assert_whole, joined
from tests.support import Lines, later_events, refresh, started, write
from vista.errors import VistaError
from vista.files import STORAGE_ERRORS, Location
from vista.platform.admin.forget import forget
from vista.platform.batch_summarize.step import summarize
from vista.platform.serve.service import Follower
from vista.store.versioning.formats import change_file

SETTINGS = {"train.max_steps": 2, "summarize.lease_seconds": 1}
SLOW = [pytest.mark.slow, pytest.mark.timeout(1800)]


@pytest.mark.parametrize("command", ["prepare", "train", "summarize"])
@pytest.mark.parametrize(
    ("storage", "moments"),
    [
        ("failing_writes", 2),
        *(pytest.param(storage, 20, marks=SLOW) for storage in ("full_disk", "s3_outage")),
    ],
)
def test_the_published_state_stays_whole_and_a_rerun_finishes(
    here, brief_validation, request, tmp_path, command, storage, moments
):
    fault = request.getfixturevalue(storage)
    workspace = fault.workspace

    def run(day, allowed=math.inf):
        logs = [write(tmp_path / f"{day}.parquet", later_events(10, day))] * (command == "prepare")
        with fault.after(allowed):
            getattr(vista, command)(*logs, workspace.root.url, settings=SETTINGS)

    run(moments)
    uses, failures, rng = fault.uses, 0, random.Random(0)
    for day in range(moments):
        moment = (day + 0.9 * rng.random()) / moments
        try:
            run(day, int(uses * moment))
            if command == "train":  # Leases are renewed by the clock, so a quick run writes less.
                run(day, int(fault.uses * moment))
        except (VistaError, *STORAGE_ERRORS):
            failures += 1
        assert_whole(workspace)
        run(day)
        assert_whole(workspace)
        assert_no_debris(workspace)
    print(f"{failures} of {moments} runs failed.", file=sys.stderr)
    assert failures >= 0.75 * moments
    added = 10 * (moments + 1) * (command == "prepare")
    assert vista.status(workspace.root.url)["events"] == 20_000 + added


@pytest.mark.slow
@pytest.mark.parametrize(("command", "changes"), [("prepare", 1), ("train", 10), ("summarize", 3)])
def test_a_disk_that_fills_under_ray_gets_one_message(full_disk, tmp_path, command, changes):
    workspace, output = full_disk.workspace, tmp_path / "output"
    logs = [write(tmp_path / "more.parquet", later_events(10))] * (command == "prepare")
    words = [command, *logs, "-w", workspace.root, *SHORT, "--set", "summarize.lease_seconds=60"]
    with full_disk.after(math.inf), started(*words, output=output, env=joined()) as process:
        watch(process, workspace, changes)
        process.send_signal(signal.SIGSTOP)  # Or a short command could end while the disk fills.
        full_disk.fill()
        process.send_signal(signal.SIGCONT)
        while process.poll() is None:
            full_disk.fill()
            time.sleep(0.01)
    assert process.returncode == 1
    assert "No space left" in output.read_text().splitlines()[-1]
    assert "Traceback" not in output.read_text()
    assert_whole(workspace)
    with started(*words, output=output, env=joined()) as process:
        assert process.wait() == 0
    assert_no_debris(workspace)


def streamed(file, content):
    with file.create() as stream:
        stream.write(content)


WRITES = {
    "conditional": lambda file, content: change_file(file, lambda: content),
    "whole": Location.write_bytes,
    "streamed": streamed,
}


def test_an_outage_at_any_request_of_a_write_leaves_the_old_file_or_the_new(s3_outage):
    file, old, new = s3_outage.workspace.root / "file", b"the old content", b"the new content"
    for name, put in WRITES.items():
        file.write_bytes(old)
        with s3_outage.after(math.inf):
            put(file, new)
        replies = s3_outage.uses
        assert replies >= 2  # The first asks for the body.
        assert file.read_bytes() == new
        for allowed in range(replies):
            file.write_bytes(old)
            with pytest.raises(STORAGE_ERRORS), s3_outage.after(allowed):
                put(file, new)
            time.sleep(0.1)  # For the server to notice that the upload has ended.
            assert file.read_bytes() in (old, new), (name, allowed)


def truncated(content):
    return content[: len(content) // 2]


def altered(content):
    """One digit, so that JSON stays JSON."""
    at = next(at for at in range(len(content) // 2, len(content)) if content[at] in b"12345678")
    return content[:at] + bytes([content[at] + 1]) + content[at + 1 :]


@pytest.mark.parametrize("damage", [truncated, altered])
def test_any_damaged_file_that_is_served_is_refused_by_name(copy, damage):
    model, snapshot = (Path(copy.current(kind).path) for kind in ("models", "snapshots"))
    files = [model / "manifest.json", *model.glob("published/[dt]*")]
    files += [each for each in snapshot.rglob("*.*") if each.parent.name != "states"]
    assert len(files) >= 15
    for file in files:
        content = file.read_bytes()
        file.write_bytes(damage(content))
        with pytest.raises(VistaError, match=f"{file} is damaged"):
            vista.Ranker(copy.root.url)
        file.write_bytes(content)


@pytest.mark.parametrize(
    ("kind", "name"), [("data", "../*.segments/bucket-00001.arrow"), ("snapshots", "states/part-*")]
)
def test_a_refresh_names_a_truncated_file_and_publishes_nothing(quick, copy, kind, name):
    before, file = copy.current("snapshots"), next(Path(copy.current(kind).path).glob(name))
    file.write_bytes(truncated(file.read_bytes()))
    with pytest.raises(VistaError, match=f"{file.resolve()} is damaged"):
        vista.summarize(copy.root.url, full=kind == "data")
    assert copy.current("snapshots") == before


@pytest.mark.parametrize("name", ["manifest.json", "summaries/part-00001.parquet"])
def test_a_replica_starts_beside_a_damaged_snapshot_and_a_full_refresh_mends_it(
    quick, copy, kafka, monkeypatch, name
):
    good = copy.current("snapshots")
    file = refresh(copy, *kafka.settings, f"delivery.topic={kafka.topic()}") / name
    file.write_bytes(truncated(file.read_bytes()))
    follower, loads = Follower(copy, copy.config()), []
    assert follower.scorer.snapshot_id == good.name
    load = follower._load
    monkeypatch.setattr(follower, "_load", lambda name, _: loads.append(name) or load(name))
    for _ in range(20):
        follower.poll()
        assert f"{file} is damaged" in follower.load_error
    assert len(loads) <= 5

    summarize(copy, copy.config(), said := Lines(), full=True)
    assert (str(file) in said.text) == (name == "manifest.json")
    assert vista.status(copy.root.url)["sent_to_kafka"] == copy.current("snapshots").name
    follower.poll()
    assert (follower.scorer.snapshot.folder, follower.load_error) == (
        copy.current("snapshots"),
        None,
    )

    users = list(map(str, range(20)))
    with pytest.raises(VistaError, match="delete that folder"):
        forget(users, copy, copy.config())
    shutil.rmtree(file.path.removesuffix(name))
    assert not vista.SnapshotReader(copy.root.url).lookup(users).found.any()


def test_cleaning_up_spares_the_users_own_files(quick, brief_validation, copy):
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
