import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vista.errors import VistaError
from vista.files import Location
from vista.store.snapshots.snapshot import dequantize, quantize
from vista.store.versioning.workspace import Workspace


def test_a_failed_draft_leaves_the_published_version(workspace):
    with workspace.draft("models") as first:
        (first / "file").write_bytes(b"1")

    def fail():
        with workspace.draft("models") as second:
            (second / "file").write_bytes(b"2")
            assert workspace.current("models") == first
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail()
    assert workspace.versions("models") == [first]


def test_a_draft_does_not_overwrite_one_published_meanwhile(workspace):
    with (
        pytest.raises(VistaError, match="Another command"),
        workspace.draft("data"),
        workspace.draft("data") as inner,
    ):
        (inner / "file").write_bytes(b"")
    assert workspace.current("data") == inner


def test_a_failed_write_keeps_the_old_content(tmp_path):
    file = Location.of(tmp_path / "file")
    file.write_bytes(b"old")
    with pytest.raises(TypeError), file.create() as out:
        out.writelines([b"new", None])
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_configuration_is_remembered_without_the_api_key(workspace):
    workspace.remember(workspace.config("production", ["train.seed=3", "serve.api_key=hunter2"]))
    config = workspace.config(None, ["model.seeds=64"])
    assert (config.train.seed, config.model.dim, config.model.seeds) == (3, 256, 64)
    assert b"hunter2" not in (workspace.root / "config.yaml").read_bytes()


def test_null_forgets_a_setting_and_an_open_port_is_never_remembered(workspace):
    workspace.remember(
        workspace.config(None, ["train.epochs=3", "train.seed=1", "serve.open=true"])
    )
    workspace.remember(workspace.config(None, ["train.epochs=null"]))
    assert (workspace.root / "config.yaml").read_bytes() == b"format: 1\ntrain:\n  seed: 1\n"


def test_a_draft_first_clears_that_of_a_killed_command_and_spares_a_live_one(workspace):
    code = """
import os, sys
from vista.store.versioning.workspace import Workspace
with Workspace.at(sys.argv[1]).draft("data") as folder:
    (folder / "file").write_bytes(b"")
    (folder.parent.parent / "rejects" / f"{folder.name}.csv").write_bytes(b"")
    os._exit(0)
"""
    with workspace.draft("data", lambda _: None) as live:
        (live / "file").write_bytes(b"")
        subprocess.run([sys.executable, "-c", code, workspace.root.url], check=True)
        assert len(workspace.versions("data")) == 2
        with workspace.draft("data", lambda _: None):
            assert workspace.versions("data") == [live]
    assert (workspace.root / "data").children() == [live]
    assert (workspace.root / "rejects").children() == []


@given(st.integers(0, 99), st.sampled_from([0, 1e-20, 1, 1e6]))
def test_int8_is_within_half_a_step(seed, size):
    summaries = (np.random.default_rng(seed).normal(size=(3, 4, 16)) * size).astype(np.float32)
    error = np.abs(dequantize(*quantize(summaries)) - summaries)
    assert (error <= np.abs(summaries).max(-1, keepdims=True) / 253.9).all()


def test_a_command_remembers_its_own_settings_and_keeps_those_made_meanwhile(workspace):
    workspace.remember(workspace.config(None, ["train.seed=1"]))
    slow = workspace.config(None, ["train.epochs=2"])
    workspace.remember(workspace.config(None, ["train.seed=3", "summarize.keep=9"]))
    workspace.remember(slow)
    config = workspace.config()
    assert (config.train.seed, config.train.epochs, config.summarize.keep) == (3, 2, 9)


def test_a_commands_later_step_does_not_undo_a_newer_setting(workspace):
    workspace.remember(slow := workspace.config(None, ["summarize.keep=3"]))
    workspace.remember(workspace.config(None, ["summarize.keep=9"]))
    workspace.remember(slow)
    assert workspace.config().summarize.keep == 9


@pytest.mark.parametrize("storage", ["tmp_path", "s3_bucket"])
def test_commands_that_remember_at_once_lose_no_setting(storage, request):
    workspace = Workspace.at(f"{request.getfixturevalue(storage)}/settings")
    keys = ["seed", "epochs", "patience", "cuts", "negatives", "horizon", "retries", "workers"]
    configs = [workspace.config(None, [f"train.{key}=7"]) for key in keys]
    together = threading.Barrier(len(keys))
    with ThreadPoolExecutor(len(keys)) as pool:
        list(pool.map(lambda config: (together.wait(), workspace.remember(config)), configs))
    assert workspace.config().chosen() == {"train": dict.fromkeys(keys, 7)}


def test_a_failure_of_s3_is_not_taken_for_a_missing_file(s3_bucket, monkeypatch):
    file = Location.of(s3_bucket) / "there"
    file.write_bytes(b"1")
    assert (file.is_file(), (file.parent / "absent").is_file()) == (True, False)

    async def refuse(*_, **__):
        raise PermissionError("Access Denied")

    monkeypatch.setattr(file.fs, "_call_s3", refuse)
    for ask in (file.is_file, file.parent.children):
        with pytest.raises(PermissionError):
            ask()


def test_the_last_setting_can_be_unset(workspace):
    for setting in ("train.max_steps=1", "train.max_steps=null"):
        workspace.remember(workspace.config(None, [setting]))
    assert workspace.config().chosen() == {}
