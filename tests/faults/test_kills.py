"""SIGKILL, only ever for processes that these tests started."""

import math
import random
import signal
import sys

import pytest
import torch

import vista
from tests.faults.commands import SHORT, options, watch
from tests.faults.states import age, assert_no_debris, assert_whole, joined, ray_workers, steps_done
from tests.support import Lines, copy_of, later_events, started, stored_weights, until, write
from vista.platform.train.step import train
from vista.store.models.manifests import ModelManifest


@pytest.mark.parametrize(
    ("command", "moments"),
    [
        ("prepare", 1),
        *(
            pytest.param(command, 20, marks=[pytest.mark.slow, pytest.mark.timeout(3600)])
            for command in ("prepare", "train", "summarize")
        ),
    ],
)
def test_a_command_killed_at_any_moment_leaves_a_whole_workspace(copy, tmp_path, command, moments):
    """Moments are counted in changes to files, or most would fall while the command imports."""

    def run(day, most=math.inf):
        logs = [write(tmp_path / f"{day}.parquet", later_events(10, day))] * (command == "prepare")
        words = [command, *logs, "-w", copy.root, *SHORT]
        with started(*words, output=tmp_path / "output", env=joined()) as process:
            seen = watch(process, copy, most)
        return process.returncode, seen

    changes = run(moments)[1] if moments > 1 else 6
    rng, kills = random.Random(0), 0
    for day in range(moments):
        status, seen = run(day, math.ceil(changes * (day + rng.random()) / moments))
        kills += status == -signal.SIGKILL
        if status == 0:  # It outran its moment. Fewer of a quick run's changes are seen apart.
            changes = seen
        assert_whole(copy)
        age(copy)
        assert run(day)[0] == 0
        assert_whole(copy)
        assert_no_debris(copy)
    print(f"{kills} of {moments} runs were killed before they ended.", file=sys.stderr)
    assert kills >= 0.75 * moments
    added = 10 * (moments + (moments > 1)) * (command == "prepare")
    assert vista.status(copy.root.url)["events"] == 20_000 + added


def weights(workspace):
    return stored_weights(workspace.current("models"))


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

    expected = ModelManifest.read(uninterrupted.current("models")).metrics["label"]
    for workers in (2, 1, 3):
        (folder := tmp_path / str(workers)).mkdir()
        resumed, said = copy_of(copy, folder), Lines()
        model = train(resumed, resumed.config(None, [f"train.workers={workers}"]), said)
        assert f"from step {steps_done(copy)}" in said.text
        assert model.metrics["label"].rows == expected.rows
        assert model.metrics["label"].auc == pytest.approx(expected.auc, abs=0.05)
        if workers == 2:
            torch.testing.assert_close(weights(resumed), weights(uninterrupted), atol=0, rtol=0)
