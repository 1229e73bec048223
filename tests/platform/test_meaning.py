"""Logs that read without a fault and mean something else, and text that must stay inert."""

import csv
import gzip
import os
import re
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

import vista
from tests.support import Warned, days_of, events_by_user, told, train_here, used, write
from vista.data.columns import take
from vista.data.logs import splits
from vista.data.objective import named_weights
from vista.errors import VistaError
from vista.platform.batch_summarize.step import summarize
from vista.platform.prepare.step import prepare

pytestmark = pytest.mark.usefixtures("here", "brief_validation")
ROW = np.arange(2400)


def test_an_item_id_that_differs_in_every_row_is_questioned(workspace):
    log = days_of(0, 40)
    with pytest.raises(VistaError, match=r'"item_id" is different in each.*data\.item=sku'):
        told(workspace, log | {"item_id": ROW, "sku": log["item_id"]})
    assert "Check data.item" in told(workspace, log | {"item_id": ROW})[1].warnings[0]


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("quantity", np.where(ROW % 4, 2, -1)),
        ("rating", np.where(ROW % 4, np.resize([1, 2, 3, 3, 4, 4, 4, 4, 5, 5, 5], 2400), 0)),
    ],
)
def test_returns_and_missing_ratings_are_named_and_a_setting_leaves_them_out(
    workspace, column, values
):
    log = days_of(0, 40) | {column: values}
    (warning,) = told(workspace, log)[1].warnings
    assert re.search(rf'600 of the first 2,400 rows.*"{column}".*above_zero=\[{column}\]', warning)
    later = days_of(40, 80) | {column: values}
    assert told(workspace, later, "data.above_zero=[]", name="later")[1].warnings == []
    with pytest.raises(VistaError, match=r"data\.above_zero.*new workspace"):
        told(workspace, log, f"data.above_zero=[{column}]")
    workspace.root.remove()
    dataset, _ = told(workspace, log, f"data.above_zero=[{column}]")
    assert (dataset.manifest.events, dataset.manifest.rejected) == (1800, 600)


@pytest.mark.parametrize(
    "sparse", [["status"], ["user_id", "timestamp"], ["user_id", "timestamp", "order"]]
)
def test_fields_of_an_orders_first_line_reach_its_others(workspace, tmp_path, monkeypatch, sparse):
    monkeypatch.setattr("vista.data.logs.limits.CHUNK_ROWS", 500)
    lines, order = days_of(0, 40), ROW // 3
    log = take(lines, 3 * order) | {"item_id": lines["item_id"], "order": order}
    log |= {"status": np.where(order % 9, "paid", "refunded")}
    whole = told(workspace, log)[0]
    expected = events_by_user(whole), used(whole)["label:refunded"].sum()
    workspace.root.remove()
    log |= {name: pa.array(log[name], mask=ROW % 3 > 0) for name in sparse}
    pyarrow.csv.write_csv(pa.table(log), file := tmp_path / "orders.csv")
    config = workspace.config(None, ["data.behaviour=status"])
    dataset = prepare([str(file)], workspace, config, said := Warned())
    assert (events_by_user(dataset), used(dataset)["label:refunded"].sum()) == expected
    assert "filled in from the first line" in said.text


def test_a_guests_order_is_not_given_to_the_buyer_before(workspace):
    lines, order = days_of(0, 40), ROW // 3
    log = take(lines, 3 * order) | {"item_id": lines["item_id"], "order": order}
    log["user_id"] = pa.array(log["user_id"], mask=(ROW % 3 > 0) | (order % 10 == 5))
    assert told(workspace, log)[0].manifest.events == 2160


def test_a_log_with_no_usable_event_says_why(workspace):
    with pytest.raises(VistaError, match=r'no usable events.*no item in column "item_id"'):
        told(workspace, days_of(0, 1) | {"item_id": [""] * 60})


def test_a_log_without_a_time_is_offered_the_rows_order(workspace):
    pairs = days_of(0, 40)
    del pairs["timestamp"]
    with pytest.raises(VistaError, match=r"data\.time_format=row-order"):
        told(workspace, pairs)
    told(workspace, take(pairs, slice(2000)), "data.time_format=row-order", "train.max_steps=20")
    dataset, _ = told(workspace, take(pairs, slice(2000, None)), name="later")
    for user, events in events_by_user(dataset).items():
        own = pairs["item_id"][pairs["user_id"] == int(user)]
        assert events == list(enumerate(map(str, own), 1))
    train_here(workspace)
    summarize(workspace, workspace.config())
    later = pa.table(days_of(40, 45)).drop_columns("timestamp")
    assert vista.evaluate(workspace.root.url, rows=later)["label"]["ndcg"] > 0


@pytest.mark.parametrize(
    ("weight", "names"),
    [
        (1, "no_skip unskipped return_visit noSkip nonbounce never_returned returning_user"),
        (1, "without_refund not_skipped skip_free did_not_cancel returned_next_day"),
        (-1, "skip is_skipped dislike returned order_returned not_interested no_click"),
        (1, "no_of_plays no_purchases non_organic_click without_coupon_purchase returned_to_app"),
        (-1, "no_of_skips returned_within_30d returned_to_sender returned_today return_total"),
    ],
)
def test_a_tasks_name_gives_its_sign(weight, names):
    assert {name: named_weights([name])[name] for name in names.split()} == dict.fromkeys(
        names.split(), weight
    )


def test_a_doubtful_sign_is_named_and_a_model_keeps_the_one_it_learned(workspace, monkeypatch):
    log = days_of(0, 40) | {"skip_intro": ROW % 2}
    (warning,) = told(workspace, log, "data.tasks=[skip_intro]", "train.max_steps=5")[1].warnings
    assert "data.objective={skip_intro: 1}" in warning
    train_here(workspace)
    summarize(workspace, workspace.config())
    monkeypatch.setattr("vista.data.objective.kind_of", lambda name: None)
    scores = vista.Ranker(workspace.root.url).score(1, list(range(50)), top_k=50)["scores"]
    assert scores["skip_intro"] == sorted(scores["skip_intro"])


def test_compressed_rubbish_is_refused_long_before_its_end(workspace, tmp_path, monkeypatch):
    good = "".join(f"u{n % 99},i{n % 77},{1_700_000_000 + n}\n" for n in range(100_000))
    with gzip.open(file := tmp_path / "log.csv.gz", "wt", compresslevel=1) as out:
        out.write(f"user_id,item_id,timestamp\n{good}" + f"u,i,{'x' * 100}\n" * 2_000_000)
    read, convert = [], splits.convert
    monkeypatch.setattr(
        splits, "convert", lambda b, *rest: read.append(len(b.lines)) or convert(b, *rest)
    )
    with pytest.raises(VistaError, match=r"line 100,?002.*max_malformed"):
        prepare([str(file)], workspace, workspace.config())
    assert sum(read) < 500_000


def test_one_long_list_of_tags_widens_no_event_and_still_filters(workspace):
    log = days_of(0, 40)
    tags = [[f"t{n}" for n in range(64 if item == 7 else 2)] for item in log["item_id"]]
    settings = "data.item_features=[tags]", "train.max_steps=2"
    dataset, said = told(workspace, log | {"tags": tags}, *settings)
    assert used(dataset)["feature:tags"].shape == (2400, 8)
    assert "tags (multi, the first 8 values)" in said.text
    train_here(workspace)
    summarize(workspace, workspace.config())
    ranker = vista.Ranker(workspace.root.url)
    assert ranker.recommend(1, where={"tags": "t63"}, seen="allow")["item_ids"] == ["7"]
    stated = [7, {"item_id": 7, "tags": [f"t{n}" for n in range(64)]}]
    first, second = ranker.score(1, stated)["scores"]["label"]
    assert first == pytest.approx(second, abs=1e-5)

    deep = 1
    for _ in range(5000):
        deep = {"a": [deep]}
    with pytest.raises(VistaError, match="context: it is nested more than 32"):
        ranker.score(1, [7], context=deep)


def test_rejects_start_no_formula_and_hold_no_escape_code(workspace, tmp_path):
    bad = ["=cmd|'/c calc'!A0", "+1", "-2", "@SUM(1)", " =1", "\x1b[2J"]
    rows = [f"{text},,1700000000" for text in bad]
    (file := tmp_path / "log.csv").write_text(
        "\n".join(["user_id,item_id,ts", "u,i,1700000000", *rows])
    )
    prepare([str(file)], workspace, workspace.config(), Warned())
    (rejects,) = (workspace.root / "rejects").children()
    with open(rejects.path, newline="") as content:
        texts = [row["text"] for row in csv.DictReader(content)]
    assert texts == [f"'{row}" for row in rows[:-1]] + ["\ufffd[2J,,1700000000"]


@pytest.mark.parametrize("time", [1_700_000_000, "\x1b]0;soon\x07"])
def test_inspect_shows_accents_and_escape_codes_under_an_ascii_locale(tmp_path, time):
    columns = {"user_id": ["é\x1b[2J"], "item_id": ["\x9b1m"], "timestamp": [time], "\x1b[0m": [""]}
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "vista", "inspect", write(tmp_path / "log.parquet", columns)]
    done = subprocess.run(command, capture_output=True, env=os.environ | locale, check=False)
    output = (done.stdout + done.stderr).decode("ascii")
    assert (done.returncode, "Traceback" in output, "\x1b" in output) == (
        time != 1_700_000_000,
        False,
        False,
    )
    assert (r"\x1b]0;soon" if done.returncode else r"\xe9\x1b[2J") in output
