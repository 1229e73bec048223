from html.parser import HTMLParser

import numpy as np
import pytest
from typer.testing import CliRunner

from benchmarks.local import fit_locally
from tests.support import SMALL, copy_of, log, prepared
from vista.cli.main import app
from vista.errors import VistaError
from vista.platform.analysis.report import contents
from vista.platform.analysis.report.charts import Axis, Chart
from vista.platform.analysis.report.contents import (
    Bands,
    count_bands,
    duration_bands,
    quality_by,
    read_curves,
    reliability,
)
from vista.platform.analysis.report.step import report
from vista.progress import QUIET
from vista.store.models.manifests import ModelManifest
from vista.store.prepared.dataset import Dataset


class Parsed(HTMLParser):
    def __init__(self, file):
        super().__init__()
        self.tags, self.attributes, self.texts = set(), set(), []
        self.feed(file.read_text())
        self.text = "\n".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, data):
        self.texts.append(data)


def page_of(workspace, folder):
    report(workspace, str(folder / "report.html"), workspace.config())
    return Parsed(folder / "report.html")


def scored(workspace):
    dataset, model = Dataset.open(workspace.require("data")), workspace.require("models")
    return contents.score_held_out(dataset, model, workspace.config().summarize, QUIET)


def fit(workspace, *overrides):
    return fit_locally(workspace, workspace.config(None, [*SMALL, "train.max_steps=2", *overrides]))


@pytest.mark.usefixtures("few_lists")
def test_the_page_has_every_part_and_loads_nothing(trained, tmp_path):
    arguments = ["report", "-w", trained.root.url, "--out", str(tmp_path / "page.html")]
    CliRunner().invoke(app, arguments, catch_exceptions=False)
    page, manifest = Parsed(tmp_path / "page.html"), ModelManifest.read(trained.require("models"))
    assert f"{manifest.metrics['like'].auc:.4f}" in page.texts
    axes = {"Validation AUC", "observed rate", "events before the cut", "time since the cut"}
    assert axes <= set(page.texts)
    assert "start of the refit" in page.text
    assert f"all {manifest.metrics['like'].rows:,} held-out rows" in page.text
    assert page.texts.count("Top ten") == page.texts.count("Last events, newest first") == 4
    assert "all of the snapshot's 150 users" in page.text
    assert not {"src", "href"} & page.attributes


@pytest.mark.usefixtures("few_lists")
def test_rows_are_scored_as_in_validation(trained):
    rows, manifest = scored(trained), ModelManifest.read(trained.require("models"))
    everything = Bands(["all"], np.zeros(len(rows.users)))
    for task, found in quality_by(everything, rows, manifest.events.typed_tasks)["all"].items():
        figures = found.model_dump()
        stored = manifest.metrics[task].model_dump(include=set(figures))
        assert figures == pytest.approx(stored, abs=1e-3)


def test_curves_come_from_the_run_that_made_the_model(trained):
    model = trained.require("models")
    steps, values = zip(
        *read_curves(trained, model.name).scalars["validation/label/auc"], strict=True
    )
    assert len(steps) == 3  # One for each epoch.
    assert steps[-1] < ModelManifest.read(model).steps
    assert max(values) > 0.6
    assert read_curves(trained, "another") is None


@pytest.mark.usefixtures("brief_validation")
def test_a_sample_and_what_is_missing_are_stated(trained, tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "SAMPLE", 1)
    monkeypatch.setattr(contents, "USERS", 60)
    workspace = copy_of(trained, tmp_path)
    page = page_of(workspace, tmp_path)
    assert "in 1 of 4 random buckets" in page.text
    assert "60 of the snapshot's 150 users" in page.text
    for kind in ("snapshots", "runs"):
        (workspace.root / kind).remove()
    page = page_of(workspace, tmp_path)
    assert "no snapshot" in page.text
    assert "no record of the run" in page.text


@pytest.mark.usefixtures("ray_cluster", "few_lists")
def test_ids_and_names_stay_text(workspace, tmp_path):
    task, feature = "</style><script>a</script>", "<img src=x onerror=b>"
    user = '</title></svg><iframe onload="c">&amp;'
    table = log(1000, 20).rename_columns({"label": task, "category": feature})
    table = table.set_column(0, "user_id", [[f"{user}{u}" for u in table["user_id"].to_pylist()]])
    prepared(workspace, table, f"data.tasks=['{task}']", f"data.item_features=['{feature}']")
    fit(workspace)
    page = page_of(workspace, tmp_path)
    assert not {"script", "img", "iframe"} & page.tags
    assert not {"onerror", "onload"} & page.attributes
    assert task in page.texts
    assert feature in page.text
    assert user in page.text


@pytest.mark.usefixtures("ray_cluster")
@pytest.mark.parametrize(
    ("start", "by", "ages"),
    [(1_700_000_000, "time", [0, 60]), (1_700_000_000, "user", [60, 120]), (0, "user", [0, 1])],
    ids=["one cut", "a cut per user", "positions"],
)
def test_age_runs_from_the_cut(workspace, tmp_path, start, by, ages):
    user, position = np.divmod(np.arange(80), 10)
    columns = {
        "user_id": user,
        "item_id": (user + position) % 7,
        "timestamp": start + 60 * position,
    }
    prepared(workspace, columns)
    fit(workspace, "train.holdout=0.2", f"train.holdout_by={by}", "model.architecture=din")
    rows = scored(workspace)
    # Each of a user's two held-out events comes with a negative.
    assert rows.age.tolist() == np.repeat(ages, 2).tolist() * 8
    assert set(rows.history) == {8}
    assert "nothing to map" in page_of(workspace, tmp_path).text


def test_mistakes_are_explained(workspace, tmp_path):
    with pytest.raises(VistaError, match=r"\.html"):
        report(workspace, str(tmp_path / "log.csv"), workspace.config())
    with pytest.raises(VistaError, match="no model"):
        page_of(workspace, tmp_path)


def test_bands_hold_what_their_names_say():
    def named(bands):
        return [bands.names[index].replace("\N{EN DASH}", " to ") for index in bands.index]

    counts = count_bands(np.array([0, 5, 5, 49, 50, 50, 3000]))
    assert named(counts) == ["0", "5 to 19", "5 to 19", "20 to 49", "50+", "50+", "50+"]
    durations = duration_bands(np.array([0, 59, *[3600] * 3, 86_400, 1e9]))
    assert named(durations) == ["0 to 1 h"] * 2 + ["1 h to 1 d"] * 3 + ["1 d+"] * 2


def test_reliability_shows_scores_that_are_twice_too_high():
    rng = np.random.default_rng(0)
    scores = rng.uniform(0.01, 0.99, 50_000)
    points = reliability(rng.random(len(scores)) < scores / 2, scores)
    middles = np.linspace(0.059, 0.941, 10)
    np.testing.assert_allclose(points, np.stack([middles, middles / 2], 1), atol=0.02)


def test_principal_components_match_the_singular_value_decomposition():
    rows = np.random.default_rng(0).normal(3, np.arange(1, 41), (25, 40))
    u, s, _ = np.linalg.svd(rows - rows.mean(0), full_matrices=False)
    points, explained = contents.principal_components(rows)
    np.testing.assert_allclose(np.abs(points), np.abs(u * s)[:, :2])
    np.testing.assert_allclose(explained, (s**2 / (s**2).sum())[:2])


def test_a_point_is_drawn_at_its_ticks():
    chart = Chart("", Axis.over("", [0, 300]), Axis.over("", [0.61, 0.88]))
    svg = chart.lines({"": [(100, 0.8)]}).svg
    ticks, dot = {text.text: text for text in svg.iter("text")}, svg.find("circle")
    assert dot.get("cx") == ticks["100"].get("x")
    assert float(dot.get("cy")) == pytest.approx(float(ticks["0.80"].get("y")), abs=5)
    assert float(ticks["0.90"].get("y")) < float(ticks["0.60"].get("y"))
