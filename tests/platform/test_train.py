import itertools
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
import safetensors.torch
import torch
from sklearn.metrics import log_loss
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.distributed.checkpoint import FileSystemWriter

from benchmarks.local import local_trainer
from tests.support import (
    SMALL,
    Lines,
    copy_of,
    launch_here,
    log,
    prepared,
    stored_weights,
    train_here,
    until,
)
from vista.data.tasks import Tasks
from vista.errors import VistaError
from vista.platform.evaluate.step import evaluate
from vista.platform.evaluate.validation import validate
from vista.platform.inference import Inference
from vista.platform.train.prior import Prior
from vista.platform.train.step import train
from vista.store.models.manifests import ModelManifest, RunManifest
from vista.store.prepared.dataset import Dataset

pytestmark = pytest.mark.usefixtures("ray_cluster", "real_checkpoints")


def interrupt_after(count):
    left = iter(range(count))

    def advance(done, note):
        if next(left, None) is None:
            raise KeyboardInterrupt

    return advance


@pytest.mark.slow
def test_two_sharded_workers_carry_on_from_one_unsharded_worker(trained, tmp_path):
    workspace = copy_of(trained, tmp_path)
    settings = ["train.max_steps=41", "train.checkpoint_every=40", "train.refit=false"]
    alone = train_here(workspace, *settings, "train.max_steps=40")
    with pytest.raises(KeyboardInterrupt):
        train_here(workspace, *settings, advance=interrupt_after(40))
    said = Lines()
    sharded = train(workspace, workspace.config(), said)
    assert "from step 40" in said.text
    assert "2 cpu worker(s), with TorchRec" in said.text
    before, after = (
        stored_weights(each)["item_id"] for each in (alone, workspace.current("models"))
    )
    # One step further on, and so far from where a fresh run would be.
    assert 0 < (after - before).norm() < 0.1 * before.norm()
    for task, figures in ModelManifest.read(alone).metrics.items():
        assert sharded.metrics[task].rows == figures.rows
        assert sharded.metrics[task].log_loss == pytest.approx(figures.log_loss, abs=3e-3)


def test_each_worker_holds_only_its_share_of_a_row_wise_table(trained):
    folder = trained.current("models")
    rows = ModelManifest.read(folder).rows["item_id"]
    shares = [
        {
            key: len(values)
            for key, values in safetensors.torch.load_file(file.path).items()
            if "item_id" in key
        }
        for file in (folder / "published").children()
        if file.name.startswith("tables")
    ]
    half = -(-rows // 2)
    assert shares == [{"0,0,item_id": half}, {f"{half},0,item_id": rows - half}]


def test_every_sharding_learns_and_restores_as_plain_tables_do(tmp_path):
    command = [sys.executable, Path(__file__).with_name("two_ranks.py"), tmp_path]
    ranks = [subprocess.Popen([*command, str(rank)]) for rank in range(2)]
    try:
        assert [rank.wait(240) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()


@pytest.mark.slow
def test_fewer_users_than_workers_and_each_row_is_validated_once(workspace):
    users = np.repeat(["heavy", "light"], [290, 10])
    table = log(300).set_column(0, "user_id", pa.array(users))
    settings = ["train.workers=3", "train.epochs=1", "train.holdout_by=user", "train.holdout=0.2"]
    prepared(workspace, table, *SMALL, *settings)
    assert train(workspace, workspace.config()).metrics["label"].rows == 58 + 2


def test_evaluate_repeats_the_trainers_metrics_and_the_model_has_learned(trained):
    manifest = ModelManifest.read(trained.current("models"))
    time = Dataset.open(trained.current("data")).read(range(4)).events.columns["time"]
    for task, figures in evaluate(trained, trained.config()).items():
        assert figures.rows == (time >= manifest.holdout.since).sum()
        assert dict(figures) == pytest.approx(dict(manifest.metrics[task]), abs=1e-3)
    # Item popularity alone gives about 0.6 on this log.
    assert manifest.metrics["label"].auc > 0.68


@pytest.mark.usefixtures("few_lists")
def test_the_published_weights_learned_from_the_held_out_events(trained):
    folder = trained.current("models")
    dataset = Dataset.open(trained.current("data"))

    def held_out_loss(weights):
        inference = Inference.load(folder, "cpu", "float32", weights=weights)
        total = validate(dataset, folder, inference).evaluation(dataset.schema.typed_tasks)
        return total.metrics()["label"].log_loss

    assert held_out_loss("published") < held_out_loss("validated") - 0.001


@pytest.mark.usefixtures("few_lists")
def test_the_logged_loss_is_the_batchs_own(workspace, monkeypatch):
    prepared(workspace, log(6000).drop_columns("label"), *SMALL, "train.max_steps=30")
    workspace.remember(workspace.config(None, ["model.retriever_layers=0"]))
    batches, loss = [], Tasks.loss

    def spy(tasks, outputs, labels, weights):
        scores = outputs[:, 0].detach().double().sigmoid()
        if 0 < labels.mean() < 1:  # A head may be judged on a single row.
            batches.append(log_loss(labels[:, 0], scores, sample_weight=weights))
        return loss(tasks, outputs, labels, weights)

    monkeypatch.setattr(Tasks, "loss", spy)
    with local_trainer(workspace, workspace.config()) as trainer:
        trainer.train(workspace.root / "model")
        events = EventAccumulator((trainer.folder / "tensorboard").path).Reload()
    logged = {event.step: event.value for event in events.Scalars("train/log_loss")}
    assert {1, 10, 20, 30} <= logged.keys()
    assert logged == pytest.approx({step: batches[step - 1] for step in logged}, abs=1e-4)


def test_tensorboard_has_the_loss_and_each_tasks_metrics(trained):
    events = EventAccumulator((trained.current("runs") / "tensorboard").path).Reload()
    assert {"train/log_loss", "validation/label/auc", "validation/like/ne"} <= set(
        events.Tags()["scalars"]
    )


@pytest.mark.slow
def test_random_labels_validate_near_chance_and_stop_early(workspace):
    labels = np.random.default_rng(0).integers(0, 2, 20_000)
    table = log(20_000, 100).set_column(4, "label", pa.array(labels))
    baskets = table["timestamp"].to_numpy() // 400_000 * 400_000
    prepared(workspace, table.set_column(2, "timestamp", pa.array(baskets)), *SMALL)
    manifest = ModelManifest.read(train_here(workspace, "train.holdout=0.2", "train.epochs=50"))
    assert manifest.metrics["label"].auc == pytest.approx(0.5, abs=0.03)
    assert manifest.steps < 10 * 20_000 / 128


@pytest.mark.parametrize(
    "attention",
    ["qla_causal", *(pytest.param(a, marks=pytest.mark.slow) for a in ("qla", "softmax"))],
)
@pytest.mark.usefixtures("brief_validation")
def test_a_resumed_run_ends_where_an_uninterrupted_one_does(workspace, monkeypatch, attention):
    monkeypatch.setattr("vista.platform.train.groups.GROUP_SIZE", 500)
    settings = [f"model.attention={attention}", "train.epochs=2", "train.checkpoint_every=5"]
    settings += ["train.max_steps=60"]
    prepared(workspace, log(1500, 30).drop_columns("label"), *SMALL, *settings)
    whole = train_here(workspace)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            train_here(workspace, advance=interrupt_after(7))
    assert RunManifest.read(workspace.current("runs")).state.steps > 7
    torch.testing.assert_close(
        stored_weights(train_here(workspace)), stored_weights(whole), atol=0, rtol=0
    )


def test_training_goes_on_while_a_checkpoint_is_written_and_it_holds_its_own_step(
    here, workspace, monkeypatch
):
    settings = ["train.max_steps=8", "train.checkpoint_every=4", "train.refit=false"]
    prepared(
        workspace,
        log(1500, 30),
        *SMALL,
        *settings,
        "model.retriever_layers=0",
        "train.batch_size=32",
    )
    whole = train_here(workspace)
    steps, may_write, write = itertools.count(1), threading.Event(), FileSystemWriter.write_data

    def held_back(*arguments):
        assert may_write.wait(30)
        return write(*arguments)

    def advance(done, note):
        if next(steps) == 7:
            assert RunManifest.read(workspace.current("runs")).state.steps == 0
            may_write.set()
            raise KeyboardInterrupt

    monkeypatch.setattr(FileSystemWriter, "write_data", held_back)
    with pytest.raises(KeyboardInterrupt):
        train_here(workspace, advance=advance)
    assert RunManifest.read(workspace.current("runs")).state.steps == 4
    torch.testing.assert_close(
        stored_weights(train_here(workspace)), stored_weights(whole), atol=0, rtol=0
    )


@pytest.mark.usefixtures("brief_validation")
def test_a_resumed_run_keeps_the_prior_that_it_began_with(workspace, monkeypatch):
    prepared(workspace, log(1500, 30), *SMALL, "train.max_steps=6", "train.checkpoint_every=2")
    whole = train_here(workspace)
    with pytest.raises(KeyboardInterrupt):
        train_here(workspace, advance=interrupt_after(3))
    fit = Prior.fit
    monkeypatch.setattr(Prior, "fit", lambda *given: Prior((p := fit(*given)).items, -p.values))
    torch.testing.assert_close(
        stored_weights(train_here(workspace)), stored_weights(whole), atol=0, rtol=0
    )


@pytest.mark.parametrize("later", ["train.seed=0", "train.seed=1"], ids=["resumes", "afresh"])
@pytest.mark.usefixtures("brief_validation")
def test_of_two_overlapping_trains_the_later_publishes_and_the_earlier_stops(
    quick, workspace, monkeypatch, later
):
    prepared(workspace, log(1500), *SMALL, "train.max_steps=6", "train.checkpoint_every=2")
    steps, said = itertools.count(), Lines()

    def advance(done, note):
        if next(steps) == 2:
            until(lambda: RunManifest.read(workspace.current("runs")).state.steps == 2)
            train(workspace, workspace.config(None, [later]), said)

    def launch(dataset, folder, destination, progress, deadline):
        hook = {} if progress is said else {"advance": advance}
        launch_here(dataset, folder, destination, **hook)

    monkeypatch.setattr("vista.platform.train.launch.launch", launch)
    with pytest.raises(VistaError, match="taken this run's place"):
        train(workspace, workspace.config(None, ["train.seed=0"]))
    (model,) = workspace.versions("models")
    assert f"Published model {model.name}" in said.text
    assert RunManifest.read(workspace.current("runs")).model_version == model.name


@pytest.mark.usefixtures("brief_validation")
def test_a_damaged_checkpoint_is_named_with_the_way_out(quick, workspace):
    prepared(workspace, log(1500), *SMALL, "train.max_steps=4", "train.checkpoint_every=2")
    with pytest.raises(KeyboardInterrupt):
        train_here(workspace, advance=interrupt_after(3))
    checkpoints, said = workspace.current("runs") / "checkpoints", Lines()
    next(Path(checkpoints.path).glob("*/*.distcp")).write_bytes(b"")
    with pytest.raises(VistaError, match=f"To start afresh, delete {checkpoints}"):
        train(workspace, workspace.config())
    checkpoints.remove()
    train(workspace, workspace.config(), said)
    assert "Starting afresh" in said.text


@pytest.mark.parametrize("steps", [1, 99], ids=["in validation", "in training"])
def test_a_loss_that_is_not_finite_publishes_nothing(workspace, steps):
    prepared(workspace, log(1500), *SMALL)
    with pytest.raises(VistaError, match="not finite"):
        train_here(workspace, "train.learning_rate=1e30", f"train.max_steps={steps}")
    assert workspace.current("models") is None


@pytest.mark.slow
def test_the_production_recipe_trains_in_bfloat16(workspace):
    table = log(300, 3, 8)
    prepared(workspace, table.set_column(4, "label", pa.array(table["item_id"].to_numpy() % 2)))
    workspace.remember(workspace.config("production", ["train.precision=bfloat16"]))
    settings = ["train.activation_checkpointing=true", "train.refit=false", "train.cuts=2"]
    folder = train_here(workspace, "train.max_steps=10", "train.validate_every=10", *settings)
    # The item decides the label, and a model that learns nothing has an NE of 1.
    assert ModelManifest.read(folder).metrics["label"].ne < 0.6
