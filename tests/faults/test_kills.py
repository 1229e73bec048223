"""SIGKILL, only ever for processes that these tests started."""

import random
import subprocess
import time

import pytest
import torch

import vista
from tests.faults.states import assert_no_debris, assert_whole, joined, ray_workers, steps_done
from tests.support import CPU, Lines, copy_of, later_events, started, until, write
from vista.platform.train.step import train
from vista.store.model import read_model


def options(*settings):
    return [word for each in settings for word in ("--set", each)]


@pytest.mark.parametrize(
    ("command", "moments"),
    [("prepare", 2)]
    + [
        pytest.param(name, 20, marks=[pytest.mark.slow, pytest.mark.timeout(3600)])
        for name in ("prepare", "train", "summarize")
    ],
)
def test_a_command_killed_at_any_moment_leaves_a_whole_workspace(copy, tmp_path, command, moments):
    settings = options("train.max_steps=20", "train.checkpoint_every=4", "train.workers=1")
    settings += options("summarize.lease_seconds=2", "summarize.actors=1")

    def run(day, seconds=300):
        logs = [write(tmp_path / f"{day}.parquet", later_events(10, day))] * (command == "prepare")
        words = [command, *logs, "-w", copy.root, *settings]
        with started(*words, output=tmp_path / "output", env=joined()) as process:
            try:
                return process.wait(seconds)
            except subprocess.TimeoutExpired:
                return None

    start = time.monotonic()
    assert run(0) == 0
    whole, rng = time.monotonic() - start, random.Random(0)
    for day in range(1, moments + 1):
        # Mostly late, since a command writes little while it is importing.
        run(day, whole * rng.random() ** 0.4)
        assert_whole(copy)
        assert run(day) == 0
        assert_whole(copy)
        assert_no_debris(copy)
    assert vista.status(copy.root.url)["events"] == 20_000 + 10 * (moments + 1) * (
        command == "prepare"
    )


def weights(workspace):
    model, tables = read_model(workspace.current("models"), CPU)
    return model.state_dict() | tables


@pytest.mark.slow
def test_training_outlives_a_worker_and_its_driver_and_resumes_on_other_counts(copy, tmp_path):
    settings = ["model.dropout=0", "train.max_steps=40", "train.checkpoint_every=2"]
    (plain := tmp_path / "plain").mkdir()
    uninterrupted = copy_of(copy, plain)
    train(uninterrupted, uninterrupted.config(None, settings))

    output = tmp_path / "output"
    with started("train", "-w", copy.root, *options(*settings), output=output, env=joined()):
        until(lambda: steps_done(copy) >= 6, 180)
        ray_workers("RayTrainW")[0].kill()
        until(lambda: "worker died. Resuming" in output.read_text(), 180)
        reached = steps_done(copy)
        until(lambda: steps_done(copy) >= reached + 6, 180)
    until(lambda: not ray_workers("RayTrainW"))

    for workers, tolerance in ((2, 0), (1, 2e-3), (3, 2e-3)):
        (folder := tmp_path / str(workers)).mkdir()
        resumed, said = copy_of(copy, folder), Lines()
        train(resumed, resumed.config(None, [f"train.workers={workers}"]), said)
        assert f"from step {steps_done(copy)}" in said.text
        torch.testing.assert_close(weights(resumed), weights(uninterrupted), atol=tolerance, rtol=0)
