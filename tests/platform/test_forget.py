import re
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import vista
from tests.platform.stored import assert_equal, in_store, is_up_to_date, key_of
from tests.support import (
    END,
    Lines,
    endpoint,
    events_by_user,
    log,
    prepared,
    refresh,
    rich_log,
    running,
    until,
    write,
)
from vista.files import Location
from vista.platform.admin.forget import forget
from vista.platform.admin.rollback import rollback
from vista.platform.batch_summarize.step import backfill, summarize
from vista.platform.delivery.step import deliver
from vista.platform.prepare.step import prepare
from vista.platform.scoring.scorer import open_scorer
from vista.store.prepared.dataset import Dataset
from vista.store.prepared.segments import Segment
from vista.store.snapshots import index
from vista.store.snapshots.snapshot import SnapshotManifest
from vista.store.versioning.workspace import Workspace

pytestmark = pytest.mark.usefixtures("quick", "brief_validation")


def holders(workspace, user):
    """The summary and state files that name the user."""
    files = Path(workspace.root.path).glob("*/*/*/part-*.parquet")
    return [file for file in files if user in pq.read_table(file)["user_id"].to_pylist()]


def test_a_forgotten_user_is_gone_everywhere_and_no_replay_brings_them_back(copy, kafka, store):
    settings = [
        *kafka.settings,
        *store,
        f"delivery.topic={kafka.topic()}",
        "serve.poll_seconds=0.1",
    ]
    refresh(copy, *settings)
    backfill(copy, [str(END - 86_400)], None, config := copy.config())
    before, model = events_by_user(Dataset.open(copy.current("data"))), copy.current("models").name
    assert len(holders(copy, "0")) == 6
    with running(deliver, copy, config):
        until(lambda: is_up_to_date(copy, config))
    assert key_of("0") in in_store(config, model)

    forget(["0", "nobody"], copy, config, said := Lines())
    assert f"{len(before.pop('0')):,} events" in said.text
    assert holders(copy, "0") == []
    assert key_of("0") not in in_store(config, model)
    assert all("0" not in events_by_user(Dataset.open(each)) for each in copy.versions("data"))
    assert events_by_user(Dataset.open(copy.current("data"))) == before
    for folder in copy.versions("snapshots") + copy.versions("backfills"):
        summaries = open_scorer(copy, folder, "auto").summaries
        assert [summaries.get(user).known for user in "01"] == [False, True]
        assert SnapshotManifest.read(folder).rows == 149

    # The log again, under another name; the topic from its start; and an older snapshot.
    prepared(copy, rich_log()[:500], name="again", progress=said)
    assert "events of forgotten users" in said.text
    summarize(copy, config)
    replaying = copy.config(
        None, ["delivery.region=anew", f"delivery.prefix={config.delivery.prefix}2"]
    )
    with running(deliver, copy, replaying):
        until(lambda: is_up_to_date(copy, replaying))
        rollback(copy, config)
        until(lambda: is_up_to_date(copy, replaying))
    assert_equal(copy, replaying)
    assert holders(copy, "0") == []


def files_naming(user, folder):
    """Whatever their kind. Compressed files are searched as they decode."""

    def content(file):
        if file.read_bytes().startswith(b"PAR1"):
            return str(pq.read_table(file).to_pydict()).encode()
        if file.suffix == ".arrow" and file.parent.suffix == ".segments":
            return " ".join(Segment(Location(str(file))).index.users.to_pylist()).encode()
        return file.read_bytes()

    return [file for file in folder.rglob("*") if file.is_file() and user.encode() in content(file)]


def test_no_file_of_the_workspace_or_of_a_server_names_a_forgotten_user(
    here, tmp_path, tmp_path_factory, monkeypatch
):
    user, root = "Wilhelmina", tmp_path / "ws"
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setattr("vista.store.mapped.scratch", lambda: temporary)
    monkeypatch.setattr(index, "EXACT_UP_TO", 20)

    def events(count, seed):
        rows = log(count, 20, 60, seed).to_pandas().drop(columns="label")
        return rows.assign(user_id=rows["user_id"].astype(str).replace("0", user))

    settings = {"train.max_steps": 4, "summarize.stream_from": 50, "data.context_features": ["age"]}
    settings["data.user_features"] = ["country"]
    table = {"user_id": [user, "1"], "country": ["NL", "FR"]}
    settings["data.user_table"] = write(tmp_path_factory.mktemp("source") / "users.parquet", table)
    vista.run(events(2000, 0).assign(age=30), root, settings=settings)
    vista.prepare(events(100, 1).assign(age=31), root)
    vista.summarize(root)
    workspace = Workspace.at(root)
    backfill(workspace, [str(END - 86_400)], None, workspace.config())
    with endpoint(workspace, "serve.poll_seconds=0.1") as client:

        def status():
            return client.post("/v1/recommend", json={"user_id": user}).json()["summary"]["status"]

        assert status() == "hit"
        places = {file.relative_to(tmp_path).parts[1] for file in files_naming(user, tmp_path)}
        assert places == {"data", "snapshots", "backfills", "mapped"}
        forget([user], workspace, workspace.config())
        until(lambda: status() == "miss")
        until(lambda: len(list(temporary.glob("mapped/*/whole/part-00000*"))) == 1, 10)
        assert files_naming(user, tmp_path) == []


def test_a_forget_that_stops_at_any_write_leaves_all_readable_and_a_rerun_finishes(
    copy, monkeypatch
):
    original, budget = Location.write_bytes, [0]

    def write_bytes(file, content):
        if "current.json" not in file.url and (budget.append(budget.pop() - 1) or budget[0] < 0):
            raise KeyboardInterrupt
        original(file, content)

    monkeypatch.setattr(Location, "write_bytes", write_bytes)
    for writes in range(20):
        budget[0] = writes
        try:
            forget(["0"], copy, copy.config())
        except KeyboardInterrupt:
            assert open_scorer(copy, copy.current("snapshots"), "auto").summaries.get("1").known
        else:
            break
    manifest = SnapshotManifest.read(copy.current("snapshots"))
    assert (writes > 3, manifest.rows, manifest.superseded, holders(copy, "0")) == (
        True,
        149,
        {},
        [],
    )


def test_rejected_rows_that_name_the_user_go_too(ray_cluster, workspace, tmp_path):
    rows = [f"{user},a,{time}" for user in ("ann", "anna") for time in (1_700_000_000, "soon")]
    (tmp_path / "log.csv").write_text(
        "\n".join(["user_id,item_id,timestamp", *rows[::2] * 20, *rows])
    )
    prepare(
        [str(tmp_path / "log.csv")], workspace, workspace.config(None, ["data.max_malformed=0.5"])
    )
    forget(["ann"], workspace, workspace.config())
    (file,) = (workspace.root / "rejects").children()
    assert re.findall(r"\bann\w*", file.read_bytes().decode()) == ["anna"]
