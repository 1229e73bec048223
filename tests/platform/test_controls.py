"""What a page can ask of a list: pages, visitors, filters, caps, boosts and reasons."""

import math
import random
import re
import shutil
from collections import Counter
from itertools import product
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from typer.testing import CliRunner

import vista
from benchmarks.local import fit_locally
from benchmarks.quality.reasons import judge_reasons
from tests.grocery import DAYS, ITEMS, MILK, SOLD, baskets, item_table, partner
from tests.support import DAY, SMALL, START, copy_of, endpoint, log, prepared, write
from vista.cli.main import app
from vista.data.catalog import Listed
from vista.data.schema import Feature
from vista.errors import VistaError
from vista.platform.prepare.tables import Tables
from vista.platform.ranking.attributes import Attribute
from vista.progress import QUIET
from vista.store.versioning.workspace import Workspace

NOW = START + (DAYS + 1) * DAY
LOG = baskets()
RELEASED = Path(__file__).parents[1] / "released"


@pytest.fixture(scope="module")
def ranker(grocery):
    return vista.Ranker(grocery.root.url)


def ids(reply):
    return [int(each) for each in reply["item_ids"]]


def described():
    """For each item, the set of values that it has under each name."""
    found = []
    for row in pa.table(item_table()).to_pylist():
        times = LOG["timestamp"][LOG["item_id"] == row["item_id"]]
        newest = LOG["timestamp"].max()
        row["age_days"] = (newest - times.min(initial=newest)) / DAY
        found.append({k: set(v) if isinstance(v, list) else {v} - {None} for k, v in row.items()})
    return found


def meets(values, wanted):
    if not isinstance(wanted, dict):
        return bool(values & set(wanted if isinstance(wanted, list) else [wanted]))
    low, high = wanted.get("min", -math.inf), wanted.get("max", math.inf)
    inside = wanted.keys() == {"not"} or any(low <= each <= high for each in values)
    return inside and not ("not" in wanted and meets(values, wanted["not"]))


def brute_force(request, scores, seen, table):
    def passes(item, where):
        return all(meets(table[item][name], wanted) for name, wanted in where.items())

    def odds(item):
        boosts = [b["by"] for b in request.get("boost", ()) if passes(item, b["where"])]
        return math.prod(boosts) * scores[item] / (1 - scores[item])

    listed, used, caps = [], Counter(), request.get("at_most", {})
    for item in sorted(set(request.get("items", range(ITEMS))), key=odds, reverse=True):
        values = [(name, value) for name in caps for value in table[item][name]]
        if (
            passes(item, request.get("where", {}))
            and item not in request.get("exclude", ())
            and request["seen"] in ("allow", "only" if item in seen else "exclude")
            and all(used[each] < caps[each[0]] for each in values)
        ):
            listed.append(item)
            used.update(values)
    return listed[request.get("offset", 0) :][: request["top_k"]]


CONDITIONS = {
    "colour": ["Red", ["Green", "Blue"], {"not": "Red"}, {"not": ["Blue", "Mauve"]}],
    "tags": ["s1", ["t0", "t1", "t2"], {"not": ["t3", "s0"]}],
    "price": [{"max": 60}, {"not": {"min": 20, "max": 40}}, {"min": 9, "not": [14.5, 21.5]}],
    "in_stock": [True, False, {"not": False}],
    "brand": [["b1", "b2", "b3"], {"not": "b0"}],
    "weight": [{"min": 250}, [0, 750], {"not": 500}],
    "age_days": [{"max": 25.5}, {"min": 20.5}, {"not": {"max": 0}}],
}


def drawn(rng):
    """A value for each control."""

    def where():
        names = rng.sample(sorted(CONDITIONS), rng.randint(1, 2))
        return {name: rng.choice(CONDITIONS[name]) for name in names}

    capped = rng.sample(["colour", "tags", "brand", "weight"], rng.randint(1, 3))
    return {
        "user_id": rng.randrange(20),
        "recent": [{"item_id": each} for each in rng.sample(range(ITEMS), 2)],
        "offset": rng.randint(1, 6),
        "items": rng.choices(range(ITEMS), k=rng.randint(20, 150)),
        "exclude": rng.sample(range(ITEMS), 9),
        "where": where(),
        "at_most": {name: rng.randint(1, 5) for name in capped},
        "boost": [{"where": where(), "by": rng.choice([0.02, 3, 200.0])} for _ in capped],
        "explain": True,
    }


@pytest.mark.parametrize("seen", ["exclude", "allow", "only"])
def test_every_combination_of_controls_gives_the_brute_force_list(ranker, seen):
    rng, table, lengths = random.Random(seen), described(), Counter()
    for switches in product([False, True], repeat=9):
        request = {k: v for (k, v), on in zip(drawn(rng).items(), switches, strict=True) if on}
        request |= {"seen": seen, "top_k": rng.choice([1, 5, 10, 100]), "timestamp": NOW}
        user, recent = request.get("user_id", -1), request.get("recent", [])
        scores = ranker.score(user, range(ITEMS), recent=recent, timestamp=NOW)["scores"]["label"]
        own = {*LOG["item_id"][LOG["user_id"] == user], *(event["item_id"] for event in recent)}
        reply = ranker.recommend(**request)
        assert ids(reply) == brute_force(request, scores, own, table), request
        assert reply["scores"]["label"] == pytest.approx([scores[i] for i in ids(reply)], abs=1e-5)
        assert ("because" in reply) == ("explain" in request)
        for _, because in zip(ids(reply), reply.get("because", ()), strict="because" in reply):
            assert len(because) == len(own & set(map(int, because))) <= 3
        lengths[bool(ids(reply))] += 1
    assert lengths[True] > 150


@pytest.fixture(scope="module", params=["labelled", "0.2.0/ws", "0.2.0/positives"])
def other(request, tmp_path_factory):
    """A model of another kind, with a shelf for each item. Its search has short rounds."""
    folder, labelled = tmp_path_factory.mktemp("other"), request.param == "labelled"
    source = request.getfixturevalue("trained").root.path if labelled else RELEASED / request.param
    root = shutil.copytree(source, folder / "ws")
    items = vista.Ranker(root).recommend(top_k=1000)["item_ids"]
    columns = {"item_id": items, "shelf": list(map(shelf, items)), "v": [[1.0]] * len(items)}
    table = write(folder / "shelves.parquet", columns)
    workspace = Workspace.at(root)
    config = workspace.config(None, [f"data.item_table={table}", "data.item_filters=[shelf]"])
    workspace.remember(config)
    Tables.of(workspace, vista.Ranker(root)._scorer.layout, config.data).publish(workspace, QUIET)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("vista.platform.scoring.lists._ROUNDS", ((12, 8), (16, 12)))
        patch.setattr("vista.platform.scoring.lists._LATER_ROUNDS", (32, 24))
        yield vista.Ranker(root)


def shelf(item):
    return f"s{int(item) % 7}"


@pytest.mark.parametrize(("user", "capped", "boosted"), list(product([1, None], [0, 3], [0, 50])))
def test_pages_continue_one_list_to_its_end(other, user, capped, boosted):
    request = {"user_id": user, "seen": "allow", "at_most": {"shelf": capped} if capped else None}
    request["boost"] = [{"where": {"shelf": "s2"}, "by": boosted or 1}]
    whole = other.recommend(**request, top_k=1000)["item_ids"]
    pages = [other.recommend(**request, offset=at, top_k=7) for at in range(0, len(whole) + 7, 7)]
    assert [item for page in pages for item in page["item_ids"]] == whole
    assert len(set(whole)) == len(whole) > 8
    sizes = Counter(map(shelf, other.recommend(top_k=1000)["item_ids"]))
    assert Counter(map(shelf, whole)) == {v: min(n, capped or n) for v, n in sizes.items()}


def test_a_boost_brings_in_items_that_were_no_candidates(other):
    plain = other.recommend(1, top_k=1000, seen="allow")
    rarest = list(dict.fromkeys(map(shelf, plain["item_ids"])))[-1]
    reply = other.recommend(
        1, top_k=2, seen="allow", boost=[{"where": {"shelf": rarest}, "by": 1e9}]
    )
    assert list(map(shelf, reply["item_ids"])) == [rarest] * 2
    for task, scores in reply["scores"].items():
        own = dict(zip(plain["item_ids"], plain["scores"][task], strict=True))
        assert scores == pytest.approx([own[item] for item in reply["item_ids"]], abs=1e-5)


def test_seen_and_unseen_items_divide_the_catalogue_and_reasons_are_seen(other):
    only, new, every = (
        other.recommend(1, top_k=1000, seen=each)["item_ids"]
        for each in ("only", "exclude", "allow")
    )
    assert only
    assert sorted(only + new) == sorted(every)
    assert set(other.recommend(1, items=every[-3:], seen="allow")["item_ids"]) == set(every[-3:])
    explained = other.recommend(1, top_k=30, seen="allow", explain=True)
    assert explained["item_ids"] == every[:30]
    assert {item for because in explained["because"] for item in because} <= set(only)
    assert other.recommend(explain=True)["because"] == [[]] * 10


def test_a_visitor_gets_what_is_popular_and_then_what_follows_their_events(ranker):
    reply = ranker.recommend()
    assert (ids(reply)[0], reply["summary"]["status"]) == (MILK, "miss")
    after = ranker.recommend(recent=[{"item_id": 41}], explain=True, exclude=[41], top_k=5)
    assert after["because"][ids(after).index(partner(41))] == ["41"]
    assert partner(41) not in ids(reply)[:5]


def test_reasons_outweigh_other_items_when_histories_are_summarized_without_them(grocery):
    shares = judge_reasons(grocery, 15)
    assert shares["with_reasons"] > 0.6
    assert min(shares["lower_the_score"], shares["each_alone_does"], shares["random"]) > 0.9


@pytest.mark.parametrize("first", [{"recent": [{"item_id": 41}]}, {"user_id": 3, "top_k": 12}])
def test_compiled_reasons_are_pytorchs_whichever_request_comes_first(grocery, first):
    compiled, plain = vista.Ranker(grocery.root.url), vista.Ranker(grocery.root.url)
    plain._scorer.ranking.compiled = None
    for request in (first, {"user_id": 4}, {"recent": [{"item_id": 7}], "top_k": 3}):
        found = (
            each.recommend(**request, explain=True, timestamp=NOW) for each in (compiled, plain)
        )
        assert next(found)["because"] == next(found)["because"]


@pytest.mark.parametrize(
    "settings",
    [
        ["model.recent=0"],
        ["model.counted=0", "model.neighbours=0", "model.factors=false"],
        ["model.seeds=0", "model.ranker_attention=qla"],
        ["data.time_format=position"],
    ],
    ids=lambda settings: settings[0],
)
def test_a_server_of_any_model_explains_its_lists(here, brief_validation, workspace, settings):
    prepared(workspace, log(1200, 12, 40), *SMALL, "train.max_steps=3", *settings)
    fit_locally(workspace, workspace.config())
    with endpoint(workspace) as client:
        for user, recent in product((1, None), ([], [{"item_id": 3, "label": 1}])):
            body = {"user_id": user, "recent": recent, "explain": True}
            assert len(client.post("/v1/recommend", json=body).json()["because"]) == 10


def test_an_items_reasons_do_not_depend_on_its_page(ranker):
    whole = ranker.recommend(3, top_k=30, explain=True, timestamp=NOW)["because"]
    assert ranker.recommend(3, offset=5, explain=True, timestamp=NOW)["because"] == whole[5:15]


def test_new_items_are_given_a_chance_by_their_age(here, grocery, tmp_path):
    root, last = copy_of(grocery, tmp_path).root.url, LOG["timestamp"] >= NOW - 11 * DAY
    later = LOG | {"timestamp": LOG["timestamp"] + 10 * DAY}
    vista.prepare(pa.table(later).filter(last), root)
    table = write(tmp_path / "items.parquet", item_table(count=ITEMS + 3))
    vista.prepare(None, root, settings={"data.item_table": table})
    vista.summarize(root)
    ranker, new = vista.Ranker(root), {ITEMS, ITEMS + 1, ITEMS + 2}
    assert not new & set(ids(ranker.recommend(3)))
    boost = [{"where": {"age_days": {"max": 7}}, "by": 1e6}]
    assert set(ids(ranker.recommend(3, boost=boost, top_k=3))) == new
    unsold = ranker.recommend(where={"age_days": {"min": 7, "max": 15}}, top_k=100)
    assert set(ids(unsold)) == set(range(ITEMS)) - set(LOG["item_id"]) >= set(range(SOLD, ITEMS))


def test_a_snapshot_without_ages_says_how_to_get_them(here, tmp_path):
    root = shutil.copytree(RELEASED / "0.2.0" / "positives", tmp_path / "ws")
    where = {"age_days": {"min": 0}}
    with pytest.raises(VistaError, match=r"where\.age_days: .*`vista prepare`"):
        vista.Ranker(root).recommend(1, where=where)
    vista.prepare(pa.table({"user_id": [1], "item_id": [2], "timestamp": [1_707_800_000]}), root)
    vista.summarize(root)
    ranker = vista.Ranker(root)
    assert len(ids(ranker.recommend(1, where={"age_days": {"min": 0.5}}, seen="allow"))) == 10


@pytest.mark.parametrize(
    ("request_", "count", "warning"),
    [
        ({"where": {"colour": "red"}}, 0, 'where.colour: no item has "red". .* is "Red"'),
        ({"where": {"colour": ["Red", "Gren"]}}, 10, 'no item has "Gren". .* is "Green"'),
        ({"where": {"brand": {"not": "B2"}}}, 10, 'where.brand.not: .* is "b2"'),
        ({"where": {"weight": 260}}, 0, "no item has 260.* is 250"),
        ({"boost": [{"where": {"tags": "T3"}, "by": 2}]}, 10, r'boost\[0\].where.tags: .*"t3"'),
        ({"items": [1, "x"]}, 1, 'items: 1 of them, such as "x"'),
    ],
)
def test_a_value_that_no_item_has_is_warned_of(ranker, request_, count, warning):
    reply = ranker.recommend(3, **request_)
    assert len(ids(reply)) == count
    assert re.search(warning, *reply["warnings"])
    assert "warnings" not in ranker.recommend(3, where={"colour": "Red"}, recent=[{"item_id": 1}])


def test_the_nearest_of_very_many_values_is_found():
    names = pa.array([f"Sku-{each:06d}x" for each in range(60_000)], pa.large_string())
    column, feature = np.arange(60_001), Feature(name="sku", kind="categorical", owner="item")
    attribute = Attribute(feature, None, column, Listed(names), column > 0)
    assert [attribute.nearest(each) for each in ("sku-054321x", "Sku-054321")] == [
        "Sku-054321x"
    ] * 2


def test_an_unlabelled_recent_event_is_a_negative_and_the_reply_says_so(trained):
    ranker = vista.Ranker(trained.root.url)
    bare, stated = (
        ranker.recommend(1, recent=[{"item_id": 5} | labels, {"item_id": 6, "label": 1}])
        for labels in ({}, {"label": 0})
    )
    assert bare.pop("warnings")[0].startswith("recent: 1 of the 2 events have no label")
    assert bare["scores"] == stated["scores"]
    assert "warnings" not in stated
    assert ranker.score(1, [2], recent=[{"item_id": 5}])["warnings"]


@pytest.mark.parametrize(
    ("request_", "field"),
    [
        ({"offset": -1}, "offset"),
        ({"items": [1, [2]]}, r"items\[1\]"),
        ({"at_most": {"size": 1}}, "at_most.size"),
        ({"at_most": {"colour": 0}}, "at_most.colour"),
        ({"where": {"colour": {"not": {"not": "Red"}}}}, "where.colour.not.not"),
        ({"boost": [{"where": {"size": 1}, "by": 2}]}, r"boost\[0\].where.size"),
        ({"boost": [{"where": {}, "by": 0}]}, r"boost\[0\].by"),
        ({"boost": [{"by": 2}]}, r"boost\[0\].where"),
        ({"explain": "yes"}, "explain"),
    ],
)
def test_a_bad_control_is_named(ranker, request_, field):
    with pytest.raises(VistaError, match=f"^{field}: "):
        ranker.recommend(3, **request_)


def test_http_the_ranker_and_the_command_give_one_list(grocery, ranker, tmp_path):
    request = {"offset": 2, "items": list(range(70)), "exclude": [5], "seen": "allow"}
    request |= {"where": {"in_stock": True}, "at_most": {"brand": 2}}
    request |= {"boost": [{"where": {"colour": {"not": "Red"}}, "by": 4}]}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in request.items()]
    users = write(tmp_path / "users.parquet", {"user_id": [3, 4, None], "timestamp": [NOW] * 3})
    words = ["recommend", users, "-w", grocery.root.url, "--out", str(tmp_path / "out.parquet")]
    result = CliRunner().invoke(app, [*words, *flags, "--explain"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    rows = pq.read_table(tmp_path / "out.parquet").to_pylist()
    with endpoint(grocery) as client:
        for user in ("3", "4", None):
            whole = request | {"user_id": user, "timestamp": NOW, "explain": True}
            reply, served = (
                ranker.recommend(**whole),
                client.post("/v1/recommend", json=whole).json(),
            )
            own = [row for row in rows if row["user_id"] == user]
            assert [row["rank"] for row in own] == list(range(3, 13))
            for name, column in (("item_ids", "item_id"), ("because", "because")):
                assert reply[name] == served[name] == [row[column] for row in own]
        assert 'status="visitor"} 1.0' in client.get("/metrics").text
