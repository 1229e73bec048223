"""A batch that is unlike the others: `prepare` warns, and a scheduled round sets it aside."""

import re

import numpy as np
import pytest

from tests.support import DAY, Warned, days_of, told, write
from vista.data.columns import take
from vista.platform.admin.status import status
from vista.platform.prepare.set_aside import take_in_readable
from vista.platform.prepare.step import prepare

pytestmark = pytest.mark.usefixtures("here")


def day(number, days=1, events=400, rate=0.3, seed=0):
    log = days_of(number, number + days, events, seed=seed)
    labels = np.random.default_rng(number).random(len(log["user_id"])) < rate
    return log | {"item_id": np.char.zfill(log["item_id"].astype(str), 6), "label": labels}


ODD = {
    "no zeros": (
        lambda n: day(n) | {"item_id": day(n)["item_id"].astype(int)},
        r'none of its events are of a known item.*"item_id".*"(\d+)", and the log "0+\1"',
    ),
    "new users": (
        lambda n: day(n) | {"user_id": day(n)["user_id"] + 1000 * n},
        r'none of its events are of a known user.*"user_id"',
    ),
    "flood": (lambda n: day(n, events=20_000), "20,[04]00 events, which came"),
    "trickle": (lambda n: day(n, events=8), "it has 8 events"),
    "labels": (lambda n: day(n, rate=0.9), r"% of its events are positives of label, against"),
    "future": (
        lambda n: day(n) | {"timestamp": day(n)["timestamp"] + 27_000 * DAY},
        "most of its events are dated after",
    ),
}


@pytest.fixture
def logs(workspace, tmp_path):
    (folder := tmp_path / "logs").mkdir()
    write(folder / "0.parquet", day(0, 20))
    prepare([str(folder)], workspace, workspace.config())
    return folder


def round_with(workspace, folder, **files):
    for name, columns in files.items():
        write(folder / f"{name}.parquet", columns)
    take_in_readable(workspace, workspace.config(), Warned())
    return status(workspace)


@pytest.mark.parametrize("kind", ODD)
def test_prepare_takes_it_in_and_says_what_is_odd_and_how_to_undo_it(workspace, kind):
    make, evidence = ODD[kind]
    assert told(workspace, day(0, 20))[1].warnings == []
    assert told(workspace, day(20), name="usual")[1].warnings == []
    dataset, said = told(workspace, odd := make(21), name="odd")
    assert re.search(rf"odd\.parquet is unlike.*{evidence}.*--remove", said.warnings[-1])
    assert dataset.manifest.events == 8400 + len(odd["label"])


@pytest.mark.parametrize("kind", [k for k in ODD if k != "trickle"])
def test_a_round_sets_only_that_source_aside_until_it_is_accepted(workspace, logs, kind):
    make, evidence = ODD[kind]
    files = {"odd": make(20)} | ({} if kind == "future" else {"usual": day(20, seed=1)})
    events = round_with(workspace, logs, **files)["events"]
    assert events == 8000 + 400 * (len(files) - 1)
    for number in range(21, 26):
        facts = round_with(workspace, logs, **{str(number): day(number)})
    ((source, reason),) = facts["set_aside"].items()
    assert (source, facts["events"]) == (f"{logs}/odd.parquet", events + 2000)
    assert re.search(f"{evidence}.*`vista prepare {source} -w", reason)
    prepare([source], workspace, workspace.config(), Warned())
    assert status(workspace)["set_aside"] == round_with(workspace, logs)["set_aside"] == {}


def test_accepting_one_source_lets_in_those_like_it(workspace, logs):
    for number in (20, 21):
        round_with(workspace, logs, **{str(number): ODD["labels"][0](number)})
    prepare([f"{logs}/20.parquet"], workspace, workspace.config(), Warned())
    facts = round_with(workspace, logs)
    assert (facts["events"], facts["set_aside"]) == (8800, {})


def test_a_quiet_round_waits_only_for_the_next(workspace, logs):
    assert len(round_with(workspace, logs, quiet=day(20, events=8))["set_aside"]) == 1
    facts = round_with(workspace, logs, usual=day(21))
    assert (facts["events"], facts["set_aside"]) == (8408, {})


@pytest.mark.parametrize(("kind", "left"), [("labels", 0), ("no zeros", 4)])
def test_a_change_that_goes_on_is_taken_in_unless_ids_are_spelled_anew(workspace, logs, kind, left):
    for number in range(20, 23):
        round_with(workspace, logs, **{str(number): ODD[kind][0](number)})
        # Rounds with nothing new do not count.
        assert round_with(workspace, logs)["events"] == 8000
    facts = round_with(workspace, logs, last=ODD[kind][0](23))
    assert (len(facts["set_aside"]), facts["events"]) == (left, 9600 - 400 * left)


def test_a_backlog_a_backfill_and_a_file_for_each_label_are_usual(workspace, tmp_path):
    def by_label(number, log):
        own = {each: take(log, log["label"] == each) for each in (False, True)}
        return [write(tmp_path / f"{number}-{each}.parquet", own[each]) for each in own]

    said = Warned()
    for number, days in ((30, 10), (40, 1), (41, 1), (42, 1), (43, 1), (44, 30), (0, 30)):
        prepare(by_label(number, day(number, days)), workspace, workspace.config(), said)
    assert said.warnings == []
