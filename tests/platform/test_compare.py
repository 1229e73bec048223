import json
from pathlib import Path

import pyarrow as pa
import pytest
from typer.testing import CliRunner

from tests.support import SMALL, copy_of, log, write
from vista.cli.main import app
from vista.config.load import load_config
from vista.errors import VistaError
from vista.files import Location
from vista.platform.analysis.compare import compare, config_for
from vista.platform.train import launch
from vista.store.versioning.workspace import Workspace

QUICK = ["train.workers=1", "train.sharding=replicated", "train.max_steps=3"]


def contents(workspace):
    root = Path(workspace.root.path)
    return {path: path.is_file() and path.read_bytes() for path in root.rglob("*")}


def vista_compare(*arguments, settings):
    options = [word for setting in settings for word in ("--set", setting)]
    return CliRunner().invoke(app, ["compare", *arguments, *options], catch_exceptions=False).stdout


def test_models_are_compared_and_the_workspace_stays_as_it_was(
    quick, brief_validation, trained, tmp_path
):
    workspace = copy_of(trained, tmp_path)
    before = contents(workspace)
    arguments = ["-w", workspace.root.url, "--models", "vista, hstu", "--history", "20", "--json"]
    results = json.loads(vista_compare(*arguments, settings=[*QUICK, "model.counted=20"]))
    assert contents(workspace) == before

    vista, hstu = results["vista"], results["hstu"]
    assert list(vista["metrics"]) == ["label", "like"]
    assert vista["metrics"]["like"]["rows"] == hstu["metrics"]["like"]["rows"] > 0
    assert vista["metrics"]["like"]["ne"] != hstu["metrics"]["like"]["ne"]
    assert (vista["cost"]["events_read"], hstu["cost"]["events_read"]) == (4, 20)
    assert vista["cost"]["history"] > 20_000 / 150
    assert vista["cost"]["milliseconds"] > 0
    # VISTA has 7 tokens, each of 16 bytes and a float32 scale. HSTU keeps 16 more events, each
    # with an item, two labels, a gap, a time, and a token of 16 int16s with its scale.
    more = 16 * (4 + 2 + 4 + 8 + 32 + 4) - 7 * (16 + 4)
    assert hstu["cost"]["bytes_per_user"] - vista["cost"]["bytes_per_user"] == more


def test_logs_are_prepared_first_on_s3_and_only_their_columns_are_remembered(
    quick, few_lists, s3_bucket, tmp_path
):
    table = log(1500).rename_columns({"user_id": "customer"})
    table = table.set_column(4, "label", pa.array(table["category"].to_numpy() % 2))
    file, root = write(tmp_path / "log.parquet", table), Location.of(f"{s3_bucket}/compared")
    settings = [*SMALL, *QUICK, "train.max_steps=30", "data.user=customer"]
    printed = vista_compare(file, "-w", root.url, "--models", "din", settings=settings)
    (row,) = (line.split() for line in printed.splitlines() if line.split()[0] == "din")
    assert row[1] == "label"
    assert float(row[2]) > 0.95  # The category decides the label.
    files = (name.removeprefix(f"{root.path}/") for name in root.fs.find(root.path))
    assert {name.split("/")[0] for name in files} == {"config.yaml", "data", "sources.json"}
    assert Workspace(root).config().chosen() == {"data": {"user": "customer"}}


def test_an_interrupted_comparison_leaves_nothing(trained, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(launch, "launch", interrupt)
    workspace = copy_of(trained, tmp_path)
    before = contents(workspace)
    with pytest.raises(KeyboardInterrupt):
        compare([], workspace, workspace.config())
    assert contents(workspace) == before


def test_an_unknown_model_is_refused_before_any_work(workspace):
    with pytest.raises(VistaError, match=r"'dien'.*din, two_tower"):
        compare(["absent.csv"], workspace, workspace.config(), ["vista", "dien"])
    assert not workspace.root.exists()


def test_a_chosen_depth_holds_for_the_baselines():
    assert config_for("hstu", 50, load_config()).model.ranker_layers == 2
    assert config_for("hstu", 50, load_config(recipe="production")).model.ranker_layers == 3
