import asyncio
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from sklearn.metrics import roc_auc_score

from benchmarks.local import fit_locally
from tests.support import RICH, SMALL, Lines, prepared, rich_log, train_here, write
from vista.errors import VistaError
from vista.platform.batch_summarize.step import summarize
from vista.platform.evaluate.files import evaluate_rows
from vista.platform.prepare.step import prepare
from vista.platform.scoring.messages import Request
from vista.platform.scoring.requests import answer, encode
from vista.platform.scoring.scorer import open_scorer
from vista.platform.scoring.step import score
from vista.platform.serve.service import Batcher

LATER = 1_710_000_000


@pytest.fixture(scope="module")
def scorer(trained):
    return open_scorer(trained, trained.current("snapshots"), "auto")


def ask(scorer, **request):
    request = {"user_id": 3, "items": [1, 2, 3], "timestamp": LATER} | request
    return answer(scorer, [encode(scorer, Request(**request))], 3600)[0]


def scored(workspace, file, progress=None):
    score([str(file)], workspace, f"{file}.out.parquet", workspace.config(), progress or Lines())
    return pq.read_table(f"{file}.out.parquet")


def later_rows(count):
    rows = rich_log()[-count:]
    return rows.set_column(2, "timestamp", pa.array([LATER] * count))


def test_rows_come_back_in_order_whatever_their_labels_or_format(trained, tmp_path):
    rows = later_rows(20_000)
    out = scored(trained, write(tmp_path / "rows.parquet", rows))
    assert out["item_id"].to_pylist() == [str(each) for each in rows["item_id"].to_pylist()]

    # Reversed, as CSV, with no labels, and with the item features left to be looked up.
    order = np.arange(len(rows))[::-1]
    bare = rows.select(["user_id", "item_id", "timestamp", "tab"]).take(order)
    pyarrow.csv.write_csv(bare, tmp_path / "rows.csv")
    again = scored(trained, tmp_path / "rows.csv").take(order)
    for name in ("score_label", "score_like"):
        np.testing.assert_allclose(again[name], out[name], atol=1e-5)

    write(tmp_path / "bare.parquet", rows.select([*bare.column_names, "label", "like"]))
    for name in ("rows.parquet", "bare.parquet"):
        found = evaluate_rows([str(tmp_path / name)], trained, trained.config())
        assert found["like"].auc == pytest.approx(
            roc_auc_score(rows["like"], out["score_like"]), abs=1e-4
        )


def test_evaluating_a_file_warns_of_rows_left_out_and_stops_at_too_many(trained, tmp_path):
    rows = [f"{n % 9},{n},{LATER},0,{'?' if n == 50 else n % 2},{n % 3 // 2}" for n in range(200)]
    (file := tmp_path / "rows.csv").write_text(
        "\n".join(["user_id,item_id,timestamp,tab,label,like", *rows])
    )
    with pytest.warns(UserWarning, match=r"Left out 1 unusable rows.*line 52"):
        assert evaluate_rows([str(file)], trained, trained.config())["label"].rows == 199
    with pytest.raises(VistaError, match=r"line 52.*1 of 200 rows are malformed"):
        evaluate_rows([str(file)], trained, trained.config(None, ["data.max_malformed=0"]))


def test_rows_with_no_user_item_or_time_are_scored(trained, tmp_path):
    rows = {"user_id": [None, "0", "new"], "item_id": ["1", None, "new"], "tab": [0, 1, 77]}
    out = scored(trained, write(tmp_path / "rows.parquet", rows))
    assert all(0.05 < each < 0.95 for each in out["score_label"].to_pylist())
    assert len(out) == 3


def test_rows_from_before_the_snapshot_are_pointed_out(trained, tmp_path):
    said = Lines()
    scored(trained, write(tmp_path / "rows.parquet", rich_log()[:50]), said)
    assert "50 rows are no later" in said.text


def test_scores_never_overwrite_the_rows(trained, tmp_path):
    file = write(tmp_path / "rows.parquet", later_rows(5))
    with pytest.raises(VistaError, match="overwrite"):
        score([file], trained, file, trained.config())


def test_scoring_runs_without_stage_1_torchrec_or_ray(trained, tmp_path):
    code = f"""
import sys
from vista.models.summarizer.summarizer import Summarizer
from vista.platform.scoring.step import score
from vista.store.versioning.workspace import Workspace
Summarizer.forward = Summarizer.stream = None
ws = Workspace.at({trained.root.url!r})
assert score([sys.argv[1]], ws, sys.argv[1] + ".out.parquet", ws.config()) == 9
assert not {{"torchrec", "ray"}} & set(sys.modules)
"""
    rows = write(tmp_path / "rows.parquet", later_rows(9))
    subprocess.run([sys.executable, "-c", code, rows], check=True)


def test_cold_starts_score_near_the_base_rate(scorer):
    base = pc.mean(rich_log()["label"]).as_py()
    both = ask(scorer, user_id="nobody", items=["nothing"])
    assert both["summary"] == {"status": "miss", "age_seconds": None}
    assert both["scores"]["label"][0] == pytest.approx(base, abs=0.15)
    new_user = ask(scorer, user_id="nobody", items=list(range(200)))["scores"]["label"]
    new_item = [ask(scorer, user_id=u, items=["nothing"])["scores"]["label"][0] for u in range(100)]
    assert [np.mean(new_user), np.mean(new_item)] == pytest.approx([base, base], abs=0.1)
    assert np.std(new_user) > 0.02  # What is known of the items still counts.


def test_top_k_sorts_by_the_first_task_and_returns_the_callers_ids(scorer):
    items = [5, "6", {"item_id": 7}, "new"]
    whole, top = ask(scorer, items=items), ask(scorer, items=items, top_k=2)
    assert whole["item_ids"] == [5, "6", 7, "new"]
    best = np.argsort(whole["scores"]["label"])[::-1][:2]
    assert top["item_ids"] == [whole["item_ids"][at] for at in best]
    assert top["scores"]["like"] == [whole["scores"]["like"][at] for at in best]


def test_numbers_and_strings_are_one_id_and_omitted_features_are_looked_up(scorer):
    stated = {"item_id": "5", "category": 5, "tags": ["t0", "s2"], "price": 5.5}
    same = ask(scorer, user_id="3", items=[stated, stated | {"category": 6}])["scores"]["label"]
    assert ask(scorer, items=[5])["scores"]["label"][0] == pytest.approx(same[0], abs=1e-6)
    assert same[1] != pytest.approx(same[0], abs=1e-4)
    unknown = ask(scorer, items=[stated | {"category": "brand new"}])["scores"]["label"]
    assert unknown[0] != pytest.approx(same[0], abs=1e-4)


def test_recent_events_count_once_and_only_if_earlier(scorer):
    plain = ask(scorer)["scores"]
    event = {"item_id": 1, "timestamp": LATER - 5, "label": 1}
    liked, disliked = (ask(scorer, recent=[event | {"label": each}])["scores"] for each in (1, 0))
    assert plain != liked != disliked
    assert ask(scorer, recent=[event | {"timestamp": LATER}])["scores"] == plain
    last = rich_log().filter(pc.field("user_id") == 3).to_pylist()[-1]
    assert ask(scorer, recent=[{key: last[key] for key in event}])["scores"] == plain
    untimed = {"item_id": 1, "label": 1}
    assert (
        ask(scorer, recent=[untimed], timestamp=None)["scores"]
        != ask(scorer, timestamp=None)["scores"]
    )


def test_recent_likes_raise_a_categorys_scores_and_dislikes_lower_them(scorer):
    def mean_score(user, label):
        """Item `i` has category `i % 12`, and users' tastes are for categories."""
        seen, *others = range(user % 12, 60, 12)
        events = [{"item_id": seen, "timestamp": LATER - n, "label": label} for n in (9, 5, 1)]
        if label is None:  # As lately active, with no more to go by.
            events = [events[0] | {"label": 1}, events[2] | {"label": 0}]
        reply = ask(scorer, user_id=user, items=others, recent=events)
        return np.mean(reply["scores"]["label"])

    liked, plain, disliked = np.array(
        [[mean_score(user, label) for user in range(100, 140)] for label in (1, None, 0)]
    )
    assert (liked > disliked).all()
    assert liked.mean() - 0.02 > plain.mean() > disliked.mean() + 0.02


def test_a_batch_answers_as_its_requests_would_alone(scorer):
    requests = [
        {
            "user_id": 1,
            "items": [{"item_id": 3, "tags": ["t0", "t1", "t2"]}],
            "context": {"tab": 1},
        },
        {"user_id": "nobody", "items": [], "recent": [{"item_id": 2}]},
        {"user_id": 2, "items": list(range(700)), "top_k": 3},
        {"user_id": 3, "items": list(range(600)), "recent": [{"item_id": 2, "label": 1}]},
        {"user_id": 4, "items": [7]},
    ]
    queries = [encode(scorer, Request(timestamp=LATER, **each)) for each in requests]
    for response, request in zip(answer(scorer, queries, 0), requests, strict=True):
        alone = ask(scorer, **request)
        assert response["item_ids"] == alone["item_ids"]
        assert response["scores"]["like"] == pytest.approx(alone["scores"]["like"], abs=1e-5)
        assert response["summary"]["status"] == ("stale" if request["items"] else "miss")


def test_a_compiled_request_scores_as_pytorch_does(trained, scorer, monkeypatch):
    items = [*range(50), "new", {"item_id": 3, "tags": ["t0", "t1", "t2"], "price": 99}]
    recent = [{"item_id": 2, "label": 1, "category": 7}, {"item_id": "new", "tab": 1}]
    requests = [
        {"user_id": user, "items": items, "context": {"tab": 1}, "recent": events}
        for user in (3, "nobody")
        for events in (None, recent)
    ]
    assert scorer.compiled
    compiled = [ask(scorer, **each)["scores"]["label"] for each in requests]
    monkeypatch.setattr("vista.platform.scoring.scorer.why_not_compiled", lambda _: "it is a test")
    scorer = open_scorer(trained, trained.current("snapshots"), "auto")
    assert not scorer.compiled
    for request, scores in zip(requests, compiled, strict=True):
        assert ask(scorer, **request)["scores"]["label"] == pytest.approx(scores, abs=1e-5)


def test_an_event_from_before_the_kept_ones_is_not_counted_again(scorer):
    event = rich_log().filter(pc.field("user_id") == 3).to_pylist()[-10]
    recent = [{key: event[key] for key in ("item_id", "timestamp", "label")}]
    assert ask(scorer, recent=recent)["scores"] == ask(scorer)["scores"]


def test_a_replica_that_asks_for_a_gpu_is_refused_without_one(ray_cluster, trained):
    from vista.platform.serve.deployment import deploy

    with pytest.raises(VistaError, match=r"serve\.device is cuda, but the cluster has no GPU"):
        deploy(trained, trained.config(None, ["serve.device=cuda"]), "127.0.0.1", 0)


def test_a_request_on_its_way_through_the_event_loop_joins_the_batch():
    async def main():
        batcher = Batcher(lambda jobs: [jobs] * len(jobs), cost=lambda job: 0.1)

        async def after(turns):
            for _ in range(turns):
                await asyncio.sleep(0)
            return await batcher.submit(turns)

        return await asyncio.gather(*map(after, [0, 4, 8, 50]))

    assert asyncio.run(main()) == [[0, 4, 8]] * 3 + [[50]]


def test_the_batcher_takes_what_is_waiting_and_never_waits():
    batches = []

    def run(jobs):
        batches.append(jobs)
        return [10 // job for job in jobs]

    async def main():
        batcher = Batcher(run, cost=lambda job: 0.3)
        lone = asyncio.create_task(batcher.submit(1))
        for _ in range(12):
            await asyncio.sleep(0)
        assert lone.result() == 10
        return await asyncio.gather(*map(batcher.submit, [1, 2, 5, 0]), return_exceptions=True)

    *answers, failure = asyncio.run(main())
    assert answers == [10, 5, 2]
    assert isinstance(failure, ZeroDivisionError)
    assert batches == [[1], [1, 2, 5], [0]]


def test_rows_with_their_own_history_are_scored_from_it(here, few_lists, workspace, tmp_path):
    rng = np.random.default_rng(0)
    for name, users in (("train", range(300)), ("test", range(300, 500))):
        lines = ["label,user_id,item_id,cate_id,item_history,cate_history"]
        for user in users:
            taste, past = user % 2, rng.integers(0, 10, 6) * 2 + user % 2
            for at in range(1, 6):
                history = f"{'^'.join(map(str, past[:at]))},{'^'.join(['0'] * at)}"
                lines += [
                    f"1,{user},{past[at]},0,{history}",
                    f"0,{user},{past[at] + 1 - 2 * taste},0,{history}",
                ]
        (tmp_path / f"{name}.csv").write_text("\n".join(lines))
    prepare([str(tmp_path / "train.csv")], workspace, workspace.config(None, SMALL))
    train_here(workspace, "train.epochs=6", "train.patience=6")
    summarize(workspace, workspace.config())
    # No test user is in the snapshot, and every item is as often a negative as a positive.
    assert (
        evaluate_rows([str(tmp_path / "test.csv")], workspace, workspace.config())["label"].auc
        > 0.95
    )
    scorer = open_scorer(workspace, workspace.current("snapshots"), "auto")
    even, odd = ask(scorer, user_id=0, items=[2, 3], timestamp=None)["scores"]["label"]
    assert even > odd


@pytest.mark.parametrize("attention", ["softmax", "qla"])
def test_bfloat16_scores_match_float32(here, brief_validation, workspace, attention):
    prepared(workspace, rich_log()[:1500], *RICH, *SMALL)
    settings = [
        f"model.ranker_attention={attention}",
        "model.ranker_layers=2",
        "train.max_steps=30",
    ]
    fit_locally(workspace, workspace.config(None, settings))
    exact, fast = (
        open_scorer(workspace, workspace.current("snapshots"), p) for p in ("float32", "bfloat16")
    )
    for request in ({"items": list(range(50))}, {"items": [], "user_id": "nobody"}, {"items": [1]}):
        expected = ask(exact, **request)["scores"]["label"]
        assert ask(fast, **request)["scores"]["label"] == pytest.approx(expected, abs=0.01)
