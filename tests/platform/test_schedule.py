import json
import re
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from typer.testing import CliRunner

from tests.faults.states import joined
from tests.support import Lines, later_events, running, started, until, write
from vista.cli.main import app
from vista.platform.admin.rollback import rollback
from vista.platform.admin.status import status
from vista.platform.prepare.step import prepare
from vista.platform.schedule import run_once, run_schedule
from vista.platform.serve.service import Service
from vista.store.snapshots.snapshot import SnapshotManifest


@pytest.fixture
def logs(copy, tmp_path):
    """A folder that the workspace has read from."""
    (folder := tmp_path / "logs").mkdir()
    write(folder / "0.parquet", later_events(5))
    prepare([str(folder)], copy, copy.config())
    return folder


def test_a_failed_round_shows_and_is_retried_and_missed_ones_do_not_pile_up(
    quick, copy, logs, monkeypatch
):
    first = copy.current("snapshots")
    copy.change("snapshots", lambda pointer: pointer.but(round=1.0))
    write(logs / "1.parquet", later_events(7, 1, users=[777]))
    faults = [OSError("The disk is full.")]

    def check_users(*_):
        if faults:
            raise faults[0]

    monkeypatch.setattr("vista.platform.batch_summarize.step.check_users", check_users)
    settings = [
        "summarize.every=0 0 1 1 *",
        "summarize.retry_seconds=0.1",
        "summarize.lease_seconds=2",
    ]
    with running(run_schedule, copy, lambda: copy.config(None, settings)) as said:
        until(lambda: (status(copy)["failure"] or {}).get("attempts", 0) >= 2)
        assert "The disk is full" in status(copy)["failure"]["error"]
        assert copy.current("snapshots") == first
        faults.clear()
        until(lambda: not status(copy)["failure"])
    assert said.text.count("Published snapshot") == 1
    assert status(copy)["events"] == 20_012
    assert status(copy)["last_round"].endswith("-01-01T00:00:00Z")
    assert SnapshotManifest.read(copy.current("snapshots")).rows == 151


def test_a_round_passes_over_cleared_logs_and_takes_the_new_rows_of_a_file_that_grew(
    quick, copy, logs
):
    write(logs / "0.parquet", later_events(6))
    run_once(copy, copy.config(), Lines())
    assert (status(copy)["events"], status(copy)["set_aside"]) == (20_006, {})
    (logs / "0.parquet").unlink()
    run_once(copy, copy.config(), said := Lines())
    assert f"Passed over {logs}" in said.text
    assert (status(copy)["events"], status(copy)["set_aside"]) == (20_006, {})


def test_bad_sources_are_set_aside_and_shown_until_they_are_mended(
    here, copy, logs, kafka, monkeypatch
):
    monkeypatch.setattr("vista.data.logs.limits.SAMPLE_ROWS", 20)
    topic, config = kafka.topic(), copy.config(None, [*kafka.settings, "serve.poll_seconds=0.05"])
    prepare([topic], copy, config)
    kafka.send(topic, [*later_events(3, 4).to_pylist(), b"{not json"])
    write(logs / "good.parquet", later_events(7, 1, users=[777]))
    (logs / "columns.csv").write_text("user_id,item_id\n1,2\n")
    # Its first rows are fine, so only reading all of it shows the damage.
    lines = [json.dumps(row) for row in later_events(100, 2).to_pylist()]
    (logs / "rows.jsonl").write_text("\n".join([*lines, *["{not json"] * 50]))

    run_once(copy, config, said := Lines())
    facts = status(copy)
    assert facts["set_aside"].keys() == {topic, f"{logs}/columns.csv", f"{logs}/rows.jsonl"}
    assert "50 of 150 rows are malformed" in facts["set_aside"][f"{logs}/rows.jsonl"]
    assert (facts["events"], facts["failure"], said.text.count("Set aside")) == (20_012, None, 3)
    assert SnapshotManifest.read(copy.current("snapshots")).rows == 151
    assert topic in CliRunner().invoke(app, ["status", "-w", copy.root.url]).output
    with closing(Service(copy, config)) as service:
        until(lambda: b'vista_sources_set_aside{replica="0"} 3.0' in service.metrics.page())

    (logs / "rows.jsonl").write_text("\n".join(lines))
    kafka.send(topic, later_events(200, 5).to_pylist())
    run_once(copy, config, Lines())
    facts = status(copy)
    assert (facts["events"], list(facts["set_aside"])) == (20_315, [f"{logs}/columns.csv"])


def test_a_failure_that_is_no_sources_still_fails_the_round(here, copy, logs, monkeypatch):
    def full(*_):
        raise OSError("The disk is full.")

    write(logs / "1.parquet", later_events(7, 1))
    monkeypatch.setattr("vista.platform.prepare.job.Job.run", full)
    with pytest.raises(OSError, match="disk is full"):
        run_once(copy, copy.config())
    assert status(copy)["set_aside"] == {}


def test_under_a_hold_a_round_takes_events_in_and_publishes_nothing(quick, copy, logs):
    run_once(copy, copy.config())
    held = rollback(copy, copy.config())
    write(logs / "1.parquet", later_events(7, 1))
    run_once(copy, copy.config())
    assert (status(copy)["events"], status(copy)["snapshot_id"]) == (20_012, held)


@pytest.mark.slow
def test_one_of_two_schedulers_publishes_each_round_and_the_other_takes_over(copy, tmp_path):
    env = joined()
    command = ["summarize", "-w", copy.root, "--every", "8s", "--set", "summarize.lease_seconds=4"]
    command += ["--set", "summarize.actors=1", "--set", "summarize.keep=99"]
    outputs = [tmp_path / f"scheduler-{number}" for number in range(2)]

    def rounds(output):
        """Those that it published."""
        return re.findall(
            r"round of (\S+)\.\n(?:(?!Starting).*\n)*?Published", Path.read_text(output)
        )

    with ExitStack() as stack:
        both = [stack.enter_context(started(*command, output=each, env=env)) for each in outputs]
        until(lambda: sum(len(rounds(each)) for each in outputs) >= 2, 180)
        # In the middle of a round, so that its lease has to lapse.
        done = copy.pointer("snapshots").round

        def at_work():
            pointer = copy.pointer("snapshots")
            drafting = copy.versions("snapshots")[-1].name != pointer.version
            return (drafting or pointer.round != done) and pointer.holder

        name = until(at_work).name
        victim = [f"-{process.pid}-" in name for process in both].index(True)
        both[victim].kill()
        before = len(rounds(outputs[1 - victim]))
        until(lambda: len(rounds(outputs[1 - victim])) > before, 180)
        both[1 - victim].terminate()
        assert both[1 - victim].wait(60) == 143

    published = [each for output in outputs for each in rounds(output)]
    assert len(set(published)) == len(published) >= 3
    # The victim may have died between publishing and saying so.
    assert len(copy.pointer("snapshots").history) - 1 - len(published) in (0, 1)
    assert not any("failed" in each.read_text() for each in outputs)
