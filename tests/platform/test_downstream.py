import subprocess
import sys
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from tests.support import (
    END,
    RICH,
    SMALL,
    Lines,
    copy_of,
    endpoint,
    over_buckets_here,
    prepared,
    refresh,
    rich_log,
    train_here,
    write,
)
from vista import SnapshotReader
from vista.data.hashing import uniform
from vista.errors import VistaError
from vista.files import Location
from vista.platform.analysis.report.step import report
from vista.platform.batch_summarize.step import backfill, summarize
from vista.platform.evaluate.files import evaluate_rows
from vista.platform.evaluate.step import evaluate
from vista.platform.inference import Inference
from vista.platform.train.step import train
from vista.store.prepared.dataset import Dataset
from vista.store.versioning.workspace import Workspace

DAY = 86_400
CUTS = [END - 60 * DAY, END - 35 * DAY, END - 10 * DAY]


@pytest.fixture(scope="module")
def source(trained, tmp_path_factory):
    workspace = copy_of(trained, tmp_path_factory.mktemp("source"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("vista.platform.cluster.workers.over_buckets", over_buckets_here)
        backfill(workspace, [str(CUTS[0])], "25d", workspace.config())
    return workspace


def purchases(table, seed):
    """Another task, under other names and ids: what the user thinks of the item's category."""
    user, category = (
        table["user_id"].to_numpy(),
        np.random.default_rng(seed).integers(0, 12, len(table)),
    )
    liking = uniform(0, 2, user, category)
    columns = {"user_id": user, "item_id": [f"shelf-{each}" for each in category]}
    return pa.table(columns | {"timestamp": table["timestamp"], "bought": liking > 0.5})


def test_a_lookup_gives_the_summary_of_the_events_before_the_newest_earlier_snapshot(source):
    assert len(source.versions("backfills")) == 3
    reader = SnapshotReader(source.root.url)
    times = [
        CUTS[0] - 1,
        CUTS[0],
        CUTS[1] - 1,
        datetime.fromtimestamp(CUTS[1], UTC),
        END + DAY,
        END,
    ]
    tokens, found = reader.lookup([3, "3", np.int64(3), 3, 3, "nobody"], times)
    assert found.tolist() == [False, True, True, True, True, False]

    histories = Dataset.open(source.current("data")).read(range(4))
    events = histories.events.one(histories.users.index("3").as_py())
    log = rich_log().filter(pc.field("user_id") == 3)["timestamp"].to_numpy()
    counts = np.array([(log < cut).sum() for cut in (0, CUTS[0], CUTS[0], CUTS[1], END, 0)])
    inference = Inference.load(source.current("models"), "cpu", "float32")
    expected = inference.summarize(events.spans(0 * counts, counts))[0].numpy()
    np.testing.assert_allclose(tokens, expected, atol=np.abs(expected).max() / 250)

    newest = {
        user: each
        for users, batch in reader.batches()
        for user, each in zip(users, batch, strict=True)
    }
    assert len(newest) == 150
    assert np.array_equal(newest["3"], reader.lookup([3]).tokens[0])


def test_the_reader_imports_neither_torch_nor_ray(source):
    code = (
        f"import sys, vista; assert vista.SnapshotReader({source.root.url!r}).lookup([1]).found[0]"
    )
    code += "; assert not {'torch', 'ray'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_a_ranker_learns_its_own_task_from_snapshots_alone(quick, workspace, tmp_path):
    # The shared fixture stops training before its summaries hold much of users' tastes.
    source, table, said = Workspace.at(tmp_path / "source"), rich_log(), Lines()
    prepared(source, table, *RICH, *SMALL)
    train(source, source.config())
    summarize(source, source.config())
    backfill(source, [str(CUTS[0])], "25d", source.config())
    (source.root / "data").remove()
    own = table.filter(~(strangers := pc.field("user_id").isin(range(5, 25))))
    prepared(workspace, purchases(own, 0), "data.tasks=[bought]", f"model.source={source.root}")
    model = train(workspace, workspace.config(None, ["train.epochs=8", "model.dim=24"]), said)
    assert "Reading 4 snapshot(s)" in said.text
    assert model.metrics["bought"].auc > 0.75
    assert evaluate(workspace, workspace.config())["bought"].auc == pytest.approx(
        model.metrics["bought"].auc, abs=1e-4
    )
    report(workspace, str(tmp_path / "report.html"), workspace.config())

    # It ranks for the source's users, even those who are not in its own log.
    assert summarize(workspace, workspace.config()).rows == 150
    stranger = table.filter(strangers)
    stranger = stranger.set_column(2, "timestamp", pa.array([END + 1] * len(stranger)))
    rows = write(tmp_path / "rows.parquet", purchases(stranger, 1))
    assert evaluate_rows([rows], workspace, workspace.config())["bought"].auc > 0.7
    asked = {"user_id": stranger["user_id"][0].as_py(), "recent": [{"item_id": 1, "bought": 1}]}
    with endpoint(workspace) as client:
        assert client.post("/v1/recommend", json=asked | {"explain": True}).status_code == 200

    # The gate needs none of the snapshots that the current model learned from.
    Location(model.upstream.snapshots[0]).remove()
    said = Lines()
    assert (
        train(workspace, workspace.config(None, ["train.max_steps=1"]), said, if_better=True)
        is None
    )
    assert "It is worse than model" in said.text


def test_it_needs_an_earlier_snapshot_and_outlives_its_sources_model(
    quick, brief_validation, copy, workspace, tmp_path
):
    prepared(
        workspace,
        purchases(rich_log()[:2000], 0),
        "data.tasks=[bought]",
        f"model.source={copy.root}",
    )
    with pytest.raises(VistaError, match="--as-of"):
        train(workspace, workspace.config())
    backfill(copy, [str(END - 85 * DAY)], None, copy.config())
    train(workspace, workspace.config(None, ["train.max_steps=1"]))
    summarize(workspace, workspace.config())
    unchanged, learned = copy_of(copy, tmp_path / "unchanged"), copy.current("models")
    refresh(unchanged, users=[0, 777])
    train_here(copy, "train.max_steps=1")
    refresh(copy, "summarize.keep=2", users=[0, 777])
    summarize(copy, copy.config())
    assert len(copy.versions("snapshots")) == 2  # Both are the newer model's.

    summarize(workspace, workspace.config(), said := Lines())
    assert "Running the older over its histories" in said.text
    assert not (workspace.current("snapshots") / "source").exists()
    found, expected = (
        SnapshotReader(each.root.url).lookup([0, 1, 777]) for each in (workspace, unchanged)
    )
    assert found.found.all()
    np.testing.assert_allclose(found.tokens, expected.tokens, atol=abs(found.tokens).max() / 100)

    (copy.root / "claims").remove()
    summarize(copy, copy.config())
    assert learned not in copy.versions("models")
    with pytest.raises(VistaError, match="learned the summaries of model"):
        summarize(workspace, workspace.config())
