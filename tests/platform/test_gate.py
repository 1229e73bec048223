import itertools
import multiprocessing
import os
import shutil
import signal
import sys
import time

import numpy as np
import pyarrow as pa
import pytest
from typer.testing import CliRunner

import vista
from benchmarks.tastes import rounds_of
from tests.faults.commands import options
from tests.faults.states import assert_whole, joined
from tests.support import SIZES, Lines, copy_of, prepared, running, until
from vista.cli.main import app
from vista.data.histories import Histories, Packed
from vista.data.holdout import Common, Holdout
from vista.platform.admin.rollback import rollback
from vista.platform.batch_summarize.step import summarize
from vista.platform.retraining import record_failure, take_turn
from vista.platform.schedule import run_once, run_schedule
from vista.platform.train import step
from vista.platform.train.step import train
from vista.store.models.manifests import ModelManifest

pytestmark = pytest.mark.usefixtures("here")
BARELY = ["train.max_steps=1", "model.dropout=0.5"]
YEARLY = "0 0 1 1 *"


@pytest.fixture
def own(tastes, tmp_path):
    return copy_of(tastes, tmp_path)


def command(workspace, *words):
    result = CliRunner().invoke(app, [*words, "-w", workspace.root.url], catch_exceptions=False)
    assert result.exit_code == 0
    return result.output


@pytest.mark.usefixtures("few_lists")
def test_a_barely_trained_model_is_held_back_until_it_is_promoted(own):
    good, settings = own.require("models"), own.config().chosen()
    for _ in range(2):
        said = command(own, "train", "--if-better", *options(*BARELY))
    assert f"It is worse than model {good.name}" in said
    assert "vista promote" in said
    held = vista.status(own.root.url)["held_model"]
    assert "would go from" in held["reason"]
    assert held["reason"] in command(own, "status")
    assert (own.require("models"), own.config().chosen()) == (good, settings)
    assert [each.name for each in own.versions("models")] == [good.name, held["version"]]

    command(own, "promote")
    facts = vista.status(own.root.url)
    assert (facts["model_version"], facts["held_model"]) == (held["version"], None)
    assert own.config().train.max_steps == 1
    with pytest.raises(vista.VistaError, match=f"No model is held back.*{good.name}"):
        vista.promote(own.root.url)
    assert vista.promote(own.root.url, good.name) == good.name
    assert own.config().chosen() == settings


@pytest.mark.parametrize("recorded", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.usefixtures("few_lists")
def test_a_plain_run_publishes_a_worse_model_and_says_how_to_go_back(own, recorded):
    good, settings = own.require("models"), own.config().chosen()
    if not recorded:
        ModelManifest.read(good).model_copy(update={"settings": None}).write(good)
    said = command(own, "train", *options(*BARELY[:1]))
    assert own.require("models") != good
    summarize(own, own.config())
    words = said.partition("To go back, run `vista ")[2].partition(" -w")[0].split()
    assert "now as they were" in command(own, *words)
    assert (own.require("models"), own.config().chosen()) == (good, settings)


@pytest.mark.slow
def test_an_objective_goes_with_its_run_and_the_machines_settings_stay(own):
    good, given = own.require("models").name, [*BARELY, "data.objective={label: 2}"]
    train(own, own.config(None, [*given, "train.retries=7"]), Lines(), if_better=True)
    assert (own.config().data.objective, own.config().train.retries) == (None, 7)
    vista.promote(own.root.url)
    assert own.config().data.objective == {"label": 2}
    vista.promote(own.root.url, good)
    assert own.config().data.objective is None


def test_a_users_own_cut_leaves_out_what_the_older_model_learned_though_older_events_came():
    # Of the times 10 to 19, the older model held out the last. Then came 0 to 9, and 20.
    times, appends = np.arange(21), np.array([1] * 10 + [0] * 10 + [1])
    events = Packed({"time": times, "append": appends}, np.array([0, 21]))
    common = Common.of(Holdout(share=0.5), Holdout(share=0.1), append=0)
    assert common.first(Histories(pa.array(["u"]), events, {})).tolist() == [19]


@pytest.mark.slow
def test_a_model_without_lists_does_not_replace_one_with_them(own):
    config = own.config(None, [*BARELY, "model.retriever_layers=0"])
    assert train(own, config, said := Lines(), if_better=True) is None
    assert "this one makes none" in said.text


@pytest.mark.slow
def test_another_seed_passes(own):
    assert vista.train(own.root.url, if_better=True, settings={"train.seed": 1})
    assert own.config().train.seed == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rounds", "holdout", "weights"),
    [(0, 0.3, "validated"), (1, 0.1, "validated"), (5, 0.1, "published")],
)
def test_neither_model_has_learned_from_the_events_of_the_comparison(
    own, monkeypatch, rounds, holdout, weights
):
    old, seen = ModelManifest.read(own.require("models")), []
    if rounds:
        prepared(own, rounds_of(20, 20 + rounds, *SIZES))

    def over_buckets(work, dataset, model, config, weights, buckets):
        like, histories = work.args[2], dataset.read(range(len(dataset.manifest.buckets)))
        first = like.holdout.first(histories)
        times = histories.targets.columns["time"][first[first < histories.targets.offsets[1:]]]
        seen.append((weights, times.min()))
        return [{}]

    monkeypatch.setattr("vista.platform.cluster.workers.over_buckets", over_buckets)
    new = train(own, own.config(None, [*BARELY, f"train.holdout={holdout}"]))
    assert [each for each, _ in seen] == [weights, "validated"]
    learned = old.newest_time if weights == "published" else old.holdout.since - 1
    assert seen[0][1] == seen[1][1] > max(learned, new.holdout.since - 1)


@pytest.mark.slow
def test_a_damaged_current_model_is_replaced_only_when_that_is_asked_for(own):
    (own.require("models") / "validated" / "dense.safetensors").write_bytes(b"damaged")
    assert train(own, own.config(None, BARELY), said := Lines(), if_better=True) is None
    assert "It was not compared" in said.text
    assert "damaged" in vista.status(own.root.url)["held_model"]["reason"]
    assert train(own, own.config(None, BARELY), Lines())


@pytest.mark.usefixtures("few_lists")
def test_a_round_trains_when_that_is_due_and_through_the_gate(own):
    good, settings = own.require("models"), own.config().chosen()
    given = [*BARELY, f"train.every={YEARLY}"]
    own.change("models", lambda pointer: pointer.but(trained=0))
    for due in (True, False):
        run_once(own, own.config(None, given), said := Lines())
        assert ("Held it back" in said.text) == due
    assert own.require("models") == good
    settings["train"]["every"] = YEARLY
    assert own.config().chosen() == settings


def test_one_scheduler_takes_each_turn_and_a_failure_waits(own, monkeypatch):
    config, now = own.config(None, ["train.every=1d"]), time.time() // 86_400 * 86_400 + 86_400

    def turn(seconds):
        monkeypatch.setattr(time, "time", lambda: now + seconds)
        return take_turn(own, config)

    assert [turn(-1), turn(1), turn(2)] == [False, True, False]
    assert turn(60)  # That one died without a word.
    record_failure(own, config, "out of memory")
    assert vista.status(own.root.url)["training_failure"]["error"] == "out of memory"
    assert [turn(200), turn(400), turn(401)] == [False, True, False]
    rollback(own, config, own.require("snapshots").name)
    assert not turn(86_401)


@pytest.mark.slow
def test_the_schedule_holds_a_bad_model_back_while_refreshes_go_on(own, monkeypatch):
    good, settings = own.require("models"), own.config().of_training()
    own.change("models", lambda pointer: pointer.but(trained=0))
    monkeypatch.setenv("RAY_ADDRESS", joined()["RAY_ADDRESS"])
    given = [*BARELY, f"train.every={YEARLY}", "summarize.every=2s"]
    with running(run_schedule, own, lambda: own.config(None, given)) as said:
        until(lambda: "Held it back" in said.text, 400)
        until(lambda: "Published snapshot" in said.text.partition("Held it back")[2])
    during = said.text.partition("Starting the scheduled training")[2].partition("Held it back")[0]
    assert during.count("Published snapshot") >= 2
    assert said.text.count("Starting the scheduled training") == 1
    assert (own.require("models"), own.config().of_training()) == (good, settings)


def die_at_change(moment):
    """SIGKILL this process just before its so-manyth change of a file, as Python audits them."""
    changes = itertools.count()

    def hook(event, arguments):
        writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        changes_a_file = writes or event in ("os.rename", "os.remove", "os.rmdir")
        if changes_a_file and next(changes) == moment:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(hook)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [BARELY, ["train.seed=1"]], ids=["held", "published"])
def test_a_kill_at_any_moment_of_the_gate_leaves_a_whole_model_current(
    tastes, tmp_path, monkeypatch, settings
):
    """One real run's model and comparison are handed to runs that each die one change later."""
    first, good = copy_of(tastes, tmp_path), tastes.require("models").name
    passes = train(first, first.config(None, settings), Lines(), if_better=True) is not None
    made = first.finished("models")[-1]
    comparison = ModelManifest.read(made).comparison
    assert passes == (settings != BARELY)

    def launch(dataset, run, destination, *_):
        shutil.copytree(made.path, destination.path)

    def run(workspace, moment=-1):
        monkeypatch.setattr(step, "compare", lambda *_: die_at_change(moment) or comparison)
        train(workspace, workspace.config(None, settings), Lines(), if_better=True)

    monkeypatch.setattr("vista.platform.train.launch.launch", launch)
    for moment in itertools.count():
        (folder := tmp_path / str(moment)).mkdir()
        own = copy_of(tastes, folder)
        process = multiprocessing.get_context("fork").Process(target=run, args=(own, moment))
        process.start()
        process.join()
        assert_whole(own)
        facts = vista.status(own.root.url)
        assert passes or facts["model_version"] == good
        if facts["held_model"]:
            assert own.config().of_training() == tastes.config().of_training()
            vista.promote(own.root.url)
            assert_whole(own)
        if process.exitcode != -signal.SIGKILL:
            break
    print(f"Killed at {moment} moments.", file=sys.stderr)
    assert (process.exitcode, bool(facts["held_model"])) == (0, not passes)
    assert moment >= 10
